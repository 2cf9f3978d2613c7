"""The making of a `City` from a network's links and from its own equilibrium."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from jaxtraffic import assignment
from jaxtraffic.city.capacity import access_intensity, capacity_factor, network_delays, road_capacity
from jaxtraffic.city.city import City
from jaxtraffic.city.comparison import GAP, Comparison
from jaxtraffic.city.fitting import Pairs, fit_direction, fit_pace
from jaxtraffic.city.links import Links, weighted_median
from jaxtraffic.city.streets import BLUR, Projection, Streets, nearest_node
from jaxtraffic.city.trips import ZoneTrips
from jaxtraffic.errors import InputError, counted
from jaxtraffic.grid import Grid
from jaxtraffic.network.roads import notes_of
from jaxtraffic.wardrop.memory import estimate_from_sizes

# At most this share of the roads may have no known course.
_MOST_UNPLACED = 0.02
# The city reaches as far from a link as a typical road is long, and at least this many cells.
_LEAST_REACH = 1.5
# The network is empty at this multiple of its demand.
_EMPTY = 1e-9
# The capacity's factor is fitted on a coarser grid if the zones times the nodes would be more than this.
_MOST_MAP_NODES = 6e6


def build_city(
    network: assignment.Problem, spacing: float, project: Projection, crs: str | None, has_trips: bool
) -> City:
    """Return the city. `project` takes the network's coordinates to the grid's, whose reference system is `crs`.

    Unless it `has_trips`, the problem's are those of `sample_trips`.
    """
    if not (isinstance(spacing, int | float) and 0 < spacing < np.inf):
        raise InputError(f"the spacing is {spacing}. Give a positive number, in the unit of the links' lengths.")
    _require_plain_equilibrium(network)
    links = Links.of(network)
    streets = Streets.of(network.network, project).only(links.is_open)
    unplaced = np.setdiff1d(np.flatnonzero(links.is_road), streets.link)
    if len(unplaced) > _MOST_UNPLACED * links.is_road.sum():
        raise InputError(
            f"{counted(len(unplaced), 'road')} of {links.is_road.sum():,} have no geometry, and a node with no "
            "coordinates. Give the nodes their x and y."
        )
    free_flow = np.asarray(assignment.solve(replace(network, demand=_EMPTY * network.demand), tolerance=GAP).od_cost)
    trips = ZoneTrips.of(network, project, free_flow)
    roads = _Roads(network, project, crs, links, streets, trips, free_flow[trips.row])
    if not has_trips:
        return replace(roads.city(float(spacing))[0], _trips=None)

    delays = network_delays(network, lambda costs: roads.delay(costs[trips.row]), links.power)
    scale, (delay, flow) = next(iter(delays.items()))
    load = (delay / links.b) ** (1 / links.power)  # The zones are to be as congested as a typical road.

    def with_access(spacing: float) -> tuple[City, NDArray]:
        city, is_fitted = roads.city(spacing)
        access = scale / load * access_intensity(city.grid, streets, flow / scale * ~links.is_road, trips)
        return _with_capacity(city, np.maximum(city.fields["capacity"], access)), is_fitted

    city, is_fitted = with_access(float(spacing))
    coarsening = np.sqrt(len(trips.points) * city.grid.mask.size / _MOST_MAP_NODES)
    fitted, is_fitted = (city, is_fitted) if coarsening <= 1 else with_access(coarsening * spacing)
    empty = fitted.free_flow

    def city_delay(costs: NDArray) -> float:
        return float(empty.volume @ (costs[is_fitted] - empty.city_cost) / (empty.volume @ empty.city_cost))

    wanted = {scale: delay for scale, (delay, _) in delays.items()}
    factor = capacity_factor(fitted.wardrop_problem(), city_delay, links.power, wanted)
    return _with_capacity(city, factor * city.fields["capacity"])


class _Roads(NamedTuple):
    """What is known of the network before a spacing is chosen. `free_flow` is the cost of each of the `trips`."""

    network: assignment.Problem
    project: Projection
    crs: str | None
    links: Links
    streets: Streets
    trips: ZoneTrips
    free_flow: NDArray

    def delay(self, costs: NDArray) -> float:
        """Return the cost of the trips over their cost at free flow, less 1."""
        return float(self.trips.volume @ (costs - self.free_flow) / (self.trips.volume @ self.free_flow))

    def city(self, spacing: float) -> tuple[City, NDArray]:
        """Return the city with a fitted pace and with the roads' capacity, and which trips the pace was fitted to."""
        network, project, crs, links, streets, trips, free_flow = self
        grid = _grid(streets, links, trips, spacing, crs)
        roads = streets.only(links.is_road)
        lengths = np.maximum(streets.lengths(), np.finfo(float).tiny)
        pace, toll = (_mean(grid, roads, links.capacity, own / lengths) for own in (links.time, links.toll.clip(0)))
        start, end = (nearest_node(grid, trips.points)[zones] for zones in (trips.origin, trips.destination))
        is_fitted = (start != end).any(axis=1) & (trips.volume > 0) & (free_flow > 0)
        if not is_fitted.any():
            raise InputError(
                f"at a spacing of {spacing:g} all trips start and end on one node. The city is "
                f"{np.ptp(streets.ends, axis=(0, 1)).max():.3g} wide, in the unit of the links' lengths. Give a "
                "smaller spacing."
            )
        pairs = Pairs(*(own[is_fitted] for own in (start, end, trips.volume, free_flow)))
        pace, costs = fit_pace(grid, pace, toll, pairs)
        fields = {
            "pace": pace,
            "capacity": road_capacity(grid, roads, links),
            "toll": toll if toll.any() else np.zeros(()),
            "b": np.array(links.b),
            "exponent": np.array(links.power),
            "period": np.array(notes_of(network.network).period / notes_of(network.network).time_unit),
        }
        fitted = Comparison(pairs.volume, pairs.cost, costs)
        return City(grid, fields, network, fitted, trips, fit_direction(pairs, costs), project), is_fitted


