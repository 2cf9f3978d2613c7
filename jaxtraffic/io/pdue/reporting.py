"""What is stored of a `pdue.Solution`."""

from collections.abc import Iterator

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtraffic import pdue
from jaxtraffic.core.compiler import prepare_compiler_for_passes
from jaxtraffic.core.fields import layout_of
from jaxtraffic.grid.lattice import positions
from jaxtraffic.io.comparisons import network_entries
from jaxtraffic.io.geo.cf import length_label
from jaxtraffic.io.models import Report, labelled
from jaxtraffic.io.pdue.settings import PdueUnits
from jaxtraffic.io.pieces import Index, Stream, fetch
from jaxtraffic.pdue.flow import velocity_at
from jaxtraffic.pdue.solution import kernel_arguments

# For the figure, about this many vehicles of each group are followed, from an even lattice.
_VEHICLES = 24


def report(solution: pdue.Solution, units: PdueUnits) -> Report:
    """Return the model's entries of the summary, its arrays and its tables."""
    import xarray  # It is imported here so that `load` does not wait for it.

    prepare_compiler_for_passes(solution.density)
    problem = solution.problem
    grid = solution.problem.grid
    setup = layout_of(solution.problem).setup
    length = length_label(units.length, grid.crs)
    time = units.time
    cost = units.cost
    departures, arrivals, exit_flow = jax.device_get((solution.departures, solution.arrivals, solution.exit_flow))
    domain = layout_of(problem).domain
    compared, of_network = network_entries(solution, time)
    x, y = grid.coordinates()
    by_area = f"{units.volume}/{length}²"
    rate = f"{units.volume}/{time}"
    speed = f"{length}/{time}"
    vehicles = _sample_trajectories(solution)
    streamed = {
        "density": labelled("time group x y", Stream.of(solution.density), "density", by_area),
        "waiting": labelled("time group x y", Stream.of(solution.waiting), "vehicles that wait to set out", by_area),
        "potential": labelled("time group x y", Stream.of(solution.potential), "least cost to the centre", cost),
        "velocity_x": labelled("time group x y", _velocity_stream(solution, 0), "velocity to the east", speed),
        "velocity_y": labelled("time group x y", _velocity_stream(solution, 1), "velocity to the north", speed),
    }
    variables = {
        "mask": labelled("x y", problem.is_open, "open to traffic"),
        "centre": labelled("group x y", domain.centres, "in the group's centre"),
        "exit_cell": labelled(
            "x y",
            np.where(domain.sink.any(axis=(0, 1)), domain.exit_widths.argmax(axis=0) + 1, 0),
            "number of the exit beside the cell, or 0",
        ),
        "exit_group": labelled("exit", problem.exit_groups, "index of the exit's group"),
        "exit_name": labelled("exit", np.array(setup.doors.exit_names), "name of the exit"),
        "exit_flow": labelled("step_time exit", exit_flow, "vehicles that take the exit", rate),
        "jam_density": labelled("x y" if problem.jam_density.ndim else "", problem.jam_density, "jam density", by_area),
        "free_speed": labelled("x y", problem.speed, "free-flow speed", speed),
        "demand": labelled("group x y", problem.demand, "demand when the profile is 1", f"{by_area}/{time}"),
        "mean_cost": labelled("group", solution.mean_cost, "mean cost of a trip", cost),
        "departures": labelled("step_time group", departures, "vehicles that set out", rate),
        "arrivals": labelled("step_time group", arrivals, "vehicles that enter the centre", rate),
        "vehicle_group": labelled("vehicle", vehicles["group"], "index of the vehicle's group"),
        "vehicle_departure": labelled("vehicle", vehicles["departure"], "when the vehicle sets out", time),
        "vehicle_arrival": labelled("vehicle", vehicles["arrival"], "when it enters its centre", time),
        "vehicle_cost": labelled("vehicle", vehicles["cost"], "cost of its trip", cost),
        "vehicle_x": labelled("vehicle vehicle_time", vehicles["position"][..., 0], "x of the vehicle", length),
        "vehicle_y": labelled("vehicle vehicle_time", vehicles["position"][..., 1], "y of the vehicle", length),
    }
    if problem.toll is not None:
        variables["toll"] = labelled(
            "time " * (problem.toll.ndim - 2) + "x y", problem.toll, "toll", f"{cost}/{length}"
        )
    step_time = (np.arange(len(arrivals)) + 0.5) * problem.time_step
    vehicle_time = np.linspace(0, setup.horizon, vehicles["position"].shape[1])
    coordinates = {
        "time": labelled("time", problem.times, "time", time),
        "x": labelled("x", x[:, 0], "x", length),
        "y": labelled("y", y[0], "y", length),
        "step_time": labelled("step_time", step_time, "middle of the step", time),
        "vehicle_time": labelled("vehicle_time", vehicle_time, "time", time),
    }
    peak_density, peak_waiting = _peaks(solution.density, solution.waiting)
    summary = {
        "residual": solution.criterion_value,
        "potential_error": solution.potential_error,
        "total_cost": solution.total_cost,
        "total_travel_time": solution.total_travel_time,
        "trips": solution.trips,
        "clearance_time": solution.clearance_time,
        "exit_volumes": (exit_flow.sum(axis=0, dtype=float) * problem.time_step).tolist(),
        "remaining_vehicles": solution.remaining_vehicles,
        "peak_density": fetch(peak_density),
        "peak_waiting": fetch(peak_waiting) * grid.spacing**2,
        "peak_inflow": arrivals.sum(axis=1).max(),
        "mass_error": solution.mass_error,
        "direction_error": setup.direction_profile.error,
        "grid_change": solution.grid_change,
        "scheme": setup.scheme.name,
        "information": setup.information,
        "spacing": grid.spacing,
        "cells": grid.shape,
        "time_step": problem.time_step,
        "snapshots": setup.snapshots,
    }
    step, group = np.indices(arrivals.shape).reshape(2, -1)
    inflow = {
        "time": step_time[step],
        "group": group + 1,
        "departures": departures.ravel(),
        "arrivals": arrivals.ravel(),
    }
    tables = {"inflow.csv": inflow, "trajectories.csv": _trajectory_table(vehicles, vehicle_time)}
    if len(problem.exit_groups) > arrivals.shape[1]:
        step, number = np.indices(exit_flow.shape).reshape(2, -1)
        names = {
            "exit": number + 1,
            "name": np.array(setup.doors.exit_names)[number],
            "group": problem.exit_groups[number] + 1,
        }
        tables["exits.csv"] = {"time": step_time[step], **names, "flow": exit_flow.ravel()}
    return Report(summary | compared, xarray.Dataset(variables | of_network, coordinates), tables, streamed, grid.crs)


