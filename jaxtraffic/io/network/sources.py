"""The roads and the demand that a scenario's key `network` names."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxtraffic.errors import InputError
from jaxtraffic.io.network.contents import Trips, ZonedNetwork
from jaxtraffic.io.network.files import Files, files_in, read_roads, read_trips
from jaxtraffic.io.network.generated import grid_city
from jaxtraffic.io.network.settings import NetworkSection
from jaxtraffic.io.tables import Table

_DEFAULT_ZONES = 60


def roads_and_trips(
    section: str | NetworkSection | None, folder: Path, overrides: Mapping[str, Path | Table]
) -> tuple[ZonedNetwork, Callable[[], Trips]]:
    """Return the roads, and a function that reads the trips.

    `overrides` holds any links, nodes and trips that the scenario gives beside `network`, which take precedence.
    """
    given: dict[str, Any] = dict(overrides)
    if section is None:
        files = Files(**given)
    elif isinstance(section, str):
        files = files_in(folder / section)._replace(**given)
    elif section.grid is None:
        files = Files(**{key: folder / path for key, path in section.model_dump(exclude_none=True).items()} | given)
    else:
        if "nodes" in given:
            raise InputError("nodes: a generated network has its own. Remove this key.")
        columns, rows = section.grid
        roads, trips = grid_city(columns, rows, section.zones or min(_DEFAULT_ZONES, columns * rows), section.seed or 0)
        return roads, lambda: read_trips(given["trips"]) if "trips" in given else trips
    return read_roads(files), lambda: _trips(files)


def _trips(files: Files) -> Trips:
    if files.trips is None:
        raise InputError(
            "the network has no demand: there is no NAME_trips.tntp or demand.csv with it. Add one, or give "
            'trips = "a TNTP or CSV file".'
        )
    return read_trips(files.trips)
