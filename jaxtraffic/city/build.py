"""The making of a `City` from a network's links and from its own equilibrium."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from jaxtraffic import assignment
from jaxtraffic.city.city import City, ZoneTrips
from jaxtraffic.city.comparison import GAP, Comparison
from jaxtraffic.city.fitting import Pairs, fit_direction, fit_pace
from jaxtraffic.city.links import Links, weighted_median
from jaxtraffic.city.streets import Projection, Streets, connected_nodes, nearest_node, with_zones
from jaxtraffic.core.fields import layout_of
from jaxtraffic.errors import InputError, counted
from jaxtraffic.grid import Grid
from jaxtraffic.network import Network
from jaxtraffic.network.ids import find_ids, list_some
from jaxtraffic.network.roads import notes_of
from jaxtraffic.network.trips import Trips
from jaxtraffic.wardrop.memory import estimate_from_sizes

# At most this share of the roads may have no known course.
_MOST_UNPLACED = 0.02
# The city reaches as far from a link as a typical road is long, and at least this many cells.
_LEAST_REACH = 1.5
# The road space is smoothed over this many cells, and the pace over twice as many.
_BLUR = 1.0
# Between the roads it is at least this share of its value when smoothed over this many cells, and this share of its
# mean.
_BETWEEN_SHARE = 0.3
_BETWEEN_BLUR = 3.0
_LEAST_SPACE = 1e-3
# Traffic does not spread evenly over the roads of a cell. With no trips to tell how far, this share counts as usable.
_USUAL_SHARE = 0.7
# The network is empty at this multiple of its demand.
_EMPTY = 1e-9
# A network with no trips is fitted on those between this many of its nodes.
_SAMPLED_NODES = 64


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
    trips = _zone_trips(network, project, free_flow)
    grid = _grid(streets, links, trips, float(spacing), crs)

    roads = streets.only(links.is_road)
    lengths = np.maximum(streets.lengths(), np.finfo(float).tiny)
    space = roads.per_area(grid, links.capacity, _BLUR)
    space = np.maximum(space, _BETWEEN_SHARE * roads.per_area(grid, links.capacity, _BETWEEN_BLUR))
    space = np.maximum(space, _LEAST_SPACE * space[grid.mask].mean())
    pace, toll = (_mean(grid, roads, links.capacity, own / lengths) for own in (links.time, links.toll.clip(0)))

    start, end = (nearest_node(grid, trips.points)[zones] for zones in (trips.origin, trips.destination))
    is_fitted = (start != end).any(axis=1) & (trips.volume > 0) & (free_flow[trips.row] > 0)
    if not is_fitted.any():
        raise InputError(
            f"at a spacing of {spacing:g} all trips start and end on one node. The city is "
            f"{np.ptp(streets.ends, axis=(0, 1)).max():.3g} wide, in the unit of the links' lengths. Give a "
            "smaller spacing."
        )
    pairs = Pairs(*(own[is_fitted] for own in (start, end, trips.volume, free_flow[trips.row])))
    pace, costs = fit_pace(grid, pace, toll, pairs)
    share = _usable_share(network, links, streets, grid, pace, space) if has_trips else _USUAL_SHARE
    fields = {
        "pace": pace,
        "capacity": share * space,
        "toll": toll if toll.any() else np.zeros(()),
        "b": np.array(links.b),
        "exponent": np.array(links.power),
        "period": np.array(notes_of(network.network).period / notes_of(network.network).time_unit),
    }
    fitted = Comparison(pairs.volume, pairs.cost, costs)
    return City(grid, fields, network, fitted, trips if has_trips else None, fit_direction(pairs, costs), project)


def sample_trips(network: Network) -> tuple[Network, Trips]:
    """Return the network with some well-connected nodes as its zones, and a trip between each two of them."""
    nodes = np.sort(np.random.default_rng(0).permutation(connected_nodes(network))[:_SAMPLED_NODES])
    node_zone = np.full(len(network.node_id), -1)
    node_zone[nodes] = zones = np.arange(len(nodes))
    origins, destinations = np.nonzero(zones[:, None] != zones)
    return with_zones(network, node_zone), Trips(origins, destinations, np.ones(len(origins)), {})


def _require_plain_equilibrium(network: assignment.Problem) -> None:
    others = {"choice": network.choice, "travel_share": network.travel_share}
    others["principle"] = None if network.principle == "user" else network.principle  # type: ignore[assignment]
    for key, value in others.items():
        if value is not None:
            raise InputError(
                f"{key}: in a continuum city a fixed demand takes its own cheapest routes, and so must that of the "
                "network. Remove this key from the roads."
            )


def _zone_trips(problem: assignment.Problem, project: Projection, free_flow: NDArray) -> ZoneTrips:
    """Return the trips that use the network. A zone of several nodes lies at their mean."""
    network = problem.network
    origin, destination = (find_ids(ids, network.zone_id) for ids in (problem.origins, problem.destinations))
    row = np.flatnonzero((origin != destination) & np.isfinite(free_flow))
    zones, numbers = np.unique([origin[row], destination[row]], return_inverse=True)
    is_known = np.isin(network.node_zone, zones) & np.isfinite(network.coordinates).all(axis=1)
    of_node = np.searchsorted(zones, network.node_zone[is_known])
    counts = np.bincount(of_node, minlength=len(zones))
    if not counts.all():
        raise InputError(f"the zone {list_some(network.zone_id[zones[counts == 0]])} has no coordinates. Give x and y.")
    points = np.stack([np.bincount(of_node, along) / counts for along in project(network.coordinates[is_known]).T], 1)
    pce = np.ones(len(row))
    if problem.pce is not None and (arcs := layout_of(problem).arcs) is not None:
        pce = np.asarray(problem.pce, float)[arcs.trip_class[row]]
    origin, destination = numbers.reshape(2, -1)
    return ZoneTrips(zones, points, origin, destination, pce * np.asarray(problem.demand, float)[row], row, pce)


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
    total, weight = (roads.per_area(grid, own, 2 * _BLUR) for own in (weights * values, weights))
    nearest = tuple(ndimage.distance_transform_edt(weight <= 0, return_distances=False, return_indices=True))
    return total[nearest] / weight[nearest]


def _usable_share(
    network: assignment.Problem, links: Links, streets: Streets, grid: Grid, pace: NDArray, space: NDArray
) -> float:
    """Return the share of the road space with which the network's flows, spread on the grid, have their own delay."""
    equilibrium = assignment.solve(network, tolerance=GAP)
    flow = np.asarray(equilibrium.flow, float) * links.is_road
    time = np.where(links.is_road, equilibrium.travel_time, 0)
    delay = flow @ (time - links.time) / (flow @ links.time)
    traffic = streets.per_area(grid, flow, _BLUR)
    spread = np.average(links.b * (traffic / space) ** links.power, weights=traffic * pace)
    return float((spread / delay) ** (1 / links.power)) if delay > 0 else _USUAL_SHARE
