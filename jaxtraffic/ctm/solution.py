"""The best advice that was found, and what it saves."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.method import Run
from jaxtraffic.core.outcome import Outcome
from jaxtraffic.ctm.bounds import best_lower_bound, relative_gap
from jaxtraffic.ctm.discretisation import Options, discretise
from jaxtraffic.ctm.new_paths import by_new_paths, move_shares, used_paths, with_paths
from jaxtraffic.ctm.problem import Problem, Traffic
from jaxtraffic.ctm.simulation import Result
from jaxtraffic.network.alternatives import Path
from jaxtraffic.numerics.pytrees import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Outcome):
    """The best advice that was found. The true optimum lies between `lower_bound` and `objective`.

    The problem is not convex, so `converged` means that the descent has settled, and not that `gap`, the relative
    difference of those two, is small. The criterion is the relative `improvement` over the last 20 iterations.

    Attributes:
        initial_objective: The objective without advice.
        lower_bound: No advice on these paths has a lower objective. It is None for a cost of your own.
        bound: Where it comes from: "lp", "free-flow" or "none".
        total_cost: The same as `objective`.
        total_travel_time: The time that all vehicles spend in the network and in its buffers, up to the horizon.
        remaining_vehicles: Those that have not left by then.
        advice: The paths' shares among the vehicles that follow it.
        shares: The paths' shares among all vehicles.
        marginal_cost: What one more vehicle on a path, in that step, would add to the objective; NaN for padding.
        traffic: The traffic with the advice.
        initial_traffic: The traffic without it.
        curve: If it was asked for, the columns "controlled_share", "objective" and "converged".
        problem: The problem that was solved, with any new paths that the advice takes after each trip's own.
    """

    initial_objective: Float[Array, ""]
    lower_bound: Float[Array, ""] | None
    bound: str = field(metadata=STATIC)
    total_cost: Float[Array, ""]
    total_travel_time: Float[Array, ""]
    remaining_vehicles: Float[Array, ""]
    advice: Float[Array, "step trip path"]
    shares: Float[Array, "step trip path"]
    marginal_cost: Float[Array, "step trip path"]
    traffic: Traffic
    initial_traffic: Traffic
    curve: dict[str, Array] | None
    problem: Problem
    # The driver sets `problem` to the one that was given. `with_own_problem` then gives it these paths.
    _paths: tuple[tuple[Path, ...], ...] | None = field(default=None, metadata=STATIC)


def make_solution(problem: Problem, _: Problem, result: Result, run: Run[Options], **outcome: Any) -> Solution:
    """Return the solution, with its lower bound. New paths that the advice does not take are left out."""
    objective = result.final.objective
    bound, lower_bound = best_lower_bound(result.problem, discretise(result.problem), run.options.bound)
    solution = Solution(
        gap=None if lower_bound is None else relative_gap(objective, lower_bound),
        initial_objective=result.initial.objective,
        lower_bound=lower_bound,
        bound=bound,
        total_cost=objective,
        advice=jnp.swapaxes(result.advice, 1, 2),
        initial_traffic=result.initial.traffic,
        curve=result.curve,
        problem=result.problem,
        **result.final._asdict(),
        **outcome,
    )
    own, tried = layout_of(problem).paths, layout_of(result.problem).paths
    if tried == own:
        return solution
    paths = used_paths(result.problem, solution.shares, own)
    return replace(
        solution,
        advice=move_shares(solution.advice, tried, paths),
        shares=move_shares(solution.shares, tried, paths),
        marginal_cost=by_new_paths(solution.marginal_cost, tried, paths, jnp.nan),
        _paths=tuple(map(tuple, paths)),
    )


def with_own_problem(solution: Solution) -> Solution:
    """Return the solution whose problem has the paths that its advice is for."""
    if solution._paths is None:
        return solution
    return replace(solution, problem=with_paths(solution.problem, list(map(list, solution._paths))), _paths=None)
