"""The file of a checkpoint: NumPy's `.npz` with a JSON header. It is streamed, so no host need hold a whole array."""

import json
import math
import os
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jaxtraffic.errors import InputError

_HEADER = "header.json"
# A member of a zip file starts with this header. It ends in the lengths of the name and the extra field, which follow.
_LOCAL_HEADER = struct.Struct("<26xHH")


class Stream(NamedTuple):
    """An array that is given in consecutive pieces."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Iterator[NDArray]


def partial_path(path: Path) -> Path:
    """Return where the file is written before it is whole. What a killed writer leaves there is written over."""
    return path.with_name(f".{path.name}.partial")


def write_archive(path: Path, header: Mapping[str, Any], streams: Iterable[tuple[str, Stream]]) -> None:
    """Write the header and the arrays. The file at `path` is the old one until the new one is whole, and on disk."""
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
                        for piece in stream.pieces:
                            member.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Return the header and the arrays, which stay on disk. They can hold only numbers, and checksums are tested."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if any(member.compress_type != zipfile.ZIP_STORED for member in members) or archive.testzip():
                raise ValueError
            header = dict(json.loads(archive.read(_HEADER)))
            arrays = {item.filename[:-4]: _memory_map(path, file, item) for item in members if item.filename != _HEADER}
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, RuntimeError, struct.error):
        raise InputError(
            "this is not a checkpoint of jaxtraffic, or it is damaged. Remove it, to start afresh."
        ) from None
    return header, arrays


def _memory_map(path: Path, file: Any, member: zipfile.ZipInfo) -> NDArray:
    file.seek(member.header_offset)
    file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), os.SEEK_CUR)
    npy.read_magic(file)
    shape, is_fortran, dtype = npy.read_array_header_1_0(file)
    if is_fortran or dtype.kind not in "biufc":
        raise ValueError
    return np.memmap(path, dtype, "r", file.tell(), shape) if math.prod(shape) else np.empty(shape, dtype)
