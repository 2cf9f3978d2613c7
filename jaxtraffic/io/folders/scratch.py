"""Scratch folders. Each is locked while it is in use, so that one which a killed process has left can be cleared."""

import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxtraffic.io.folders.recognition import OUTPUT_NAME

_PREFIX = ".writing-"
_NAME = re.compile(re.escape(_PREFIX) + "[a-z0-9_]{8}")
_LOCK_FILE = ".jaxtraffic-lock"
# A process waits this many seconds for its turn. The wait must end, since `flock DIR jaxtraffic ...` holds that lock.
_PATIENCE = 5.0
_PAUSE = 0.02
# Windows and some network file systems have no locks. No scratch folder is cleared there.
_NO_LOCK = (ImportError, OSError)


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """Clear the abandoned scratch folders within a folder, and yield a new one that is removed afterwards."""
    with ExitStack() as stack:
        with taking_turns(folder):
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
def taking_turns(folder: Path) -> Iterator[None]:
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