@jax.jit
def _peaks(density: jax.Array, waiting: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the highest total density in a cell, and the highest sum of the waiting vehicles over the city."""
    densities, queues = jax.lax.map(lambda now: (now[0].sum(axis=0).max(), now[1].sum()), (density, waiting))
    return densities.max(), queues.max()


def _velocity_stream(solution: pdue.Solution, axis: int) -> Stream:
    """Return the velocity along one axis, which is computed one snapshot at a time as it is read."""

    def snapshots() -> Iterator[tuple[Index, NDArray]]:
        discrete, fields = kernel_arguments(solution)
        for time in range(len(solution.density)):
            velocity = velocity_at(discrete, fields, time)
            yield (slice(time, time + 1),), fetch(velocity)[None, :, axis]

    return Stream(solution.density.shape, solution.density.dtype, snapshots())


def _sample_trajectories(solution: pdue.Solution) -> dict[str, NDArray]:
    """Follow some vehicles of each group, which set out when half of that group has."""
    problem = solution.problem
    parts = []
    has_traffic = np.add(*jax.device_get((problem.demand, problem.initial_density))) > 0
    for shares, group in zip(
        layout_of(problem).domain.entrance_shares, layout_of(problem).setup.doors.entrance_groups, strict=True
    ):
        has_traffic[group] |= shares > 0
    for group, occupied in enumerate(has_traffic):
        cells = np.argwhere(occupied if occupied.any() else layout_of(problem).domain.reachable[group])
        stride = max(1, round((len(cells) / _VEHICLES) ** 0.5))
        on_lattice = ((cells - cells.min(axis=0)) % stride == stride // 2).all(axis=1)
        cells = cells[on_lattice] if on_lattice.any() else cells
        cells = cells[:: -(-len(cells) // (2 * _VEHICLES))]
        departed = np.cumsum(np.asarray(solution.departures, float)[:, group])
        departure = problem.time_step * np.searchsorted(departed, departed[-1] / 2)
        found = jax.tree.map(fetch, solution.trajectories(positions(problem.grid, cells), departure, group))
        shared = {"group": np.full(len(cells), group), "departure": np.full(len(cells), departure)}
        parts.append(shared | {name: getattr(found, name) for name in ("position", "arrival", "cost")})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _trajectory_table(vehicles: dict[str, NDArray], times: NDArray) -> dict[str, NDArray]:
    """Return each vehicle's positions from its departure to its arrival.

    A vehicle stands still before and after its trip, so its first and last rows are exact.
    """
    start = vehicles["departure"][:, None]
    end = np.nan_to_num(vehicles["arrival"], nan=np.inf)[:, None]
    vehicle, sample = np.nonzero((times > start - times[1]) & (times < end + times[1]))
    x, y = vehicles["position"][vehicle, sample].T
    time = np.clip(times[sample], start[vehicle, 0], end[vehicle, 0])
    return {"vehicle": vehicle + 1, "group": vehicles["group"][vehicle] + 1, "time": time, "x": x, "y": y}
