"""How the commands treat a checkpoint: before a solve, when it is interrupted, and once its result is written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from jaxtraffic.cli.terminal import say
from jaxtraffic.io.checkpoints.archive import is_checkpoint, is_empty, partial_path


def prepare_checkpoint(path: Path, resume: bool, quiet: bool) -> None:
    """Say whether the solve resumes. If it is not to, move an earlier checkpoint aside so that it is kept."""
    if resume and not quiet:
        say(
            f"Resuming from {path}" if path.exists() else f"There is no {path} yet, so this run starts afresh.",
            aside=True,
        )
    elif is_checkpoint(path) and not resume:
        names = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        path.replace(aside)
        say(
            f"warning: without --resume this run starts afresh. {path} is now {aside.name}: to go on from it, give it "
            "its name back and add --resume.",
            aside=True,
        )


@contextmanager
def advising_resume(path: Path) -> Iterator[None]:
    """If the work is interrupted and there is that checkpoint, add to the error how to go on."""
    try:
        yield
    except KeyboardInterrupt as stop:
        if path.exists():
            stop.add_note(f"To go on from {path}, run the same command with --resume.")
        raise


def remove_checkpoint(path: Path, has_converged: bool) -> None:
    """Remove any half-written checkpoint, and the checkpoint itself unless more iterations could resume from it."""
    partial = partial_path(path)
    if is_checkpoint(partial) or is_empty(partial):
        partial.unlink()
    if has_converged and is_checkpoint(path):
        path.unlink()
