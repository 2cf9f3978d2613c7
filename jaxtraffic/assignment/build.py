"""The work of `Problem.build` on the host: reading the links' columns, and finding which trips have a path."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.assignment.batching import RoutedTrips
from jaxtraffic.assignment.costs import BPR_COLUMNS, bpr
from jaxtraffic.assignment.layout import Layout
from jaxtraffic.errors import InputError, warn
from jaxtraffic.network import Network
from jaxtraffic.network.ids import as_ids, find_ids, list_some
from jaxtraffic.network.roads import BPR_DEFAULTS, numeric_column
from jaxtraffic.network.routing import build_routing_graph, prune, shortest_hops
from jaxtraffic.numerics.cost_law import CostFunction


def zone_ids(ids: ArrayLike, what: str, trips: int) -> NDArray:
    """Return the user's origins or destinations as ids, or raise an `InputError` unless each trip has one."""
    if np.shape(ids) != (trips,):
        raise InputError(f"the {what} have the shape {np.shape(ids)}. Give a zone for each of the {trips} trips.")
    return as_ids(ids)


def default_parameters(network: Network, cost: CostFunction) -> dict[str, NDArray]:
    """Return the network's columns that BPR needs or, for any other cost, all its columns of numbers."""
    if cost is not bpr:
        return {name: values for name, values in network.columns.items() if values.dtype.kind == "f"}
    return {
        name: np.full(len(network.link_id), BPR_DEFAULTS[name])
        if name in BPR_DEFAULTS and name not in network.columns
        else numeric_column(network, name, "the BPR cost")
        for name in BPR_COLUMNS
    }


def toll_and_distance_cost(network: Network, toll_factor: float, distance_factor: float) -> NDArray:
    """Return each link's toll_factor × toll + distance_factor × length."""
    terms = [("toll_factor", toll_factor, "toll"), ("distance_factor", distance_factor, "length")]
    zero = np.zeros(len(network.link_id))
    return sum((factor * numeric_column(network, column, name) for name, factor, column in terms if factor), zero)


def build_layout(
    network: Network, origins: NDArray, destinations: NDArray, free_flow: NDArray, drops_unreachable: bool
) -> Layout:
    """Route the trips at free flow. `free_flow` is each link's cost, and is ∞ if the link is closed."""
    start = find_ids(origins, network.zone_id)
    end = find_ids(destinations, network.zone_id)
    is_known = (start >= 0) & (end >= 0)
    trips = np.flatnonzero(is_known & (start != end))
    routing = build_routing_graph(network, np.union1d(start[trips], end[trips]), np.isposinf(free_flow))
    hops = np.zeros(len(origins), int)
    hops[trips] = shortest_hops(routing, free_flow, routing.zone_source[start[trips]], routing.zone_sink[end[trips]])
    is_unreachable = (~is_known & (origins.astype(str) != destinations.astype(str))) | (hops < 0)

    trips = np.flatnonzero(hops > 0)
    origin = routing.zone_source[start[trips]]
    zones, destination = np.unique(end[trips], return_inverse=True)
    routing = prune(routing, origin, routing.zone_sink[zones])
    return Layout(
        network=network,
        origins=origins,
        destinations=destinations,
        is_unreachable=is_unreachable,
        drops_unreachable=drops_unreachable,
        is_open=~np.isposinf(free_flow),
        hops=np.maximum(hops, 0),
        destination_zone=zones,
        routing=routing,
        routed=RoutedTrips(trips, len(origins), origin, destination, hops[trips], routing.zone_sink[zones]),
    )


def require_reachable(layout: Layout, volumes: NDArray) -> None:
    """Refuse the trips that cannot be routed, or warn of them if they are to be dropped."""
    lost = np.flatnonzero(layout.is_unreachable & (volumes > 0))
    if len(lost):
        ends = np.stack([layout.origins[lost].astype(str), layout.destinations[lost].astype(str)])
        is_unknown = find_ids(ends, layout.network.zone_id) < 0
        causes = []
        if is_unknown.any():
            causes.append(f"the demand uses the zone {list_some(np.unique(ends[is_unknown]))}, which no node has")
        if len(cut_off := lost[~is_unknown.any(axis=0)]):
            pairs = (f"{layout.origins[trip]} → {layout.destinations[trip]}" for trip in cut_off[:10])
            causes.append(f"there is no path for {list_some(pairs, len(cut_off))}")
        trips = f"{volumes[lost].sum():,.8g} trips between {len(lost):,} pair{'s' * (len(lost) > 1)} of zones"
        if not layout.drops_unreachable:
            raise InputError(
                f"{trips} cannot reach their destination: {'; and '.join(causes)}. Add the missing nodes or links, "
                "check that links are open and nodes passable, or leave these trips out with drop_unreachable=true."
            )
        warn(f"dropped {trips} that are unreachable: {'; and '.join(causes)}.")
    if not (layout.is_routed & (volumes > 0)).any():
        raise InputError(
            "no trip goes anywhere: each has no volume, stays in its zone or is dropped. Give some demand."
        )
