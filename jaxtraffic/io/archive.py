"""A checkpoint as a file: NumPy's `.npz` with a JSON header, streamed, so that no host need hold a whole array."""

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
# Of a member's own header in a zip file: up to the lengths of its name and its extra field, which follow.
_LOCAL_HEADER = struct.Struct("<26xHH")


class Stream(NamedTuple):
    """An array in consecutive pieces."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Iterator[NDArray]


def partial_path(path: Path) -> Path:
    """One name, so that what a killed writer leaves is written over."""
    return path.with_name(f".{path.name}.partial")


def write_archive(path: Path, header: Mapping[str, Any], streams: Iterable[tuple[str, Stream]]) -> None:
    """The file at `path` is the old one until the new one is whole, and on disk."""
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
    """The header, and the arrays, which stay on disk. They can hold only numbers, and all checksums are tested."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if any(member.compress_type != zipfile.ZIP_STORED for member in members) or archive.testzip():
                raise ValueError
            header = dict(json.loads(archive.read(_HEADER)))
            arrays = {own.filename[:-4]: _mapped(path, file, own) for own in members if own.filename != _HEADER}
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, RuntimeError, struct.error):
        raise InputError(
            "this is not a checkpoint of jaxtraffic, or it is damaged. Remove it, to start afresh."
        ) from None
    return header, arrays


def _mapped(path: Path, file: Any, member: zipfile.ZipInfo) -> NDArray:
    file.seek(member.header_offset)
    file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), os.SEEK_CUR)
    npy.read_magic(file)
    shape, is_fortran, dtype = npy.read_array_header_1_0(file)
    if is_fortran or dtype.kind not in "biufc":
        raise ValueError
    return np.memmap(path, dtype, "r", file.tell(), shape) if math.prod(shape) else np.empty(shape, dtype)
