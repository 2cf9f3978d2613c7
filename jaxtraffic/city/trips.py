"""The trips between the zones of a network, with the zones' places on the plane."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from jaxtraffic import assignment
from jaxtraffic.city.streets import Projection, connected_nodes, with_zones
from jaxtraffic.core.fields import layout_of
from jaxtraffic.errors import InputError
from jaxtraffic.network import Network
from jaxtraffic.network.ids import find_ids, list_some
from jaxtraffic.network.trips import Trips

# A network with no trips is fitted on those between this many of its nodes.
_SAMPLED_NODES = 64


class ZoneTrips(NamedTuple):
    """The trips that use a network.

    Attributes:
        points: The x and y on the grid of each zone at which some of them start or end.
        origin: The row of `points` at which each trip starts.
        destination: That at which it ends.
        volume: Its volume in passenger cars.
        row: Its index among the network's trips.
        pce: The passenger cars to each of its vehicles.
    """

    points: Float[np.ndarray, "zone 2"]
    origin: Int[np.ndarray, " trip"]
    destination: Int[np.ndarray, " trip"]
    volume: Float[np.ndarray, " trip"]
    row: Int[np.ndarray, " trip"]
    pce: Float[np.ndarray, " trip"]

    @classmethod
    def of(cls, problem: assignment.Problem, project: Projection, free_flow: NDArray) -> "ZoneTrips":
        """Return the trips between different zones that have a route. A zone of several nodes lies at their mean."""
        network = problem.network
        origin, destination = (find_ids(ids, network.zone_id) for ids in (problem.origins, problem.destinations))
        row = np.flatnonzero((origin != destination) & np.isfinite(free_flow))
        zones, numbers = np.unique([origin[row], destination[row]], return_inverse=True)
        is_known = np.isin(network.node_zone, zones) & np.isfinite(network.coordinates).all(axis=1)
        of_node = np.searchsorted(zones, network.node_zone[is_known])
        counts = np.bincount(of_node, minlength=len(zones))
        if not counts.all():
            unplaced = list_some(network.zone_id[zones[counts == 0]])
            raise InputError(f"the zone {unplaced} has no coordinates. Give x and y.")
        sums = [np.bincount(of_node, along) for along in project(network.coordinates[is_known]).T]
        pce = np.ones(len(row))
        if problem.pce is not None and (arcs := layout_of(problem).arcs) is not None:
            pce = np.asarray(problem.pce, float)[arcs.trip_class[row]]
        origin, destination = numbers.reshape(2, -1)
        volume = pce * np.asarray(problem.demand, float)[row]
        return cls(np.stack(sums, axis=1) / counts[:, None], origin, destination, volume, row, pce)

    @property
    def departures(self) -> Float[np.ndarray, " zone"]:
        """The volume that leaves each zone."""
        return np.bincount(self.origin, self.volume, len(self.points))

    @property
    def arrivals(self) -> Float[np.ndarray, " zone"]:
        """The volume that reaches each zone."""
        return np.bincount(self.destination, self.volume, len(self.points))


def sample_trips(network: Network) -> tuple[Network, Trips]:
    """Return the network with some well-connected nodes as its zones, and a trip between each two of them."""
    nodes = np.sort(np.random.default_rng(0).permutation(connected_nodes(network))[:_SAMPLED_NODES])
    node_zone = np.full(len(network.node_id), -1)
    node_zone[nodes] = zones = np.arange(len(nodes))
    origins, destinations = np.nonzero(zones[:, None] != zones)
    return with_zones(network, node_zone), Trips(origins, destinations, np.ones(len(origins)), {})
