"""An equilibrium in time, and how accurate it is."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.fields import layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.method import Run
from jaxtraffic.core.outcome import Outcome
from jaxtraffic.errors import InputError
from jaxtraffic.grid.refinement import grid_change
from jaxtraffic.numerics.arrays import pairwise_sum, safe_divide
from jaxtraffic.numerics.pytrees import is_traced
from jaxtraffic.numerics.tangents import with_finite_cotangents
from jaxtraffic.pdue.discretisation import Hierarchy, discretise, zero_sources
from jaxtraffic.pdue.evaluation import (
    Evaluation,
    Result,
    cost_by_potential,
    departures,
    mean_costs,
    relative_gap,
    remaining,
    total_cost,
    total_trips,
)
from jaxtraffic.pdue.flow import SolutionFields, velocities
from jaxtraffic.pdue.layout import GridLevel
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.conservation_law import StepTotals, Traffic
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots, sum_by_group
from jaxtraffic.pdue.trajectories import Trajectories, follow_vehicles

# The city counts as cleared once this share of the trips has arrived.
_CLEARED_SHARE = 0.99


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Outcome):
    """A dynamic equilibrium. Its fields are stored at `problem.times`, and its series for each of the scheme's steps.

    `objective` is the total cost of all trips, with any wait at their origins. The criterion is the `residual`: the
    root mean square of the paper's f(φ) − φ, over the mean cost of a trip. `gap` is the share of their cost on the road
    that drivers would save by the best routes in the same traffic. Both measure the solver's error and not the grid's,
    and neither is a certified bound.

    With reactive information the residual is that of the static Hamilton–Jacobi equation, and `gap` is no error: it is
    what drivers lose by their lack of foresight. `potential` is then the cost that they expect.

    Attributes:
        total_cost: The same as `objective`.
        trips: The vehicles that set out, with those that are there at the start.
        remaining_vehicles: Those that have not arrived by the horizon. They pay for the rest of their way at free flow.
        mass_error: The share of the trips that neither arrived nor remain.
        potential_error: The residual in units of cost.
        density: Each group's density ρ on the road.
        waiting: Each group's vehicles per area that wait to set out, because there is no room on the road.
        potential: Each group's cost φ to its centre, once on the road. It is ∞ on closed cells and where there is no
            way.
        departures: The vehicles that set out or begin to wait, per unit of time.
        arrivals: The vehicles of each group that leave by its exits, per unit of time.
        exit_flow: The same for each exit, in the order of `problem.exit_groups`.
        problem: The problem that was solved.
        mean_cost: The mean cost of a trip in each group, or 0 if it has none.
        grid_change: The relative change of the objective from the grid of twice the spacing, if the solver started from
            that, and otherwise None.
    """

    total_cost: Float[Array, ""]
    trips: Float[Array, ""]
    remaining_vehicles: Float[Array, ""]
    mass_error: Float[Array, ""]
    potential_error: Float[Array, ""]
    density: Float[Array, "time group nx ny"]
    waiting: Float[Array, "time group nx ny"]
    potential: Float[Array, "time group nx ny"]
    departures: Float[Array, "step group"]
    arrivals: Float[Array, "step group"]
    exit_flow: Float[Array, "step exit"]
    problem: Problem
    mean_cost: Float[Array, " group"]
    grid_change: Float[Array, ""] | None
    _law: dict[str, Any] | None = None

    @property
    def clearance_time(self) -> Float[Array, ""]:
        """The time by which 99% of all trips have arrived, or NaN if that is after the horizon."""
        arriving = self.arrivals.sum(axis=1) * self.problem.time_step
        missing = _CLEARED_SHARE * self.trips - jnp.cumsum(arriving)
        step = (missing <= 0).argmax()
        steps = step.astype(missing.dtype) + 1 + safe_divide(missing[step], arriving[step])
        return jnp.where(missing[step] <= 0, steps * self.problem.time_step, jnp.nan)

    @property
    def total_travel_time(self) -> Float[Array, ""]:
        """The time that all vehicles spend on the road or wait to set out, up to the horizon."""
        leaving = (self.arrivals - self.departures).sum(axis=1) * self.problem.time_step
        present = self.remaining_vehicles + lax.cumsum(leaving, reverse=True)
        return pairwise_sum(present) * self.problem.time_step

    def velocity(self) -> Float[Array, "time group 2 nx ny"]:
        """Return the mean velocity of each group's vehicles in each cell, along x and y.

        Times the density, it is the flow that the scheme carries. In an empty cell it is the velocity at free flow.
        """
        return with_finite_cotangents(velocities(*kernel_arguments(self)))

    def trajectories(self, points: ArrayLike, departure: ArrayLike = 0.0, group: int = 0) -> Trajectories:
        """Follow vehicles of a group that set out from `points` (x, y), at one time or each at its own.

        The result can be differentiated with respect to the problem, the points and the departures.
        """
        problem = self.problem
        dtype = self.density.dtype
        points = jnp.asarray(points, dtype)
        groups = len(layout_of(problem).domain.centres)
        if points.ndim != 2 or points.shape[1] != 2 or jnp.shape(departure) not in ((), points.shape[:1]):
            raise InputError(
                f"the points have the shape {points.shape}. Give a list of (x, y), and one departure or one each."
            )
        if not 0 <= group < groups:
            raise InputError(f"there is no group {group}. Give an index from 0 to {groups - 1}.")
        corner, horizon = (np.asarray(values, dtype) for values in (problem.grid.corner, problem.times[-1]))
        trips = group, points, jnp.asarray(departure, dtype)
        return with_finite_cotangents(_trajectories(*kernel_arguments(self), corner, horizon, *trips))


@jax.jit
def _trajectories(
    discrete: DiscreteProblem,
    fields: SolutionFields,
    corner: Array,
    horizon: Array,
    group: Array,
    points: Array,
    departure: Array,
) -> Trajectories:
    """Return `follow_vehicles` in the user's units."""
    spacing, time_step = discrete.level.spacing, discrete.level.time_step
    first_step = jnp.broadcast_to(departure, len(points)) / time_step
    places, arrival, cost = follow_vehicles(discrete, fields, group, (points.T - corner[:, None]) / spacing, first_step)
    return Trajectories(
        time=jnp.linspace(0, horizon, len(places), dtype=horizon.dtype),
        position=(corner[None, :, None] + spacing * places).transpose(2, 0, 1),
        arrival=time_step * arrival,
        cost=discrete.cost_unit * cost,
    )


