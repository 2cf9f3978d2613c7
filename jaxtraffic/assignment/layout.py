"""What is settled on the host when a problem is built: which trips are routed, and on what graph."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.assignment.arrangement import Arrangement, RoutedTrips
from jaxtraffic.network import Network
from jaxtraffic.network.ids import positions
from jaxtraffic.network.routing import Routing, pruned, routing_of, shortest_hops
from jaxtraffic.numerics.hardware import Hardware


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
    routed: RoutedTrips
    _arrangements: dict[tuple[int, bool], Arrangement] = field(default_factory=dict)

    @property
    def is_routed(self) -> NDArray:
        return self.hops > 0

    def arranged(self, hardware: Hardware) -> Arrangement:
        key = hardware.count, hardware.is_wide
        return self._arrangements.setdefault(key, Arrangement(self.routing, len(self.is_open), self.routed, *key))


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
        routed=RoutedTrips(trips, len(origins), origin, place, hops[trips], routing.zone_sink[zones]),
    )
