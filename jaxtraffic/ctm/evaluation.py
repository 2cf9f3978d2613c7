"""The cost of a piece of advice, and all else that a solution tells of it.

The *advice* is the paper's control u of (10): the paths' shares among the vehicles that follow it. The kernels hold it
as [step, path, trip], and the user sees it as [step, trip, path].
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.core.record import Record
from jaxtraffic.ctm.discretisation import DiscreteProblem
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.simulation import cost_of, total_travel_time, traffic_of
from jaxtraffic.ctm.traffic import Traffic

Advice = Float[Array, "step path trip"]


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
