"""Write a set of files so that a failure leaves the earlier ones whole, and no file of the user's is replaced.

The files are first written to a scratch folder. That is locked while it is in use, so that one which a killed process
has left can be cleared.
"""

import os
import re
import shutil
import tempfile
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxtraffic.errors import InputError
from jaxtraffic.io.folders.ownership import entry_of, require_replaceable, write_record
from jaxtraffic.io.folders.recognition import OUTPUT_NAME

_PREFIX = ".writing-"
_NAME = re.compile(re.escape(_PREFIX) + "[a-z0-9_]{8}")
_LOCK_FILE = ".jaxtraffic-lock"
# A process waits this many seconds for its turn. The wait must end, since `flock DIR jaxtraffic ...` holds that lock.
_PATIENCE = 5.0
_PAUSE = 0.02
# Windows and some network file systems have no locks. No scratch folder is cleared there.
_NO_LOCK = (ImportError, OSError)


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
    with _scratch_folder(folder) as scratch:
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
    with _taking_turns(folder):
        old = require_replaceable(folder, names, inputs)
        write_record(old | new, folder, scratch)  # Wherever the process is killed, the record holds every file.
        for file in files:
            file.replace(folder / file.name)
        kept = {(name, digest) for name, digest in old if name not in names and (folder / name).exists()}
        write_record(kept | new, folder, scratch)


@contextmanager
def _scratch_folder(folder: Path) -> Iterator[Path]:
    """Clear the abandoned scratch folders within a folder, and yield a new one that is removed afterwards."""
    with ExitStack() as stack:
        with _taking_turns(folder):
            for other in folder.glob(f"{_PREFIX}*"):
                if _is_abandoned(other):
                    shutil.rmtree(other, ignore_errors=True)
            scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            lock = stack.enter_context((scratch / _LOCK_FILE).open("wb"))
            with suppress(*_NO_LOCK):
                _lock(lock.fileno())
        yield scratch


@contextmanager
def _taking_turns(folder: Path) -> Iterator[None]:
    """Keep other processes of jaxtraffic from changing the folder meanwhile."""
    with ExitStack() as stack:
        with suppress(*_NO_LOCK):
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            for _ in range(round(_PATIENCE / _PAUSE)):
                with suppress(BlockingIOError):
                    _lock(descriptor)
                    break
                time.sleep(_PAUSE)
        yield


def _is_abandoned(path: Path) -> bool:
    """Return whether this is a scratch folder of ours that no process holds."""
    if path.is_symlink() or not _NAME.fullmatch(path.name):
        return False
    try:
        if not (path / _LOCK_FILE).exists():  # Versions up to 0.2 made no lock.
            return all(file.is_file() and OUTPUT_NAME.fullmatch(file.name) for file in path.iterdir())
        with (path / _LOCK_FILE).open("rb+") as lock:
            _lock(lock.fileno())
    except _NO_LOCK:
        return False
    return True


def _lock(descriptor: int) -> None:
    """Lock a file until it is closed or its process ends. Raise a `BlockingIOError` if it is locked already."""
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
