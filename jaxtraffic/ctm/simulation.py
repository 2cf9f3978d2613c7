"""The traffic at given shares or advice, and its cost, in the user's units. The adjoint differentiates both.

The *advice* is the paper's control u of (10): the paths' shares among the vehicles that follow it. The kernels hold it
as [step, path, trip], and the user sees it as [step, trip, path].
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.fields import check_fields
from jaxtraffic.core.record import Record
from jaxtraffic.ctm.discretisation import DiscreteProblem, discretise, origin_buffers, scheme_inputs
from jaxtraffic.ctm.memory import require_memory_for_simulation
from jaxtraffic.ctm.problem import Problem, Traffic, has_own_cost
from jaxtraffic.ctm.scheme.adjoint import trajectory_of
from jaxtraffic.ctm.scheme.limits import reaches
from jaxtraffic.ctm.scheme.step import run_steps, sum_at_origins
from jaxtraffic.ctm.validation import is_valid, require_valid
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.pytrees import is_traced, outside_traces_unless, without_derivatives
from jaxtraffic.numerics.tangents import nan_unless, with_finite_cotangents

Advice = Float[Array, "step path trip"]


def simulate(problem: Problem, shares: ArrayLike | None = None) -> Traffic:
    """Run the cell transmission model. This works under `jit` and `vmap`, and has derivatives in both modes.

    Args:
        problem: From `Problem.build`.
        shares: The paths' shares among all vehicles, [step, trip, path], by default `problem.shares`. They need not add
            up to 1, so that one can be varied alone.

    Raises:
        InputError: For a number that is out of its range. Under `jit` or `vmap` the result is NaN instead.
    """
    return _simulate(_discretise_with(problem, shares))


def plain_simulate(problem: Problem, shares: ArrayLike | None = None) -> Traffic:
    """Return the same traffic as `simulate`, with no derivative rule: `jax.grad` passes through every step."""
    return _simulate(_discretise_with(problem, shares), is_plain=True)


def objective(problem: Problem, shares: ArrayLike | None = None) -> Float[Array, ""]:
    """Return the cost of `simulate(problem, shares)`, which is by default the total travel time."""
    return _objective(_discretise_with(problem, shares))


def traffic_of(discrete: DiscreteProblem, entering: Float[Array, "step path trip"], is_plain: bool = False) -> Traffic:
    """Return the traffic for the given departures. A plain run is differentiated by JAX, not by the adjoint."""
    cells = discrete.cells
    topology = cells.topology
    buffers = origin_buffers(discrete)
    inputs = scheme_inputs(discrete, entering)
    trajectory = run_steps(buffers, inputs, is_plain=True)[0] if is_plain else trajectory_of(buffers, inputs)
    segments, length = cells.segments
    vehicles, rates, background, queue = jax.tree.map(
        lambda rows: rows.reshape(segments * length, *rows.shape[2:])[: cells.steps + 1], trajectory
    )
    turning = vehicles.turn * rates.turn
    outflow = (vehicles.cell * rates.cell).at[:, topology.last_cell].add(turning[..., : topology.links].sum(axis=1))
    return Traffic(
        time=discrete.time_step * jnp.arange(cells.steps + 1, dtype=discrete.dtype),
        vehicles=vehicles.cell,
        background=jnp.zeros_like(vehicles.cell) if background is None else background,
        outflow=outflow / discrete.time_step,
        queue=queue,
        departures=sum_at_origins(topology, turning) / discrete.time_step,
    )


def total_travel_time(discrete: DiscreteProblem, traffic: Traffic) -> Float[Array, ""]:
    """Return the total travel time, which is J of (17) times the time step."""
    return discrete.time_step * (traffic.vehicles[:-1].sum() + traffic.queue[:-1].sum())


def cost_of(discrete: DiscreteProblem, traffic: Traffic) -> Float[Array, ""]:
    """Return the problem's running cost of the traffic, summed over the time, plus its terminal cost."""
    problem = discrete.problem

    def call(cost: Any, traffic: Traffic) -> Array:
        value = jnp.asarray(cost(traffic, problem.parameters), discrete.dtype)
        if value.shape:
            raise InputError(f"a cost has the shape {value.shape}. Return one number: the sum, perhaps.")
        return value

    if problem.running_cost is None:
        total = total_travel_time(discrete, traffic)
    else:
        steps = jax.tree.map(lambda rows: rows[:-1], traffic)
        total = discrete.time_step * jax.vmap(lambda now: call(problem.running_cost, now))(steps).sum()
    if problem.terminal_cost is None:
        return total
    return total + call(problem.terminal_cost, jax.tree.map(lambda rows: rows[-1], traffic))


def guard_empty_places(discrete: DiscreteProblem, traffic: Traffic) -> Traffic:
    """Return the traffic. In reverse mode, a cotangent that is not finite is dropped where the traffic is 0.

    Only an input at the edge of its range could bring vehicles there: one that is 0, or a speed at which they pass a
    cell in a single step. The derivative with respect to those is then NaN, since it would lack the dropped terms.
    """
    problem = discrete.problem
    has_splits = discrete.has_splits()
    links = len(problem.speed)
    may_fill = [
        (problem.demand, problem.demand == 0),
        (problem.shares, (problem.shares == 0) & discrete.cells.is_path[None] & (problem.demand > 0)[..., None]),
        (problem.background, (problem.background == 0) & has_splits[None, links:-1]),
        (problem.initial_density, (problem.initial_density == 0) & has_splits[:links]),
        *((values, values == 0) for values in (problem.splits, problem.capacity, problem.origin_capacity)),
        (problem.speed, reaches(problem.speed, discrete.top_speed)),
    ]
    return with_finite_cotangents(traffic, may_fill)


