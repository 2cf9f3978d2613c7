"""Where on the grid each trip starts and ends, and which distance maps serve it.

A *place* is a point, a district, a facility or a choice of facilities, and has an *end* at each of its nodes. The
metric is the same in both directions, so a trip's map may start at either of its two places. The kernels call the start
of a map its *origin* in both cases. A *leg* is the part of a trip that one map serves. A trip has several legs only if
its maps start in a district, at the points of a quadrature.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.numerics.pytrees import STATIC

# The values of all maps at all ends may take as much memory as this many arrays [origin, nx, ny].
_MAX_OVERLAP = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Facilities:
    """The facilities among which travellers choose.

    Attributes:
        origin: For each facility, the map that starts from it and from the others of its choice.
        node: The indices [i, j] of all their nodes.
        node_facility: The facility that each of those nodes belongs to.
        names: The name of each facility, which may be "".
    """

    origin: Int[np.ndarray, " facility"]
    node: Int[np.ndarray, "node 2"]
    node_facility: Int[np.ndarray, " node"]
    names: tuple[str, ...] = field(metadata=STATIC)

    def indices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nodes as indices into an array [origin, nx, ny]."""
        return self.origin[self.node_facility], self.node[:, 0], self.node[:, 1]

    def on_nodes(self, values: Any, shape: tuple[int, ...], elsewhere: float) -> Array:
        """Return an array [origin, nx, ny] that has each facility's value on its nodes."""
        return jnp.full(shape, elsewhere, values.dtype).at[self.indices()].set(values[self.node_facility])

    def sums(self, values: Float[Array, "origin nx ny"]) -> Float[Array, " facility"]:
        """Return the sum over each facility's nodes."""
        return jnp.zeros(len(self.origin), values.dtype).at[self.node_facility].add(values[self.indices()])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Layout:
    """The places, the trips, the maps and the legs.

    Attributes:
        is_chosen: Whether travellers choose their node of each place, as they do in a facility.
        end_place: For each end, the place that it belongs to. They are in ascending order.
        end_node: For each end, its indices [i, j].
        end_share: For each end, its share of its place.
        trip_places: For each trip, the places where it starts and ends.
        trip_origin: For each trip, the map of its first leg.
        origins: The indices [i, j] at which each map starts. For an area, they are of its node nearest its middle.
        is_reversed: Whether each map starts at the destination of its trips.
        leg_trip: For each leg, its trip.
        leg_origin: For each leg, its map.
        leg_place: For each leg, the place at which its map is read.
        leg_share: For each leg, its share of the trip's volume.
        shape: The shape of the grid on which the trips were placed.
        areas: The nodes of each map that starts from facilities, and none for a point. It is None if there are none.
        facilities: Those of all choices, or None if there is no choice.
        trip_names: For each trip, the indices in `names` of its origin and destination, or None if they have none.
        names: The names of the places, for the results.
    """

    is_chosen: Bool[np.ndarray, " place"]
    end_place: Int[np.ndarray, " end"]
    end_node: Int[np.ndarray, "end 2"]
    end_share: Float[np.ndarray, " end"]
    trip_places: Int[np.ndarray, "trip 2"]
    trip_origin: Int[np.ndarray, " trip"]
    origins: Int[np.ndarray, "origin 2"]
    is_reversed: Bool[np.ndarray, " origin"]
    leg_trip: Int[np.ndarray, " leg"]
    leg_origin: Int[np.ndarray, " leg"]
    leg_place: Int[np.ndarray, " leg"]
    leg_share: Float[np.ndarray, " leg"]
    shape: tuple[int, ...] = field(metadata=STATIC)
    areas: Bool[np.ndarray, "origin nx ny"] | None = None
    facilities: Facilities | None = None
    trip_names: Int[np.ndarray, "trip 2"] | None = None
    names: tuple[str, ...] = field(default=(), metadata=STATIC)

    def arrivals(self, demand: Float[Array, " trip"], origins: int) -> Float[Array, "origin nx ny"]:
        """Return the volume that each map serves at each node, for that number of maps."""
        on_legs = demand[self.leg_trip] * self.leg_share.astype(demand.dtype)
        volumes = jnp.zeros((origins, len(self.is_chosen)), demand.dtype)

        def spread(by_place: Array) -> Array:
            at_ends = by_place[self.end_place] * self.end_share.astype(demand.dtype)
            return jnp.zeros(self.shape, demand.dtype).at[tuple(self.end_node.T)].add(at_ends)

        return self._for_each_map(spread, volumes.at[self.leg_origin, self.leg_place].add(on_legs))

    def od_costs(self, distance: Float[Array, "origin nx ny"]) -> Float[Array, " trip"]:
        """Return the cost of each trip, which is the mean distance over its legs and their ends."""

        def means(distance: Array) -> Array:
            at_ends = distance[tuple(self.end_node.T)] * self.end_share.astype(distance.dtype)
            return jnp.zeros(len(self.is_chosen), distance.dtype).at[self.end_place].add(at_ends)

        on_legs = self._for_each_map(means, distance)[self.leg_origin, self.leg_place]
        on_legs *= self.leg_share.astype(distance.dtype)
        return jnp.zeros(len(self.trip_origin), distance.dtype).at[self.leg_trip].add(on_legs)

    def _for_each_map(self, function: Callable[[Array], Array], arrays: Array) -> Array:
        """Apply a function that reads all ends to all maps at once, or in batches if the places overlap very much."""
        batch = _MAX_OVERLAP * len(arrays) * math.prod(self.shape) // len(self.end_place)
        return jax.vmap(function)(arrays) if batch >= len(arrays) else lax.map(function, arrays, batch_size=batch or 1)

    def nodes_of(self, place: int) -> Int[np.ndarray, "node 2"]:
        """Return the indices [i, j] of all the nodes of a place. This and the methods below run on the host."""
        return np.asarray(self.end_node)[slice(*np.searchsorted(self.end_place, [place, place + 1]))]

    def node_counts(self) -> Int[np.ndarray, " place"]:
        """Return the number of each place's nodes."""
        return np.bincount(self.end_place)

    def near_and_far(self) -> Int[np.ndarray, "trip 2"]:
        """Return, for each trip, the place at which its maps start and the one at which they are read."""
        places = np.asarray(self.trip_places)
        return np.where(np.asarray(self.is_reversed)[self.trip_origin, None], places[:, ::-1], places)
