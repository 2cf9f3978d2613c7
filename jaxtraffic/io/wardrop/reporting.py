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
from jaxtraffic.io.geo.cf import length_label
from jaxtraffic.io.models import Report, labelled
from jaxtraffic.io.pieces import Stream, fetch
from jaxtraffic.io.scenarios.schema import UnitsSection

# Geodesics are stored for the figure: this many from each of the busiest origins.
_PATHS_PER_ORIGIN = 24
_ORIGINS_TRACED = 6
# Many routes to one point are equally short. They are found by starting on a ring around it, of this radius in cells.
_RING_RADIUS = 1.5


def report(solution: wardrop.Solution, units: UnitsSection) -> Report:
    """Return the model's entries of the summary, its arrays and its tables."""
    import xarray  # It is imported here so that `load` does not wait for it.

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
    centres = np.stack([np.bincount(trips.end_trip, trips.end_share * along) for along in ends.T], axis=1)
    node_counts = np.bincount(trips.end_trip)
    area_arrivals = np.zeros(grid.shape)
    area_demand = np.where(node_counts > 1, problem.demand, 0)
    np.add.at(area_arrivals, tuple(trips.end_node.T), area_demand[trips.end_trip] * trips.end_share)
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
        "origin_x": labelled("origin", origins[:, 0], "x of the origin's node", length),
        "origin_y": labelled("origin", origins[:, 1], "y of the origin's node", length),
        "trip_origin": labelled("trip", trips.trip_origin, "index of the trip's origin"),
        "destination_x": labelled("trip", centres[:, 0], "x of the destination's node or centroid", length),
        "destination_y": labelled("trip", centres[:, 1], "y of the destination's node or centroid", length),
        "destination_nodes": labelled("trip", node_counts, "number of nodes at which the trip ends"),
        "demand": labelled("trip", problem.demand, "volume of the trip", volume),
        "od_cost": labelled("trip", solution.od_cost, "cost of the trip", cost),
        "geodesic_origin": labelled("geodesic", path_origin, "index of the geodesic's origin"),
        "geodesic_x": labelled("geodesic vertex", paths[..., 0], "x along the geodesic", length),
        "geodesic_y": labelled("geodesic vertex", paths[..., 1], "y along the geodesic", length),
    }
    if trips.areas is not None:
        variables["origin_area"] = labelled("origin x y", trips.areas, "in the area of the origin")
    names = {} if trips.names is None else dict(zip(("origin", "destination"), np.array(trips.names).T, strict=True))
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
        "origin_x": origins[trips.trip_origin, 0],
        "origin_y": origins[trips.trip_origin, 1],
        "destination_x": centres[:, 0],
        "destination_y": centres[:, 1],
        "volume": problem.demand,
        "cost": solution.od_cost,
    }
    return Report(summary, xarray.Dataset(variables, coordinates), {"od_costs.csv": od_costs}, streamed, grid.crs)


def _geodesics(problem: wardrop.Problem, od_cost: NDArray, distances: jax.Array) -> tuple[NDArray, NDArray]:
    """Trace paths to destinations that are drawn by their share of the cost.

    Returns the origin of each path, and the vertices [path, vertex, 2].
    """
    trips = layout_of(problem)
    end_origin = trips.trip_origin[trips.end_trip]
    end_volume = problem.demand[trips.end_trip] * trips.end_share
    totals = np.bincount(trips.trip_origin, problem.demand * od_cost)
    busiest = np.sort(np.argsort(-totals, kind="stable")[: min(_ORIGINS_TRACED, np.count_nonzero(totals))])

    origins = []
    paths = []
    for origin in busiest:
        distance = fetch(distances, (slice(origin, origin + 1),))[0]
        # Without the shuffle, evenly spaced marks would fall along one row of an area.
        ends = np.random.default_rng(0).permutation(np.flatnonzero(end_origin == origin))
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
                paths.append(path[: 1 + np.argmax(np.all(path == path[-1], axis=1))])

    padded = np.full((len(paths), max(map(len, paths), default=0), 2), np.nan)
    for row, path in zip(padded, paths, strict=True):
        row[: len(path)] = path
    return np.array(origins, np.int32), padded
