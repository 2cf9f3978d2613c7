"""`City`, which holds what a network gives a continuum model, and makes the problems of both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy import spatial

from jaxtraffic import assignment, pdue, wardrop
from jaxtraffic.city.comparison import Comparison, compare_rush_hour, compare_zone_trips
from jaxtraffic.city.fitting import direction_factor
from jaxtraffic.city.registry import with_city
from jaxtraffic.city.streets import Projection, nearest_node
from jaxtraffic.city.trips import ZoneTrips
from jaxtraffic.errors import InputError
from jaxtraffic.grid import AnyOf, Grid
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.wardrop.validation import ignoring_points


@dataclass(frozen=True, eq=False, repr=False)
class City:
    """A continuum that stands for a road network. Make one with `jaxtraffic.city_from_roads`.

    Lengths are in the unit of the links' lengths, and times in that of their travel times.

    Attributes:
        grid: The nodes, which `pdue` takes as the middles of its cells. It is open near the links.
        fields: Arrays by name. The cost per length is  toll + pace (1 + b (intensity / capacity)^exponent),  where the
            intensity and the capacity count the passenger cars per width in one `period`. To change some, give
            `dataclasses.replace` a new dictionary.
        network: The network's own problem.
        free_flow: The costs of the trips to which the pace was fitted, in the empty network and in the empty city.
    """

    grid: Grid
    fields: Mapping[str, NDArray]
    network: assignment.Problem
    free_flow: Comparison
    _trips: ZoneTrips | None
    _direction: Float[np.ndarray, "harmonic 2"]
    _project: Projection

    @property
    def speed(self) -> NDArray:
        """The free-flow speed, which is the reciprocal of the pace."""
        return 1 / self.fields["pace"]

    @property
    def jam_density(self) -> NDArray:
        """The jam density with which Greenshields' law has the capacity at that speed."""
        return 4 * self.fields["capacity"] / (self.fields["period"] * self.speed)

    def direction(self, angle: NDArray) -> NDArray:
        """Return the factor h of the speed at some angles from the x axis."""
        return direction_factor(self._direction, angle)

    def zone_trips(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the origins (x, y), the destinations and the volumes of the trips between different zones."""
        trips = self._known_trips()
        return trips.points[trips.origin], trips.points[trips.destination], trips.volume

    def demand(self, destination: Shape | AnyOf | None = None) -> NDArray:
        """Return the departures per area and time, of all trips or of those to the zones within a destination.

        A zone's trips are spread over the open nodes that are nearer to it than to any other.
        """
        trips = self._known_trips()
        is_bound = np.ones(len(trips.points), bool)
        if destination is not None:
            shapes = destination.places if isinstance(destination, AnyOf) else [destination]
            is_bound = np.any([shape.contains(*trips.points.T) for shape in shapes], axis=0)
            if not is_bound[trips.destination].any():
                raise InputError(
                    "no trip of the roads ends at a zone within the destination. Enlarge it, or give a demand."
                )
        sent = np.bincount(trips.origin, trips.volume * is_bound[trips.destination], len(trips.points))
        return self._spread(sent) / self.fields["period"]

    def wardrop_problem(self, **options: Any) -> wardrop.Problem:
        """Return the static equilibrium of the zones' trips. The options are those of `wardrop.Problem.build`."""
        parameters = {name: jnp.asarray(self.fields[name]) for name in ("toll", "pace", "b", "capacity")}
        options = {"cost": _Bpr(float(self.fields["exponent"])), "parameters": parameters, **options}
        origins, destinations, volumes = self.zone_trips()
        with ignoring_points():
            return with_city(
                wardrop.Problem.build(self.grid, origins, destinations, volumes, **options), self, has_zone_trips=True
            )

    def pdue_problem(self, groups: Sequence[pdue.Group], **options: Any) -> pdue.Problem:
        """Return a dynamic equilibrium in this city. The options are those of `pdue.Problem.build`, with `horizon`."""
        toll = options.get("value_of_time", 1) * self.fields["toll"] if np.any(self.fields["toll"]) else None
        options = {
            "speed": self.speed,
            "jam_density": self.jam_density,
            "direction": self.direction,
            "toll": toll,
        } | options
        return with_city(pdue.Problem.build(self.grid, groups, **options), self)

    def compare(self, solution: wardrop.Solution | pdue.Solution) -> Comparison:
        """Solve the network for the trips of a solution in this city, and return the costs in both."""
        if isinstance(solution, pdue.Solution):
            return compare_rush_hour(solution, self.network, self._project, float(self.fields["period"]))
        return compare_zone_trips(solution, self.network, self._known_trips())

    def __repr__(self) -> str:
        return f"<City: {self.grid.shape[0]:,} × {self.grid.shape[1]:,} nodes, from {self.network.network!r}>"

    def _known_trips(self) -> ZoneTrips:
        if self._trips is None:
            raise InputError("the roads have no trips. Give some with them, or give the city trips of its own.")
        return self._trips

    @cached_property
    def _nearest_zone(self) -> Int[np.ndarray, "nx ny"]:
        return spatial.KDTree(self._known_trips().points).query(np.stack(self.grid.coordinates(), axis=-1))[1]

    def _spread(self, volumes: Float[np.ndarray, " zone"]) -> NDArray:
        """Return the zones' volumes per area. One that is nearest to no node has its own nearest node."""
        zone = self._nearest_zone
        counts = np.bincount(zone[self.grid.mask], minlength=len(volumes))
        spread = np.where(self.grid.mask, (volumes / np.maximum(counts, 1))[zone], 0)
        nodes = nearest_node(self.grid, self._known_trips().points[counts == 0])
        np.add.at(spread, tuple(nodes.T), volumes[counts == 0])
        return spread / self.grid.spacing**2

    def _named_fields(self) -> dict[str, NDArray]:
        """Return the fields that a scenario's formulas may use."""
        if (trips := self._trips) is None:
            return dict(self.fields)
        return {**self.fields, "departures": self._spread(trips.departures), "arrivals": self._spread(trips.arrivals)}


@dataclass(frozen=True)
class _Bpr:
    """The city's cost. A whole power is multiplied out, which is many times faster than a general one."""

    power: float

    def __call__(self, intensity: Array, fields: Mapping[str, Array]) -> Array:
        power = int(self.power) if self.power.is_integer() else self.power
        return fields["toll"] + fields["pace"] * (1 + fields["b"] * (intensity / fields["capacity"]) ** power)
