"""Read a stored result."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtraffic.errors import InputError, located
from jaxtraffic.io.versions import require_known_version

if TYPE_CHECKING:
    import xarray

RESULT_FILE = "result.nc"
SUMMARY_FILE = "summary.json"


def open_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Read `result.nc`, or the one in a folder, wholly into memory.

    Its attributes hold the summary's figures, and under "scenario" the scenario as JSON, with its defaults filled in.
    """
    import xarray

    file = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"there is no result at {file}. Give a folder that `jaxtraffic run` wrote.")
    try:
        dataset = xarray.load_dataset(file, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, KeyError):
        raise InputError(f"{file} is not NetCDF, or is damaged. Run the scenario again.") from None
    if not {"format_version", "model", "scenario"} <= dataset.attrs.keys():
        raise InputError(f"{file} is not a result of jaxtraffic. Give a folder that `jaxtraffic run` wrote.")
    with located(file):
        require_known_version(dataset.attrs["format_version"])
    return dataset
