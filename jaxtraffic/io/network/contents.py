"""Networks and demand as tables hold them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.core.arguments import check_demand
from jaxtraffic.errors import InputError
from jaxtraffic.io.tables import Table
from jaxtraffic.network import Network
from jaxtraffic.network.ids import as_ids

TRIP_COLUMNS = {"origin": ("o_zone_id",), "destination": ("d_zone_id",), "volume": ("trips", "demand", "flow")}


class ZonedNetwork(NamedTuple):
    """A network, and what its files say of its zones.

    Attributes:
        network: The links and the nodes.
        is_zone: For each node, whether its file declares it a zone, with or without demand.
        zones: The ids of all zones between which costs may be wanted.
    """

    network: Network
    is_zone: NDArray
    zones: NDArray


class Trips(NamedTuple):
    """A table of demand: the zones and the volume of each trip, and any further columns."""

    origins: NDArray
    destinations: NDArray
    volumes: NDArray
    columns: dict[str, NDArray]


def trips_of(table: Table) -> Trips:
    """Return the trips of the rows that have any volume."""
    volumes = check_demand(table.numbers("volume")[:, 0], table.place)
    origins, destinations = ids_of(table, ["origin", "destination"])
    kept = volumes > 0
    if not kept.any():
        raise InputError(f"{table.source}: every volume is 0. Give some demand.")
    columns = {name: values[kept] for name, values in table.others(TRIP_COLUMNS).items()}
    return Trips(origins[kept], destinations[kept], volumes[kept], columns)


def ids_of(table: Table, names: Iterable[str]) -> list[NDArray]:
    """Return columns of ids, and refuse any empty cell in them."""
    for name in names:
        if "" in table.columns[name]:
            raise InputError(f"{table.place(table.columns[name].index(''))} has no {name}. Give it one.")
    return [as_ids(np.array(table.columns[name], object)) for name in names]


def link_names(network: Network) -> dict[str, NDArray]:
    """Return the columns that identify the links in a result's table."""
    start, end = network.node_id[[network.from_node, network.to_node]]
    return {"link_id": network.link_id, "from_node_id": start, "to_node_id": end}