def _discretise_with(problem: Problem, shares: Any) -> DiscreteProblem:
    require_memory_for_simulation(problem, with_adjoint=is_traced((problem, shares)))
    problem = check_fields(problem if shares is None else replace(problem, shares=shares))
    if not is_traced(constant := without_derivatives(problem)):
        with outside_traces_unless(constant):
            require_valid(constant, any_sum=True)
    return discretise(problem)


@jax.jit(static_argnames="is_plain")
def _simulate(discrete: DiscreteProblem, is_plain: bool = False) -> Traffic:
    traffic = nan_unless(is_valid(discrete, any_sum=True), traffic_of(discrete, _own_departures(discrete), is_plain))
    return traffic if is_plain else guard_empty_places(discrete, traffic)


@jax.jit
def _objective(discrete: DiscreteProblem) -> Float[Array, ""]:
    traffic = traffic_of(discrete, _own_departures(discrete))
    if has_own_cost(discrete.problem):
        traffic = guard_empty_places(discrete, traffic)
    return nan_unless(is_valid(discrete, any_sum=True), cost_of(discrete, traffic))


def _own_departures(discrete: DiscreteProblem) -> Float[Array, "step path trip"]:
    """Return the vehicles that set out on each path in each step, by the problem's own shares."""
    return _entering(discrete, jnp.swapaxes(discrete.problem.shares * discrete.cells.is_path[None], 1, 2))


class Evaluation(NamedTuple):
    """The outcome of one piece of advice. The attributes are described in `Solution`."""

    objective: Float[Array, ""]
    total_travel_time: Float[Array, ""]
    remaining_vehicles: Float[Array, ""]
    shares: Float[Array, "step trip path"]
    marginal_cost: Float[Array, "step trip path"]
    traffic: Traffic


class Result(NamedTuple):
    """What a method returns.

    Attributes:
        problem: The problem with any new paths that were tried last. The advice and its evaluation are for these.
        advice: The best that it found.
        initial: The evaluation without advice.
        final: The evaluation with it.
        curve: The objective for each of several controlled shares, if that was asked for.
        record: The progress.
        is_advised: Whether the method has chosen the advice, and not kept the problem's own shares.
    """

    problem: Problem
    advice: Advice
    initial: Evaluation
    final: Evaluation
    curve: dict[str, Array] | None
    record: Record
    is_advised: bool = True


def unadvised_shares(discrete: DiscreteProblem) -> Advice:
    """Return the shares without advice, in the kernels' order of axes."""
    return jnp.swapaxes(discrete.problem.shares, 1, 2)


def overall_shares(discrete: DiscreteProblem, advice: Advice) -> Advice:
    """Return the paths' shares among all vehicles, those that follow the advice and those that do not."""
    controlled = discrete.problem.controlled_share[None, None]
    return controlled * advice + (1 - controlled) * unadvised_shares(discrete)


def cost_of_advice(discrete: DiscreteProblem, advice: Advice) -> Float[Array, ""]:
    """Return the objective J(x(u)) of the optimisation problem (18)."""
    return cost_of(discrete, traffic_of(discrete, departures(discrete, advice)))


def departures(discrete: DiscreteProblem, advice: Advice) -> Float[Array, "step path trip"]:
    """Return the vehicles that set out on each path in each step."""
    return _entering(discrete, overall_shares(discrete, advice))


@jax.jit
def evaluate(discrete: DiscreteProblem, advice: Advice) -> Evaluation:
    """Simulate the traffic under a piece of advice, and find each path's marginal cost by the adjoint."""
    shares = overall_shares(discrete, advice)

    def run(entering: Array) -> tuple[Array, dict[str, Any]]:
        outcome = _outcome(discrete, shares, entering)
        return outcome["objective"], outcome

    marginal, outcome = jax.grad(run, has_aux=True)(_entering(discrete, shares))
    marginal = jnp.where(discrete.cells.is_path[None], jnp.swapaxes(marginal, 1, 2), jnp.nan)
    return Evaluation(marginal_cost=marginal, **outcome)


def outcome_of(discrete: DiscreteProblem, advice: Advice) -> dict[str, Any]:
    """Return the attributes of `evaluate`'s result by name, but for the marginal cost."""
    shares = overall_shares(discrete, advice)
    return _outcome(discrete, shares, _entering(discrete, shares))


def _outcome(discrete: DiscreteProblem, shares: Advice, entering: Array) -> dict[str, Any]:
    traffic = traffic_of(discrete, entering)
    return {
        "objective": cost_of(discrete, traffic),
        "total_travel_time": total_travel_time(discrete, traffic),
        "remaining_vehicles": traffic.vehicles[-1].sum() + traffic.queue[-1].sum(),
        "shares": jnp.swapaxes(shares, 1, 2),
        "traffic": traffic,
    }


def _entering(discrete: DiscreteProblem, shares: Advice) -> Float[Array, "step path trip"]:
    return shares * (discrete.time_step * discrete.problem.demand)[:, None]
