"""Write a NetCDF file whose large variables arrive in pieces."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtraffic.io.models import Variable

if TYPE_CHECKING:
    import xarray


def write_netcdf(path: Path, dataset: "xarray.Dataset", streamed: Mapping[str, Variable]) -> None:
    """Write the dataset, and then add each streamed variable. The dataset need not have the latter's dimensions."""
    with dataset.to_netcdf(engine="h5netcdf") as content:
        path.write_bytes(content)
    if not streamed:
        return
    import h5netcdf

    with _FileForHdf5(path, "r+") as file:
        with h5netcdf.File(file, "a") as netcdf:
            for name, (dimensions, stream, attributes) in streamed.items():
                for dimension, size in zip(dimensions, stream.shape, strict=True):
                    if dimension not in netcdf.dimensions:
                        netcdf.dimensions[dimension] = size
                # xarray gives floats the same fill value. Writing it before the values would double the time.
                variable = netcdf.create_variable(name, dimensions, stream.dtype, fillvalue=np.nan, fill_time="never")
                variable.attrs.update(attributes)
                for index, piece in stream.pieces:
                    variable[index] = piece
                    file.raise_failure()
        file.raise_failure()


class _FileForHdf5(io.FileIO):
    """A file that hides a failed write from HDF5, which does not fail cleanly on a full disk, and reports it later."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        remaining = memoryview(content).cast("B")
        size = len(remaining)
        try:
            while remaining and not self.failure:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def raise_failure(self) -> None:
        """Raise the first error of writing, if there has been one."""
        if self.failure:
            raise self.failure