def _with_capacity(city: City, capacity: NDArray) -> City:
    return replace(city, fields={**city.fields, "capacity": capacity})


def _require_plain_equilibrium(network: assignment.Problem) -> None:
    others = {"choice": network.choice, "travel_share": network.travel_share}
    others["principle"] = None if network.principle == "user" else network.principle  # type: ignore[assignment]
    for key, value in others.items():
        if value is not None:
            raise InputError(
                f"{key}: in a continuum city a fixed demand takes its own cheapest routes, and so must that of the "
                "network. Remove this key from the roads."
            )


def _grid(streets: Streets, links: Links, trips: ZoneTrips, spacing: float, crs: str | None) -> Grid:
    """Return the grid, which is open near the links. Its nodes lie at whole multiples of the spacing."""
    lengths = streets.lengths()[links.is_road]
    reach = max(_LEAST_REACH * spacing, weighted_median(lengths, lengths))
    points = np.concatenate([streets.ends.reshape(-1, 2), trips.points])
    low, high = np.floor(points.min(axis=0) / spacing) - 1, np.ceil(points.max(axis=0) / spacing) + 1
    shape = tuple(int(count) + 1 for count in high - low)
    try:
        estimate_from_sizes(shape, 1, np.dtype(float)).require_anywhere()
    except InputError as error:
        raise InputError(f"{error} The spacing is in the unit of the links' lengths.") from None
    grid = Grid(spacing, np.ones(shape, bool), spacing * low, crs)
    is_street = streets.per_area(grid, np.ones(streets.links), 0) > 0
    is_street[*nearest_node(grid, points).T] = True
    return replace(grid, mask=ndimage.distance_transform_edt(~is_street) <= reach / spacing)


def _mean(grid: Grid, roads: Streets, weights: NDArray, values: NDArray) -> NDArray:
    """Return the weighted mean of the roads' values around each node, or that of the nearest node which has one."""
    total, weight = (roads.per_area(grid, own, 2 * BLUR) for own in (weights * values, weights))
    nearest = tuple(ndimage.distance_transform_edt(weight <= 0, return_distances=False, return_indices=True))
    return total[nearest] / weight[nearest]
