"""The reactive model (71) of Du et al., in which drivers choose as though the present traffic would last.

There is no fixed point. The conservation law is marched once, and before each step the static Hamilton–Jacobi equation
is solved for the present density. An *iteration* here is the interval from one snapshot to the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.core.loop import iterate
from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.core.stopping import StoppingCriteria
from jaxtraffic.numerics.indexing import tree_get, tree_set
from jaxtraffic.pdue.discretisation import Hierarchy
from jaxtraffic.pdue.evaluation import Evaluation, Result, total_cost
from jaxtraffic.pdue.scheme.conservation_law import StepTotals, Traffic, follow_slopes, set_out
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots
from jaxtraffic.pdue.scheme.hamilton_jacobi import (
    SteadyState,
    differentiable_steady_potential,
    solve_hamilton_jacobi,
    steady_potential,
)
from jaxtraffic.pdue.scheme.interface import scheme_of

# This takes the discrete problem, a density, a potential to start from and the tolerance.
SteadySolver = Callable[[DiscreteProblem, Field, Field, Array], SteadyState]


class State(NamedTuple):
    """The fields and the totals as far as the march has come, the largest residual so far, and the record."""

    traffic: Traffic
    potential: Snapshots
    totals: StepTotals
    residual: Float[Array, ""]
    record: Record


def reactive_interval(
    solve: SteadySolver, discrete: DiscreteProblem, tolerance: Array, fields: tuple[Traffic, Field], profile: Array
) -> tuple[tuple[Traffic, Field], tuple[StepTotals, Array]]:
    """Advance the traffic and its instantaneous potential through an interval of (71).

    The problem is that `during` the interval. Also returns the totals and the potential's residual in each step.
    """

    def step(
        fields: tuple[Traffic, Field], item: tuple[Array, Array]
    ) -> tuple[tuple[Traffic, Field], tuple[StepTotals, Array]]:
        traffic, potential = fields
        number, demand_factor = item
        slopes = scheme_of(discrete).slopes(discrete, potential)
        moved, _, totals = follow_slopes(discrete.at(number / len(profile)), traffic, slopes)
        traffic = set_out(discrete, moved, demand_factor)
        potential, residual = solve(discrete.at((number + 1) / len(profile)), traffic.density, potential, tolerance)
        return (traffic, potential), (totals, residual)

    return lax.scan(step, fields, (jnp.arange(len(profile), dtype=discrete.dtype), profile))


def differentiable_march(discrete: DiscreteProblem, tolerance: Array) -> tuple[Snapshots, Traffic, StepTotals]:
    """Return the potential, the traffic and the totals of the whole march, in a form that JAX can differentiate."""
    solve = differentiable_steady_potential

    # A derivative runs each interval again, and so stores no more than the snapshots.
    @jax.checkpoint
    def interval(fields: tuple[Traffic, Field], item: tuple[Array, Array]) -> tuple[tuple[Traffic, Field], tuple]:
        number, profile = item
        fields, (totals, _) = reactive_interval(solve, discrete.during(number), tolerance, fields, profile)
        return fields, (*fields, totals)

    intervals = jnp.arange(len(discrete.level.profile)), discrete.level.profile
    first, _ = solve(discrete.at_snapshot(0), discrete.initial_density, discrete.terminal_potential, tolerance)
    later, potential, totals = lax.scan(interval, (Traffic.initial(discrete), first), intervals)[1]
    return jnp.concatenate([first[None], potential]), later.with_initial(discrete), totals


@jax.jit
def init(discrete: DiscreteProblem, tolerance: Array, is_valid: Array) -> State:
    """Return the state at time 0."""
    profile = discrete.level.profile
    potential, residual = steady_potential(
        discrete.at_snapshot(0), discrete.initial_density, discrete.terminal_potential, tolerance
    )
    padding = (0, len(profile)), (0, 0), (0, 0)
    fields = jax.tree.map(lambda field: jnp.pad(field[None], padding), (Traffic.initial(discrete), potential))
    traffic, potential = discrete.grid.shard(fields)
    record = Record.init(["objective", "residual"], discrete.dtype, is_valid)
    return State(traffic, potential, StepTotals.zeros(discrete, profile.shape[:2]), residual, record)


@jax.jit
def step(data: tuple[DiscreteProblem, Array], state: State) -> State:
    """March on to the next snapshot. `data` is the problem and the tolerance of the static equation."""
    discrete, tolerance = data
    profile = discrete.level.profile
    done = state.record.iterations
    stored = state.traffic, state.potential
    fields, (totals, residuals) = reactive_interval(
        steady_potential, discrete.during(done), tolerance, tree_get(stored, done), profile[done]
    )
    totals = tree_set(state.totals, totals, done)
    cost = totals.cost.sum() * (discrete.cost_unit * discrete.vehicle_unit)
    to_go = (len(profile) - 1 - done).astype(discrete.dtype) / len(profile)
    record = state.record.append(1, to_go, objective=cost, residual=residuals.max())
    record = record.stop_if(~jnp.isfinite(fields[1]).all(), Status.INVALID)
    traffic, potential = tree_set(stored, fields, done + 1)
    return State(traffic, potential, totals, jnp.maximum(state.residual, residuals.max()), record)


def run(hierarchy: Hierarchy, settings: Run) -> Result:
    """March through the whole horizon, on the problem's own grid."""
    discrete = hierarchy.finest
    tolerance = jnp.asarray(settings.stopping.tolerance)
    intervals = len(discrete.level.profile)
    at_horizon = StoppingCriteria.of(np.asarray(0.5 / intervals, discrete.dtype), intervals)
    monitor = settings.monitor.stage("reactive")._replace(criterion="share of the horizon to go")
    state = init(discrete, tolerance, hierarchy.is_valid)
    state = iterate(step, (discrete, tolerance), state, at_horizon, monitor, donate=True)
    least_cost, cost, error, record = _conclude(discrete, state)
    evaluation = Evaluation(state.potential, state.traffic, least_cost, state.totals, cost, error, state.residual)
    return Result(evaluation, None, record)


@jax.jit
def _conclude(discrete: DiscreteProblem, state: State) -> tuple[Snapshots, Array, Array, Record]:
    """Return the least cost with foresight, the cost of all trips, the residual as a cost, and the last record."""
    cost = total_cost(discrete, state.traffic, state.totals)
    record = state.record.replace_last(state.residual, objective=cost * (discrete.cost_unit * discrete.vehicle_unit))
    record = record.stop_if(jnp.array(True), Status.STALLED)  # A resumed march may have had a looser tolerance.
    return solve_hamilton_jacobi(discrete, state.traffic.density), cost, state.residual * state.potential.max(), record


REACTIVE = Method("reactive", run, max_iterations=1, criterion="residual").alias("auto")
