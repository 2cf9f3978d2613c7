"""What the command prints. Users' words stay plain text: no markup is read in them, and no control character passes."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, NoReturn

import typer

from jaxtraffic.errors import ConvergenceWarning, InputError, InputWarning

if TYPE_CHECKING:
    from jaxtraffic.numerics.outcome import Progress

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130


def say(text: str, *, aside: bool = False) -> None:
    """Print one line, to standard error if it is an `aside`."""
    stream = sys.stderr if aside else sys.stdout
    shown = "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
    encoding = stream.encoding or "utf-8"
    print(shown.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def show_table(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say(indent + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def reporting_faults() -> Iterator[list[str]]:
    """Turn errors into a message and an exit status. Print each warning once, and add it to the list that is given."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            say(f"warning: {message}", aside=True)

    def fail(message: str, status: int) -> NoReturn:
        say(f"error: {message}", aside=True)
        raise typer.Exit(status)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = show
        try:
            yield seen
        except InputError as error:
            fail(str(error), BAD_INPUT)
        except OSError as error:
            fail(f"{error}. Check the path, its permissions and the free space. Earlier results are unharmed.", FAILED)
        except KeyboardInterrupt:
            fail("interrupted.", INTERRUPTED)


@contextmanager
def progress_bar(title: str, quiet: bool) -> Iterator[Callable[["Progress"], None] | None]:
    """A bar that fills with the logarithm of the criterion. A log file gets a line for each factor of ten."""
    if quiet:
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    lowest_logged = math.inf

    def update(progress: "Progress") -> None:
        nonlocal lowest_logged
        text = f"{title}: {progress.method}, iteration {progress.iterations}, {progress.criterion} {progress.value:.1e}"
        if console.is_terminal:
            done = math.log(max(progress.value, progress.tolerance)) / math.log(min(progress.tolerance, 0.5))
            bar.update(task, description=text, total=1, completed=done if done > 0 else 0)
        elif progress.value < lowest_logged / 10:
            lowest_logged = progress.value
            say(text, aside=True)

    bar = Bar(*columns, console=console, transient=True)
    task = bar.add_task(f"{title}: compiling", total=None)
    with bar if console.is_terminal else nullcontext():
        yield update
