"""The roads and the demand that a scenario's key `network` names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.io.network.contents import Trips, ZonedNetwork
from jaxtraffic.io.network.files import Files, files_in, read_roads, read_trips
from jaxtraffic.io.network.generated import grid_city
from jaxtraffic.io.network.options import ReadOptions
from jaxtraffic.io.network.settings import NetworkSection
from jaxtraffic.io.network.unread import warn_of_mixed_trips
from jaxtraffic.io.tables.reading import Table
from jaxtraffic.network import Network
from jaxtraffic.network.ids import find_ids

_DEFAULT_ZONES = 60
_FOR_FILES = {"centroids", "uses", "link_types", "exclude_link_types", "network_length_unit", "network_speed_unit"}


class Sources(NamedTuple):
    """A scenario's roads, and where the rest of its network is.

    Attributes:
        roads: The links and the nodes.
        files: The files that they came from, or None if they were generated.
        own_trips: The network's own demand: its file, the trips that were generated, or None.
    """

    roads: ZonedNetwork
    files: Files | None
    own_trips: Path | Table | Trips | None

    def trips(self, source: Path | Table | None, options: ReadOptions, name: str | None = None) -> Trips:
        """Read the trips of a source, or else the network's own. `name` picks among the matrices of an OMX file."""
        chosen = self.own_trips if source is None else source
        if chosen is None:
            raise InputError(
                "the network has no demand: there is no NAME_trips.tntp, demand.csv or demand.omx with it. Add one, or "
                'give trips = "a TNTP, CSV or OMX file".'
            )
        zones = self.roads.zones if len(self.roads.zones) else self.roads.network.zone_id
        trips = chosen if isinstance(chosen, Trips) else read_trips(chosen, zones, name)
        warn_of_mixed_trips(trips.columns, options)
        return trips


def read_sources(
    section: str | NetworkSection | None, folder: Path, overrides: Mapping[str, Path | Table], options: ReadOptions
) -> Sources:
    """Read the roads. `overrides` holds any links and nodes that the scenario gives beside `network`."""
    given: dict[str, Any] = dict(overrides)
    if section is None:
        files = Files(**given)
    elif isinstance(section, str):
        files = files_in(folder / section)._replace(**given)
    elif section.grid is None:
        files = Files(**{key: folder / path for key, path in section.model_dump(exclude_none=True).items()} | given)
    else:
        for key in [*given, *(options.keys.model_fields_set & _FOR_FILES)]:
            raise InputError(f"{key}: this serves a network from files, and not one that is generated. Remove the key.")
        columns, rows = section.grid
        roads, trips = grid_city(columns, rows, section.zones or min(_DEFAULT_ZONES, columns * rows), section.seed or 0)
        return Sources(roads, None, trips)
    return Sources(read_roads(files, options), files, files.trips)


def used_zones(network: Network, *ends: NDArray) -> NDArray:
    """Return the indices of the network's zones that are among these ids."""
    used = np.unique(np.concatenate([find_ids(ids, network.zone_id) for ids in ends]))
    return used[used >= 0]
