"""The graph and the trips in the chunks, batches and blocks that suit the hardware."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Int
from numpy.typing import NDArray

from jaxtraffic.network.graph import Graph
from jaxtraffic.network.routing import Routing
from jaxtraffic.numerics.indexing import rounded_up

# Destinations are taken in batches of about so many entries to an array over nodes, which then stays in the cache; and
# in the wide variant, in batches that are limited only for memory's sake.
_BATCH_ENTRIES, _WIDE_BATCH_ENTRIES = 2**20, 2**24
_NARROWEST_BATCH = 32


class RoutedTrips(NamedTuple):
    trip: NDArray
    no_trip: int  # the number of all trips, routed or not
    origin: NDArray
    place: NDArray  # in `sinks`
    hops: NDArray
    sinks: NDArray


class Batches(NamedTuple):
    """The trips by destination. Padding is a trip past the last, which starts at its destination."""

    destination: Int[Array, "*batch column"]
    trip: Int[Array, "*batch row"]
    origin: Int[Array, "*batch row"]
    column: Int[Array, "*batch row"]


class Routes(NamedTuple):
    """The trips by the length of their paths, in blocks whose walks end at about the same time. Padding is as above.

    Their order does not depend on the number of devices, so neither does a checkpoint.
    """

    trip: Int[Array, " route"]
    origin: Int[Array, " route"]
    batch: Int[Array, " route"]
    column: Int[Array, " route"]


class Junctions(NamedTuple):
    """The nodes that about the same number of arcs leave, with those arcs. Padding is the graph's `no_arc`."""

    node: Int[Array, " node"]
    network_node: Int[Array, " node"]
    arc: Int[Array, "option node"]


def block_of(routes: int, is_wide: bool) -> int:
    """Paths are walked so many at a time."""
    return min(2**14 if is_wide else 512, routes)


@dataclass(frozen=True, eq=False)
class Arrangement:
    routing: Routing
    links: int
    trips: RoutedTrips
    devices: int
    is_wide: bool

    @cached_property
    def graph(self) -> Graph:
        with jax.ensure_compile_time_eval():
            return Graph.of(self.routing, self.links, self.is_wide)

    @cached_property
    def batches(self) -> Batches:
        trips, (count, width) = self.trips, self._batch_shape(self.devices)
        destination = np.resize(trips.sinks, (count, width))
        batch, column = np.divmod(trips.place, width)
        sizes = np.bincount(batch)
        table = np.zeros((3, count, sizes.max()), int)
        table[0], table[1] = trips.no_trip, destination[:, :1]
        order = np.lexsort((column, trips.origin, batch))
        row = np.arange(len(batch)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        table[:, batch[order], row] = np.stack([trips.trip, trips.origin, column])[:, order]
        return Batches(*_on_device(destination, *table))

    @cached_property
    def routes(self) -> Routes:
        trips, count = self.trips, len(self.trips.trip)
        order = np.lexsort((trips.place, trips.origin, trips.place // self._batch_shape(1)[1], trips.hops))
        routes = np.zeros((4, rounded_up(count, block_of(count, self.is_wide))), int)
        routes[0], routes[1] = trips.no_trip, trips.sinks[0]
        columns = [trips.trip, trips.origin, *np.divmod(trips.place, self._batch_shape(self.devices)[1])]
        routes[:, :count] = np.stack(columns)[:, order]
        return Routes(*_on_device(*routes))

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

    def _batch_shape(self, devices: int) -> tuple[int, int]:
        """How many batches, as many for each device, and of how many destinations."""
        destinations, entries = len(self.trips.sinks), _WIDE_BATCH_ENTRIES if self.is_wide else _BATCH_ENTRIES
        count = rounded_up(-(-destinations // max(_NARROWEST_BATCH, entries // self.routing.dummy)), devices)
        width = -(-destinations // count)
        width = rounded_up(width, 8) if width > 8 else width  # whole vector registers
        return rounded_up(-(-destinations // width), devices), width


def _on_device(*arrays: NDArray) -> list[Array]:
    with jax.ensure_compile_time_eval():
        return jax.device_put([array.astype(np.int32) for array in arrays])
