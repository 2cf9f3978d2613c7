"""What is stored of a `wardrop.Solution`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtraffic import wardrop
from jaxtraffic.core.fields import layout_of
from jaxtraffic.eikonal import geodesics
from jaxtraffic.grid.lattice import positions
from jaxtraffic.io.comparisons import network_entries
from jaxtraffic.io.geo.cf import length_label
from jaxtraffic.io.models import Report, labelled
from jaxtraffic.io.pieces import Stream, fetch
from jaxtraffic.io.scenarios.schema import UnitsSection
from jaxtraffic.wardrop.layout import Facilities, Layout

# Geodesics are stored for the figure: this many from each of the busiest origins.
_PATHS_PER_ORIGIN = 24
_ORIGINS_TRACED = 6
# Many routes to one point are equally short. They are found by starting on a ring around it, of this radius in cells.
_RING_RADIUS = 1.5


def report(solution: wardrop.Solution, units: UnitsSection) -> Report:
    """Return the model's entries of the summary, its arrays and its tables."""
    import xarray  # It is imported here so that `load` does not wait for it.

    compared, of_network = network_entries(solution, units.cost)
    distance = solution.distance
    flux = solution.flux
    solution = jax.device_get(replace(solution, distance=None, flux=None))  # type: ignore[arg-type]
    problem = solution.problem
    grid = solution.problem.grid
    trips = layout_of(solution.problem)
    length = length_label(units.length, grid.crs)
    cost = units.cost
    volume = units.volume
    x, y = grid.coordinates()
    origins = positions(grid, trips.origins)
    ends = positions(grid, trips.end_node)
    centres = np.stack([np.bincount(trips.end_place, trips.end_share * along) for along in ends.T], axis=1)
    node_counts = trips.node_counts()
    start, end = trips.trip_places.T
    from_facility = trips.is_chosen[start, None]
    starts = np.where(from_facility, origins[trips.trip_origin], centres[start])
    area_departures, area_arrivals = (_spread_volumes(trips, places, problem.demand) for places in (start, end))
    path_origin, paths = _geodesics(problem, np.asarray(solution.od_cost), distance)

    by_length = f"{volume}/{length}"
    streamed = {
        "distance": labelled("origin x y", Stream.of(distance), "least cost from the origin", cost),
        "flux_x": labelled("origin x y", Stream.of(flux, component=0), "net flow to the next node east", by_length),
        "flux_y": labelled("origin x y", Stream.of(flux, component=1), "net flow to the next node north", by_length),
    }
    variables = {
        "metric": labelled("x y", solution.metric, "cost per length", f"{cost}/{length}"),
        "queue_delay": labelled("x y", solution.queue_delay, "cost per length of queueing", f"{cost}/{length}"),
        "intensity": labelled("x y", solution.intensity, "traffic intensity", by_length),
        "mask": labelled("x y", grid.mask, "open to traffic"),
        "area_arrivals": labelled("x y", area_arrivals, "volume of trips to areas that ends at the node", volume),
        "area_departures": labelled("x y", area_departures, "volume of trips from areas that starts there", volume),
        "origin_x": labelled("origin", origins[:, 0], "x of the node at which the map starts", length),
        "origin_y": labelled("origin", origins[:, 1], "y of the node at which the map starts", length),
        "origin_reversed": labelled("origin", trips.is_reversed, "the map starts at the destination of its trips"),
        "trip_origin": labelled("trip", trips.trip_origin, "index of the trip's first map"),
        "start_x": labelled("trip", starts[:, 0], "x of the trip's own origin or its centroid", length),
        "start_y": labelled("trip", starts[:, 1], "y of the trip's own origin or its centroid", length),
        "start_nodes": labelled("trip", node_counts[start], "number of nodes at which the trip starts"),
        "destination_x": labelled("trip", centres[end, 0], "x of the destination's node or centroid", length),
        "destination_y": labelled("trip", centres[end, 1], "y of the destination's node or centroid", length),
        "destination_nodes": labelled("trip", node_counts[end], "number of nodes at which the trip ends"),
        "demand": labelled("trip", problem.demand, "volume of the trip", volume),
        "od_cost": labelled("trip", solution.od_cost, "cost of the trip", cost),
        "geodesic_origin": labelled("geodesic", path_origin, "index of the geodesic's origin"),
        "geodesic_x": labelled("geodesic vertex", paths[..., 0], "x along the geodesic", length),
        "geodesic_y": labelled("geodesic vertex", paths[..., 1], "y along the geodesic", length),
    }
    if trips.areas is not None:
        variables["origin_area"] = labelled("origin x y", trips.areas, "in the area of the origin")
    names = (
        {}
        if trips.trip_names is None
        else dict(zip(("origin", "destination"), np.array(trips.names)[trips.trip_names.T], strict=True))
    )
    variables |= {f"{end}_name": labelled("trip", own, f"name of the trip's {end}") for end, own in names.items()}
    fields = problem.parameters if isinstance(problem.parameters, Mapping) else {}
    for name in sorted(fields.keys() - {"x", "y"}, key=str):
        values = fields[name]
        if isinstance(values, np.ndarray | np.number | float | int) and np.shape(values) in ((), grid.shape):
            variables[f"field_{name}"] = labelled("x y" if np.ndim(values) else "", values, f"the field {name}")
    coordinates = {"x": labelled("x", x[:, 0], "x", length), "y": labelled("y", y[0], "y", length)}

    summary = {
        "lower_bound": solution.lower_bound,
        "total_cost": solution.total_cost,
        "total_demand": problem.demand.sum(),
        "peak_intensity": solution.intensity.max(),
        "total_queue_delay": float(grid.spacing) ** 2 * np.sum(solution.intensity * solution.queue_delay),
        "grid_change": solution.grid_change,
        "stencil": solution.stencil,
        "spacing": grid.spacing,
        "nodes": grid.shape,
        "origins": len(origins),
    }
    od_costs: dict[str, Any] = {
        **names,
        "origin_x": starts[:, 0],
        "origin_y": starts[:, 1],
        "destination_x": centres[end, 0],
        "destination_y": centres[end, 1],
        "volume": problem.demand,
        "cost": solution.od_cost,
    }
    tables = {"od_costs.csv": od_costs}
    if trips.facilities is not None:
        tables["facilities.csv"] = columns = _facility_table(solution, trips.facilities)
        labels = {"x": length, "y": length, "entry_cost": cost, "volume": volume, "catchment_area": f"{length}²"}
        for name, values in list(columns.items())[1:]:
            variables[f"facility_{name}"] = labelled("facility", values, name.replace("_", " "), labels.get(name))
        variables["facility_origin"] = labelled("facility", trips.facilities.origin, "index of the facility's map")
        of_choices = solution.catchment[np.unique(trips.facilities.origin)] + 1  # type: ignore[index]
        variables["catchment"] = labelled("choice x y", of_choices, "number of the facility that is chosen, or 0")
        summary["facility_shares"] = columns["share"].tolist()
    return Report(summary | compared, xarray.Dataset(variables | of_network, coordinates), tables, streamed, grid.crs)


