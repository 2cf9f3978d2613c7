"""Networks and demand as tables hold them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.io.tables import Table
from jaxtraffic.network import Network
from jaxtraffic.network.ids import as_ids
from jaxtraffic.numerics.volumes import checked_demand

TRIP_COLUMNS = {"origin": ("o_zone_id",), "destination": ("d_zone_id",), "volume": ("trips", "demand", "flow")}


class Roads(NamedTuple):
    network: Network
    is_zone: NDArray  # for each node, whether its file declares it one, with or without demand
    zones: NDArray  # the ids of all between which costs may be wanted


class Trips(NamedTuple):
    origins: NDArray
    destinations: NDArray
    volumes: NDArray
    columns: dict[str, NDArray]  # any further ones


def trips_of(table: Table) -> Trips:
    """The rows that have any volume."""
    volumes = checked_demand(table.numbers("volume")[:, 0], table.place)
    origins, destinations = ids_of(table, ["origin", "destination"])
    kept = volumes > 0
    if not kept.any():
        raise InputError(f"{table.source}: every volume is 0. Give some demand.")
    columns = {name: values[kept] for name, values in table.others(TRIP_COLUMNS).items()}
    return Trips(origins[kept], destinations[kept], volumes[kept], columns)


def ids_of(table: Table, names: Iterable[str]) -> list[NDArray]:
    """Columns of ids, none of which may be empty."""
    for name in names:
        if "" in table.columns[name]:
            raise InputError(f"{table.place(table.columns[name].index(''))} has no {name}. Give it one.")
    return [as_ids(np.array(table.columns[name], object)) for name in names]


def link_names(network: Network) -> dict[str, NDArray]:
    """The first columns of a result's table of links."""
    start, end = network.node_id[[network.from_node, network.to_node]]
    return {"link_id": network.link_id, "from_node_id": start, "to_node_id": end}
