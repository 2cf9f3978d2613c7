"""Which files jaxtraffic may replace: those that it wrote, that nobody has changed since, and that are no input.

Each folder of results holds a *record* of the files that were written to it, with their SHA-256 digests. It goes by
content alone, so the folder can be moved or copied. A folder without one is left to `recognition.py`.
"""

import hashlib
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from jaxtraffic.errors import InputError
from jaxtraffic.io.folders.recognition import recognised_files
from jaxtraffic.io.results.reading import RESULT_FILE, SUMMARY_FILE

RECORD_FILE = ".jaxtraffic-files"
# The record is in the format of `sha256sum`. Its first line tells it from anything else of that name.
_TITLE = "# jaxtraffic wrote these files. It replaces no other, and none that has been changed.\n"
_ENTRY = re.compile(r"^([0-9a-f]{64})  ([\w.]+)$", re.MULTILINE)
_REMEDY = "Write to another folder (--out), or move that file away."

# Each entry is a file's name and a digest. While a file is being replaced, it has an entry for either content.
Record = set[tuple[str, str]]


def entry_of(path: Path) -> tuple[str, str]:
    """Return the entry by which a record knows a file."""
    with path.open("rb") as file:
        return path.name, hashlib.file_digest(file, "sha256").hexdigest()


def is_recorded(path: Path, record: Record) -> bool:
    """Return whether a file is in the record as it now is. A symbolic link never is."""
    is_listed = any(name == path.name for name, _ in record)
    return is_listed and path.is_file() and not path.is_symlink() and entry_of(path) in record


def read_record(folder: Path) -> Record:
    """Return a folder's record. If it has none, return that of the files which can be recognised as ours."""
    path = folder / RECORD_FILE
    if not os.path.lexists(path):
        return set(map(entry_of, recognised_files(folder)))
    text = path.read_text("utf-8", "replace") if path.is_file() and not path.is_symlink() else ""
    if not text.startswith(_TITLE):
        raise InputError(f"the record of the outputs would replace {path}, which is no such record. {_REMEDY}")
    record = {(name, digest) for digest, name in _ENTRY.findall(text)}
    if all((folder / name).exists() and not is_recorded(folder / name, record) for name in (SUMMARY_FILE, RESULT_FILE)):
        record |= set(map(entry_of, recognised_files(folder)))  # A version that keeps no record has run here since.
    return record


def write_record(record: Record, folder: Path, scratch: Path) -> None:
    """Replace a folder's record atomically, by way of a scratch folder in it."""
    with (scratch / RECORD_FILE).open("w", encoding="utf-8") as file:
        file.write(_TITLE + "".join(f"{digest}  {name}\n" for name, digest in sorted(record)))
        file.flush()
        os.fsync(file.fileno())
    (scratch / RECORD_FILE).replace(folder / RECORD_FILE)


def require_replaceable(folder: Path, names: Iterable[str], inputs: Collection[Path] = ()) -> Record:
    """Raise an `InputError` unless files of these names may be written to the folder. Returns its record."""
    record = read_record(folder)
    for path in (folder / name for name in names if os.path.lexists(folder / name)):
        if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
            reason = "it is an input of the scenario"
        elif is_recorded(path, record):
            continue
        elif any(name == path.name for name, _ in record):
            reason = "it has been changed since jaxtraffic wrote it"
        else:
            reason = "jaxtraffic does not know it as its own"
        raise InputError(f"an output would replace {path}, but {reason}. {_REMEDY}")
    return record
