"""Read a user's file, in whatever encoding it was saved."""

import codecs
from functools import partial
from itertools import islice
from pathlib import Path

from jaxtraffic.errors import InputError
from jaxtraffic.io.folders.inputs import note_input

# A larger file is refused. Files are read in pieces, so that an endless pipe is refused too.
MAX_FILE_BYTES = 2**30
_PIECE_BYTES = 2**20

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or raise an `InputError`."""
    try:
        with path.open("rb") as file:  # A pipe does not tell its size.
            pieces = 0 if path.stat().st_size > MAX_FILE_BYTES else MAX_FILE_BYTES // _PIECE_BYTES
            data = b"".join(islice(iter(partial(file.read, _PIECE_BYTES), b""), pieces))
            is_whole = not file.read(1)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}. Check the name; paths are relative to the scenario file.") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Give the path of a readable file.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be the name of a file. Correct it.") from None
    if not is_whole:
        raise InputError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES >> 30} GiB. Check that it is the right file."
        )
    note_input(path)
    return data


def read_text(path: Path) -> str:
    """Return a file's text with plain newlines, from UTF-8, UTF-16 or UTF-32, or else from Windows-1252."""
    data = read_bytes(path)
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged. Save it as UTF-8 text (a spreadsheet as CSV).")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero byte that it gives each ASCII character.
    head = data[:1024]
    for offset, encoding in (1, "utf-16-le"), (0, "utf-16-be"):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
