"""Read a user's file, in whatever encoding it was saved."""

import math
from functools import partial
from itertools import islice
from pathlib import Path

from charset_normalizer import from_bytes

from jaxtraffic.errors import InputError
from jaxtraffic.io.folders.inputs import note_input

# A larger file is refused. Files are read in pieces, so that an endless pipe is refused too.
MAX_FILE_BYTES = 2**30
_PIECE_BYTES = 2**20

# ASCII is a part of UTF-8. UTF-16 and UTF-32 are listed by byte order too, since a file need not start with a mark.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]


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
    """Return a file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    # A table of numbers is not like prose, so no threshold of "mess" may rule its encoding out. Nor may a word in it.
    match = from_bytes(read_bytes(path), cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(f"{path} is not a text file, or is damaged. Save it as UTF-8 text (a spreadsheet as CSV).")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
