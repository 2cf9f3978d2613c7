"""The skims of an `assignment` result as an OMX file."""

from pathlib import Path

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxtraffic.core.memory import require_memory
from jaxtraffic.errors import InputError, counted, warn
from jaxtraffic.io.tables import omx
from jaxtraffic.network.ids import as_ids

# Each matrix is made of one variable. A pair that is listed several times has the sum of its volumes.
_VOLUMES = {"demand": "demand", "volume": "od_volume"}
_SKIMS = {name: f"od_{name}" for name in ("cost", "time", "distance", "toll")}


def write_skims(dataset: xarray.Dataset, folder: Path) -> None:
    """Write `skims.omx`, with a matrix of each skim, of the trips and of each selection of links, for each class."""
    if dataset.attrs["model"] != "assignment":
        raise InputError(f"a result of {dataset.attrs['model']} has no skims between zones. Choose another format.")
    ends = np.stack([dataset[name].values for name in ("o_zone_id", "d_zone_id")], dtype=object)
    zones, index = np.unique(as_ids(ends), return_inverse=True)
    size = len(zones)
    origin, destination = index.reshape(2, -1)
    cell = size * origin + destination
    classes = {"": np.ones(len(cell), bool)}
    if "trip_class" in dataset:
        classes = {f"_{name}": dataset["trip_class"].values == k for k, name in enumerate(dataset["class_name"].values)}
    selections = dataset["selection_name"].values.tolist() if "selection_name" in dataset else []
    needed = 16 * size**2 * len(classes) * (len(_VOLUMES | _SKIMS) + len(selections))
    require_memory(needed, f"the matrices of {size:,} zones", "Use skims.csv.")

    matrices: list[tuple[str, NDArray]] = []
    for suffix, rows in classes.items():
        for name, variable in _VOLUMES.items():
            matrices.append((name + suffix, np.bincount(cell[rows], dataset[variable].values[rows], size**2)))
        for number, name in enumerate(selections):
            selected = dataset["selected_od_volume"].values[number, rows]
            matrices.append((f"selected_{name}{suffix}", np.bincount(cell[rows], selected, size**2)))
        for name, variable in _SKIMS.items():
            if variable in dataset:
                skim = np.where(np.eye(size), 0, np.nan).ravel()
                skim[cell[rows]] = dataset[variable].values[rows]
                matrices.append((name + suffix, skim))
    if missing := np.isnan([cells for name, cells in matrices if name.startswith("cost")]).any(axis=0).sum():
        warn(
            f"there are no trips for {counted(missing, 'pair')} of zones, whose skims are therefore NaN. Solve with "
            'skims = "all" to fill them.'
        )
    omx.write(folder / "skims.omx", [(name, cells.reshape(size, size)) for name, cells in matrices], zones)