def make_solution(problem: Problem, hierarchy: Hierarchy, result: Result, run: Run, **outcome: Any) -> Solution:
    """Return the solution in the user's units."""
    discrete = hierarchy.finest
    evaluation = result.evaluation
    # These are two kernels, since as one they would hold the temporary arrays of both.
    errors = jax.block_until_ready(error_fields(discrete, evaluation, result.coarse_objective))
    fields = differentiable_fields(discrete, evaluation.potential, evaluation.traffic, evaluation.totals)
    return Solution(problem=problem, **errors, **fields, **outcome)


def complete(solution: Solution, checked: Problem, _: Run) -> Solution:
    """Return the solution with G and π as they were traced, so that its velocities never see a later change of them.

    A derivative with respect to a demand of 0 is made NaN here if it would lack the terms of some empty cells.
    """
    counts = {name: getattr(solution, name) for name in ("density", "waiting", "departures", "arrivals", "exit_flow")}
    if is_traced(checked):
        counts = with_finite_cotangents(counts, zero_sources(checked, layout_of(checked).finest))
    law = {name: getattr(checked, name) for name in ("congestion", "discomfort", "parameters")}
    return replace(solution, _law=law, **counts)


@jax.jit
def differentiable_fields(
    discrete: DiscreteProblem, potential: Snapshots, traffic: Traffic, totals: StepTotals
) -> dict[str, Array]:
    """Return those fields of a solution that have derivatives, by name and in the user's units."""
    vehicles = discrete.vehicle_unit
    groups = len(discrete.initial_density)
    cost = total_cost(discrete, traffic, totals) * discrete.cost_unit * vehicles
    flow_unit = vehicles / discrete.level.time_step
    exit_flow = totals.arrived.reshape(-1, len(discrete.level.exit_groups)) * flow_unit
    whole = {
        "objective": cost,
        "total_cost": cost,
        "mean_cost": mean_costs(discrete, traffic, totals) * discrete.cost_unit,
        "trips": total_trips(discrete) * vehicles,
        "remaining_vehicles": remaining(traffic).sum() * vehicles,
        "departures": departures(discrete).reshape(-1, groups) * flow_unit,
        "arrivals": sum_by_group(exit_flow, discrete.level.exit_groups, 1),
        "exit_flow": exit_flow,
    }

    # Moving the strips into the solution's shards may gather what is moved, so that is one snapshot at a time.
    def in_users_units(snapshot: tuple[Field, ...]) -> dict[str, Array]:
        density, waiting, potential = map(discrete.grid.unflatten, discrete.hardware.replicate(snapshot))
        potential = jnp.where(discrete.level.reachable, potential * discrete.cost_unit, jnp.inf)
        unit = discrete.density_unit
        fields = {"density": density * unit, "waiting": waiting * unit, "potential": potential}
        return jax.tree.map(distribute, fields)

    def distribute(array: Array) -> Array:
        return discrete.hardware.distribute(array, axes=(-2, -1, -3))

    return discrete.hardware.replicate(whole) | jax.tree.map(distribute, lax.map(in_users_units, (*traffic, potential)))


def kernel_arguments(solution: Solution) -> tuple[DiscreteProblem, SolutionFields]:
    """Return a solution's discrete problem as the kernels hold it on one device, and its fields."""
    problem = replace(without_layout(solution.problem), **solution._law or {})
    discrete = _discretise_on_one_device(problem, layout_of(solution.problem).finest)
    hardware = Hardware.holding(solution.density)
    return discrete, SolutionFields(solution.density, solution.waiting, solution.potential, hardware)


@jax.jit
def error_fields(discrete: DiscreteProblem, evaluation: Evaluation, coarse_objective: Array | None) -> dict[str, Any]:
    """Return the fields of a solution that measure its errors, by name."""
    trips = total_trips(discrete)
    lost = trips - pairwise_sum(evaluation.totals.arrived) - remaining(evaluation.traffic).sum()
    objective = cost_by_potential(discrete, evaluation.least_cost, evaluation.traffic.waiting[1:])
    errors = {
        "grid_change": None if coarse_objective is None else grid_change(objective, coarse_objective),
        "gap": relative_gap(discrete, evaluation),
        "mass_error": safe_divide(jnp.abs(lost), trips),
        "potential_error": evaluation.error * discrete.cost_unit,
    }
    return discrete.hardware.replicate(errors)


@jax.jit
def _discretise_on_one_device(problem: Problem, level: GridLevel) -> DiscreteProblem:
    return discretise(problem, level, level.is_open, Hardware())
