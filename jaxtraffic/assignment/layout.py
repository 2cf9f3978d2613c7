"""What is settled on the host when a problem is built: which trips are routed, on what graph, and in what order."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Int
from numpy.typing import NDArray

from jaxtraffic.network import Network
from jaxtraffic.network.graph import Graph
from jaxtraffic.network.ids import positions
from jaxtraffic.network.routing import Routing, pruned, routing_of, shortest_hops
from jaxtraffic.numerics.indexing import rounded_up

# Destinations are taken in batches of about so many entries to an array over nodes, which then stays in the cache.
_BATCH_ENTRIES = 2**20
_NARROWEST_BATCH = 32
# Paths are walked so many at a time.
_WIDEST_BLOCK = 512


class Batches(NamedTuple):
    """The trips by destination. Padding is a trip past the last, which starts at its destination."""

    destination: Int[Array, "*batch column"]
    trip: Int[Array, "*batch row"]
    origin: Int[Array, "*batch row"]
    column: Int[Array, "*batch row"]


class Routes(NamedTuple):
    """The trips by the length of their paths, in blocks whose walks end at about the same time. Padding is as above."""

    trip: Int[Array, " route"]
    origin: Int[Array, " route"]
    batch: Int[Array, " route"]
    column: Int[Array, " route"]

    @property
    def block(self) -> int:
        return min(_WIDEST_BLOCK, len(self.trip))


class Junctions(NamedTuple):
    """The nodes that about the same number of arcs leave, with those arcs. Padding is the graph's `no_arc`."""

    node: Int[Array, " node"]
    network_node: Int[Array, " node"]
    arc: Int[Array, "option node"]


@dataclass(frozen=True, eq=False)
class Layout:
    """A static part of a problem's pytree, so `vmap` and `grad` leave it alone. Kernels take only its arrays.

    Attributes:
        origins: Each trip's zone of origin, by its id.
        destinations: Likewise.
        is_unreachable: Whether the trip has no path, or a zone that the network lacks.
        hops: The number of arcs on the trip's shortest path at free flow; 0 unless it is routed.
        destination_zone: The index of the zone in each column of the batches, without their padding.
    """

    network: Network
    origins: NDArray
    destinations: NDArray
    is_unreachable: NDArray
    drops_unreachable: bool
    is_open: NDArray
    hops: NDArray
    destination_zone: NDArray
    routing: Routing
    batches: Batches
    routes: Routes

    @property
    def is_routed(self) -> NDArray:
        return self.hops > 0

    @cached_property
    def graph(self) -> Graph:
        with jax.ensure_compile_time_eval():
            return Graph.of(self.routing, len(self.is_open))

    @cached_property
    def junctions(self) -> tuple[Junctions, ...]:
        """Grouped by the power of two that holds their arcs: a few groups to compile, and little padding."""
        tail = self.routing.tail
        arcs = np.argsort(tail, kind="stable")
        degree = np.bincount(tail[tail != self.routing.dummy])
        first, groups = np.cumsum(degree) - degree, []
        width = np.where(degree > 0, 2 ** np.ceil(np.log2(np.maximum(degree, 1))), 0).astype(int)
        for options in np.unique(width[width > 0]):
            node, option = np.flatnonzero(width == options), np.arange(options)[:, None]
            arc = np.where(option < degree[node], arcs.take(first[node] + option, mode="clip"), self.graph.no_arc)
            groups.append(Junctions(*_on_device(node, self.routing.network_node[node], arc)))
        return tuple(groups)


def lay_out(
    network: Network, origins: NDArray, destinations: NDArray, free_flow: NDArray, drops_unreachable: bool
) -> Layout:
    """`free_flow` is each link's cost, and ∞ if it is closed."""
    start, end = positions(origins, network.zone_id), positions(destinations, network.zone_id)
    is_known = (start >= 0) & (end >= 0)
    trips = np.flatnonzero(is_known & (start != end))
    routing = routing_of(network, np.union1d(start[trips], end[trips]), np.isposinf(free_flow))
    hops = np.zeros(len(origins), int)
    hops[trips] = shortest_hops(routing, free_flow, routing.zone_source[start[trips]], routing.zone_sink[end[trips]])
    is_unreachable = (~is_known & (origins.astype(str) != destinations.astype(str))) | (hops < 0)

    trips = np.flatnonzero(hops > 0)
    origin = routing.zone_source[start[trips]]
    zones, place = np.unique(end[trips], return_inverse=True)
    routing = pruned(routing, origin, routing.zone_sink[zones])
    batches, routes = _arranged(
        trips, len(origins), origin, place, hops[trips], routing.zone_sink[zones], routing.dummy
    )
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
        batches=batches,
        routes=routes,
    )


def _arranged(
    trip: NDArray, no_trip: int, origin: NDArray, place: NDArray, hops: NDArray, sinks: NDArray, dummy: int
) -> tuple[Batches, Routes]:
    """`place` is each trip's index into `sinks`."""
    if not len(trip):  # such a problem is refused
        return Batches(*_on_device(*[trip] * 4)), Routes(*_on_device(*[trip] * 4))
    count = -(-len(sinks) // max(_NARROWEST_BATCH, _BATCH_ENTRIES // dummy))
    width = -(-len(sinks) // count)
    width = rounded_up(width, 8) if width > 8 else width  # whole vector registers
    count = -(-len(sinks) // width)
    destination = np.resize(sinks, (count, width))
    batch, column = np.divmod(place, width)

    sizes = np.bincount(batch)
    table = np.zeros((3, count, sizes.max()), int)
    table[0], table[1] = no_trip, destination[:, :1]
    order = np.lexsort((column, origin, batch))
    row = np.arange(len(trip)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    table[:, batch[order], row] = np.stack([trip, origin, column])[:, order]

    order = np.lexsort((column, origin, batch, hops))
    routes = np.zeros((4, rounded_up(len(trip), min(_WIDEST_BLOCK, len(trip)))), int)
    routes[0], routes[1] = no_trip, destination[0, 0]
    routes[:, : len(trip)] = np.stack([trip, origin, batch, column])[:, order]
    return Batches(*_on_device(destination, *table)), Routes(*_on_device(*routes))


def _on_device(*arrays: NDArray) -> list[Array]:
    with jax.ensure_compile_time_eval():
        return jax.device_put([array.astype(np.int32) for array in arrays])
