"""Write a set of files so that a failure leaves the earlier ones whole, and no file of the user's is replaced."""

import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxtraffic.errors import InputError
from jaxtraffic.io.folders.ownership import entry_of, require_replaceable, write_record
from jaxtraffic.io.folders.scratch import scratch_folder, taking_turns


def require_writable(folder: Path) -> None:
    """Find out before the long work, and without leaving anything behind, that `folder` can take files."""
    existing = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None


@contextmanager
def staged(folder: Path, inputs: Collection[Path] = (), *, last: str = "", rescues: bool = False) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` once all are on disk, if all of them may.

    Args:
        folder: It is made if it does not exist.
        inputs: The files that the new ones derive from, and must not replace.
        last: The name of the file that moves last.
        rescues: Whether files that may not move are kept in a new folder, since they would take long to make again.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with scratch_folder(folder) as scratch:
        yield scratch
        files = sorted(staged_files(scratch), key=lambda file: file.name == last)
        for file in files:
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        try:
            _move(files, folder, scratch, inputs)
        except InputError as error:
            if not rescues:
                raise
            other = Path(tempfile.mkdtemp(prefix="result-", dir=folder))
            _move(files, other, scratch, ())
            raise InputError(f"{error} This time, the new files are in {other}.") from None


def staged_files(scratch: Path) -> list[Path]:
    """Return the files that have been written to a scratch folder, in the order of their names."""
    return sorted(scratch.glob("[!.]*"))


def _move(files: list[Path], folder: Path, scratch: Path, inputs: Collection[Path]) -> None:
    new = set(map(entry_of, files))
    names = [file.name for file in files]
    with taking_turns(folder):
        old = require_replaceable(folder, names, inputs)
        write_record(old | new, folder, scratch)  # Wherever the process is killed, the record holds every file.
        for file in files:
            file.replace(folder / file.name)
        kept = {(name, digest) for name, digest in old if name not in names and (folder / name).exists()}
        write_record(kept | new, folder, scratch)
