"""The file of a checkpoint: NumPy's `.npz` with a JSON header. It is streamed, so no host need hold a whole array."""

import json
import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.io.pieces import PIECE_BYTES, Index, Stream

DAMAGED = "this is not a checkpoint of jaxtraffic, or it is damaged. Move it away, to start afresh."
_HEADER = "header.json"
# A member of a zip file starts with this header. It ends in the lengths of the name and the extra field, which follow.
_LOCAL_HEADER = struct.Struct("<26xHH")
# After the first such header, every checkpoint has these bytes.
_BEGINNING = _HEADER.encode() + b'{"format_version": '


class StoredArray(NamedTuple):
    """An array that stays on disk, and of which a part can be read."""

    shape: tuple[int, ...]
    read: Callable[[Index], NDArray]

    @classmethod
    def of(cls, values: NDArray) -> "StoredArray":
        """Return an array that is in memory in this form."""
        return cls(values.shape, lambda index: values[index])


def partial_path(path: Path) -> Path:
    """Return where the file is written before it is whole. What a killed writer leaves there is written over."""
    return path.with_name(f".{path.name}.partial")


def is_checkpoint(path: Path) -> bool:
    """Return whether a file begins as every checkpoint does. A symbolic link does not count."""
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        file.seek(_LOCAL_HEADER.size)
        return file.read(len(_BEGINNING)) == _BEGINNING


def is_empty(path: Path) -> bool:
    """Return whether this is a file with no content, as a writer that is killed at once leaves it."""
    return path.is_file() and not path.is_symlink() and not path.stat().st_size


def require_no_other_file(path: Path) -> None:
    """Raise an `InputError` if writing a checkpoint would replace anything but an earlier one."""
    partial = partial_path(path)
    for file in [path] if is_empty(partial) else [path, partial]:
        if os.path.lexists(file) and not is_checkpoint(file):
            what = "a symbolic link" if file.is_symlink() else "not a checkpoint of jaxtraffic, or is damaged"
            raise InputError(
                f"a checkpoint would replace {file}, which is {what}. Write to another place, or move that file away."
            )


def write_archive(path: Path, header: Mapping[str, Any], streams: Iterable[tuple[str, Stream]]) -> None:
    """Write the header and the arrays. The file at `path` is the old one until the new one is whole, and on disk."""
    require_no_other_file(path)
    partial = partial_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for name, stream in streams:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        layout = {"descr": stream.dtype.str, "fortran_order": False, "shape": stream.shape}
                        npy.write_array_header_1_0(member, layout)
                        for _, piece in stream.pieces:
                            member.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path, share: int = 0, shares: int = 1) -> tuple[dict[str, Any], dict[str, StoredArray]]:
    """Return the header and the arrays, which can hold only numbers. Raise an `InputError` if the file is damaged.

    The arrays are dealt into `shares` of about equal size, and the checksums of that `share` are tested.
    """
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            members = [member for member in archive.infolist() if member.filename != _HEADER]
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError
            for member in sorted(members, key=lambda member: -member.file_size)[share::shares]:
                with archive.open(member) as content:
                    while content.read(PIECE_BYTES):  # Reading to the end tests the checksum.
                        pass
            header = dict(json.loads(archive.read(_HEADER)))
            return header, {member.filename[:-4]: _stored_array(path, file, member) for member in members}
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, RuntimeError, struct.error):
        raise InputError(DAMAGED) from None


def _stored_array(path: Path, file: Any, member: zipfile.ZipInfo) -> StoredArray:
    file.seek(member.header_offset)
    file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), os.SEEK_CUR)
    npy.read_magic(file)
    shape, is_fortran, dtype = npy.read_array_header_1_0(file)
    if is_fortran or dtype.kind not in "biufc":
        raise ValueError
    if not math.prod(shape):
        return StoredArray.of(np.empty(shape, dtype))
    offset = file.tell()
    # Each read has a map of its own, since the pages that a map has touched count as this process's memory.
    return StoredArray(shape, lambda index: np.array(np.memmap(path, dtype, "r", offset, shape)[index]))