def _spread_volumes(trips: Layout, places: NDArray, demand: Any) -> NDArray:
    """Return the volume at each node of the trips whose place at one end is a district or a density."""
    volumes = np.bincount(places, demand, len(trips.is_chosen)) * ((trips.node_counts() > 1) & ~trips.is_chosen)
    on_nodes = np.zeros(trips.shape)
    np.add.at(on_nodes, tuple(trips.end_node.T), volumes[trips.end_place] * trips.end_share)
    return on_nodes


def _facility_table(solution: Any, facilities: Facilities) -> dict[str, NDArray]:
    """Return the columns of facilities.csv. Facilities and choices are numbered from 1."""
    grid = solution.problem.grid
    count = len(facilities.origin)
    nodes = positions(grid, facilities.node)
    x, y = (np.bincount(facilities.node_facility, along) / np.bincount(facilities.node_facility) for along in nodes.T)
    return {
        "facility": np.arange(count) + 1,
        "choice": np.unique(facilities.origin, return_inverse=True)[1] + 1,
        "name": np.array(facilities.names),
        "x": x,
        "y": y,
        "entry_cost": solution.problem.entry_cost,
        "volume": solution.facility_volume,
        "share": np.asarray(solution.facility_share),
        "catchment_area": np.bincount(solution.catchment.ravel() + 1, minlength=count + 1)[1:] * grid.spacing**2,
    }


def _geodesics(problem: wardrop.Problem, od_cost: NDArray, distances: jax.Array) -> tuple[NDArray, NDArray]:
    """Trace paths to destinations that are drawn by their share of the cost.

    Returns the origin of each path, and the vertices [path, vertex, 2], which run against the direction of travel.
    """
    trips = layout_of(problem)
    leg_volume = problem.demand[trips.leg_trip] * trips.leg_share
    totals = np.bincount(trips.leg_origin, leg_volume * od_cost[trips.leg_trip])
    busiest = np.sort(np.argsort(-totals, kind="stable")[: min(_ORIGINS_TRACED, np.count_nonzero(totals))])

    origins = []
    paths = []
    for origin in busiest:
        distance = fetch(distances, (slice(origin, origin + 1),))[0]
        by_place = np.bincount(trips.leg_place, leg_volume * (trips.leg_origin == origin), len(trips.is_chosen))
        end_volume = by_place[trips.end_place] * trips.end_share
        # Without the shuffle, evenly spaced marks would fall along one row of an area.
        ends = np.random.default_rng(0).permutation(np.flatnonzero(end_volume))
        cumulative_cost = np.cumsum(end_volume[ends] * distance[tuple(trips.end_node[ends].T)])
        marks = (np.arange(_PATHS_PER_ORIGIN) + 0.5) / _PATHS_PER_ORIGIN * cumulative_cost[-1]
        drawn = ends[np.searchsorted(cumulative_cost, marks)]
        _, first, group, count = np.unique(drawn, return_index=True, return_inverse=True, return_counts=True)
        angle = 2 * np.pi * (np.arange(len(drawn)) - first[group] + 0.5) / count[group]
        ring = np.where(count[group] > 1, _RING_RADIUS, 0)[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)
        in_cells = geodesics(distance, trips.end_node[drawn] + ring)
        for path in positions(problem.grid, np.asarray(in_cells)):
            if np.isfinite(path).all():
                origins.append(origin)
                path = path[: 1 + np.argmax(np.all(path == path[-1], axis=1))]
                paths.append(path[::-1] if trips.is_reversed[origin] else path)

    padded = np.full((len(paths), max(map(len, paths), default=0), 2), np.nan)
    for row, path in zip(padded, paths, strict=True):
        row[: len(path)] = path
    return np.array(origins, np.int32), padded
