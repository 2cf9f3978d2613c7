"""What the command prints. Users' words stay plain text: no markup is read in them, and no control character passes."""

import errno
import math
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

import typer

from jaxtraffic.errors import ConvergenceWarning, InputError, InputWarning

if TYPE_CHECKING:
    from jaxtraffic.core.outcome import Progress

# These are the exit statuses. The last two are those of a shell for SIGINT and SIGTERM.
FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
TERMINATED = 143

_process_id = 0


class _Terminated(KeyboardInterrupt):
    """Is raised for SIGTERM, which ends the command as Ctrl-C does."""


def set_process_id(process_id: int) -> None:
    """Say which of several processes this is. The first prints, and the others print only their errors."""
    global _process_id
    _process_id = process_id


def say(text: str, *, aside: bool = False) -> None:
    """Print one line, to standard error if it is an `aside`."""
    if _process_id == 0:
        _print(text, sys.stderr if aside else sys.stdout)


def _print(text: str, stream: TextIO) -> None:
    shown = "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
    encoding = stream.encoding or "utf-8"
    print(shown.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def show_table(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    """Print rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say(indent + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def reporting_errors() -> Iterator[list[str]]:
    """Turn errors into a message and an exit status. Print each warning once, and add it to the list that is given."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            say(f"warning: {message}", aside=True)

    def fail(message: str, status: int) -> NoReturn:
        if _process_id == 0 or status < INTERRUPTED:
            _print(f"error{f' in process {_process_id}' * (_process_id > 0)}: {message}", sys.stderr)
        raise typer.Exit(status)

    with warnings.catch_warnings(), _termination_raised():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = show
        try:
            yield seen
        except InputError as error:
            fail(str(error), BAD_INPUT)
        except Exception as error:
            if is_out_of_memory(error):
                detail = f" ({str(error).splitlines()[0].rstrip('.')})" if str(error) else ""
                fail(
                    f"there is too little memory{detail}. Make the problem smaller, or give the process more memory, "
                    "as by `ulimit` or Slurm's --mem. Earlier results are unharmed.",
                    BAD_INPUT,
                )
            if not isinstance(error, OSError):
                raise
            fail(f"{error}. Check the path, its permissions and the free space. Earlier results are unharmed.", FAILED)
        except KeyboardInterrupt as stop:
            word, status = (
                ("terminated.", TERMINATED) if isinstance(stop, _Terminated) else ("interrupted.", INTERRUPTED)
            )
            fail(" ".join([word, *getattr(stop, "__notes__", ())]), status)


def is_out_of_memory(error: Exception) -> bool:
    """Return whether an allocation has failed: in Python, in a call of the system, in XLA, or in loading a library."""
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or bool(
        re.search("RESOURCE_EXHAUSTED|Out of memory|failed to map segment", str(error))
    )


@contextmanager
def _termination_raised() -> Iterator[None]:
    def terminate(*_: Any) -> NoReturn:
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    usual = signal.signal(signal.SIGTERM, terminate) if is_main else None
    try:
        yield
    finally:
        if usual is not None:
            signal.signal(signal.SIGTERM, usual)


@contextmanager
def progress_bar(title: str, quiet: bool) -> Iterator[Callable[["Progress"], None] | None]:
    """Yield a callback that fills a bar by the logarithm of the criterion, or None if it is to be `quiet`.

    A log file gets a line for each factor of ten instead.
    """
    if quiet:
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    from jaxtraffic.core.progress_bar import describe_progress, share_done

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    lowest_logged = math.inf

    def update(progress: "Progress") -> None:
        nonlocal lowest_logged
        text = f"{title}: {describe_progress(progress)}"
        if console.is_terminal:
            bar.update(task, description=text, total=1, completed=share_done(progress))
        elif progress.value < lowest_logged / 10:
            lowest_logged = progress.value
            say(text, aside=True)

    bar = Bar(*columns, console=console, transient=True)
    task = bar.add_task(f"{title}: compiling", total=None)
    with bar if console.is_terminal else nullcontext():
        yield update
