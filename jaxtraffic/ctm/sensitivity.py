"""The derivative rule of `solve`. The traffic at given advice is differentiated by the adjoint in `scheme`.

By the envelope theorem, the derivative of the least objective is that of J at a fixed advice u*, since J is stationary
there. But u* usually fills some road exactly, and so lies on a kink of J. The theorem then holds for that mean of the
gradients on all sides of the kink whose part by the advice vanishes. Short steps of descent from u* cross the kinks to
and fro and get nowhere, so the mean of the gradients along them is that one. The gradient at u* alone can be far off.

The advice itself has no derivative, and nor has the traffic that follows it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtraffic.core.fields import without_layout
from jaxtraffic.core.implicit import DerivativeRule
from jaxtraffic.ctm.bounds import free_flow_bound, relative_gap
from jaxtraffic.ctm.discretisation import DiscreteProblem, discretise
from jaxtraffic.ctm.layout import CellNetwork
from jaxtraffic.ctm.methods.projected_gradient import project_advice
from jaxtraffic.ctm.problem import Problem, has_own_cost
from jaxtraffic.ctm.simulation import Advice, Result, cost_of, departures, outcome_of, traffic_of, unadvised_shares
from jaxtraffic.ctm.solution import Solution
from jaxtraffic.numerics.arrays import pad_to, safe_divide
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.pytrees import Tree
from jaxtraffic.numerics.tangents import directional_derivative, nan_unless, restrict_to_varying

# The mean gradient is taken over this many steps. In each, a share moves by this times the relative excess of its
# path's marginal cost. Ten times longer steps would reach other kinks.
_STEPS = 128
_STEP = 2e-3

_WITHOUT_ADVICE = ("initial_objective", "initial_traffic", "lower_bound")
_OBJECTIVE = ("objective", "total_cost", "gap")
_WITH_ADVICE = ("advice", "shares", "traffic", "remaining_vehicles", "total_travel_time", "curve")
_NO_MARGINAL_COST = {
    "marginal_cost": (
        "`marginal_cost` cannot be differentiated. It is the gradient of `ctm.objective` by the shares, over the "
        "vehicles that set out, so take a second derivative of `ctm.objective`."
    )
}
_NO_ADVICE = (
    "the advice that `ctm.solve` finds cannot be differentiated, and nor can `{}`, which depends on it. Differentiate "
    "the solution's `objective`, or `ctm.simulate` at shares that you hold fixed with `jax.lax.stop_gradient`."
)
_NO_SECOND_DERIVATIVE = (
    "the objective that `ctm.solve` reaches cannot be differentiated twice, since the advice has no derivative. Take "
    "finite differences of its gradient, or a second derivative of `ctm.objective` at fixed shares."
)


def linearise(solution: Solution, problem: Problem, result: Result) -> DerivativeRule:
    """Return the rule that takes a tangent of the problem to those of the solution's fields."""
    point = discretise(result.problem).cells, jnp.asarray(solution.converged)
    problem = without_layout(problem)
    fields: tuple[str, ...] = _OBJECTIVE
    if not has_own_cost(problem):
        fields = (*fields, "total_travel_time")
    is_advised = result.is_advised
    undefined = {name: _NO_ADVICE.format(name) for name in _WITH_ADVICE if is_advised and name not in fields}
    return DerivativeRule(
        tangents=Partial(_optimum_tangents, *point, result.advice, solution.objective, problem),
        fields=fields if is_advised else (),
        refusal=_NO_SECOND_DERIVATIVE,
        envelope=lambda problem, _: Partial(_unadvised_tangents, *point, problem),
        envelope_fields=_WITHOUT_ADVICE if is_advised else (*_WITHOUT_ADVICE, *_OBJECTIVE, *_WITH_ADVICE),
        undefined=undefined | _NO_MARGINAL_COST,
    )


@jax.jit
def _optimum_tangents(
    cells: CellNetwork, converged: Array, advice: Advice, objective: Array, problem: Problem, tangent: Any
) -> dict[str, Array]:
    """Return the tangents of the least objective, under each of its names, and of its gap."""
    with_values, values, tangents = restrict_to_varying(partial(_on_cells, cells), problem, tangent)

    def cost(arguments: tuple[list[Array], Advice], advice: Advice) -> Array:
        values, more_vehicles = arguments
        discrete = with_values(values)
        return cost_of(discrete, traffic_of(discrete, departures(discrete, advice) + more_vehicles))

    def advised_vehicles(values: list[Array]) -> Array:
        discrete = with_values(values)
        return discrete.time_step * discrete.problem.demand * discrete.problem.controlled_share[None]

    gradient, marginal_cost = _mean_gradient(cost, (values, jnp.zeros_like(advice)), advice)
    d_objective: Any = sum(
        (slope * leaf).sum().astype(objective.dtype) for slope, leaf in zip(gradient, tangents, strict=True)
    )
    # Where nobody follows the advice it is arbitrary. The first who did would be sent on the path that costs least.
    vehicles, d_vehicles = jax.jvp(advised_vehicles, (values,), (tangents,))
    least = jnp.where(cells.is_path.T[None], marginal_cost, jnp.inf).min(axis=1)
    d_objective += (jnp.where(vehicles == 0, least - (advice * marginal_cost).sum(axis=1), 0) * d_vehicles).sum()

    def gap(objective: Array, values: list[Array]) -> Array:
        return relative_gap(objective, free_flow_bound(with_values(values)))

    _, d_gap = jax.jvp(gap, (objective, values), (d_objective, tangents))
    return nan_unless(
        converged, dict.fromkeys(["objective", "total_cost", "total_travel_time"], d_objective) | {"gap": d_gap}
    )


def _on_cells(cells: CellNetwork, problem: Problem) -> DiscreteProblem:
    """Return the discrete problem on cells that may have new paths after each trip's own."""
    return DiscreteProblem(replace(problem, shares=pad_to(problem.shares, cells.is_path.shape[1], axis=2)), cells)


def _mean_gradient(cost: Callable[[Tree, Advice], Array], values: Tree, best: Advice) -> Tree:
    """Return the cost's mean gradient with respect to the values, along short descent steps from the best advice.

    A path that is not used stays so, since the cost may jump at its first vehicle.
    """
    is_used = best > 0
    largest = jnp.where(is_used, jnp.abs(jax.grad(cost, 1)(values, best)), 0).max(axis=1, keepdims=True)
    step_size = safe_divide(_STEP, largest)

    def step(state: tuple[Advice, Tree], weight: Array) -> tuple[Advice, Tree]:
        advice, mean = state
        by_values, by_advice = jax.grad(cost, (0, 1))(values, advice)
        mean = jax.tree.map(lambda total, term: total + weight.astype(total.dtype) * term, mean, by_values)
        return project_advice(advice - step_size * by_advice, is_used), mean

    # With a Hann window, the mean of an oscillation converges far faster than with equal weights.
    window = np.sin(np.pi * (np.arange(_STEPS) + 0.5) / _STEPS) ** 2
    return fold(step, (best, jax.tree.map(jnp.zeros_like, values)), jnp.asarray(window / window.sum(), best.dtype))[1]


@jax.jit
def _unadvised_tangents(cells: CellNetwork, converged: Array, problem: Problem, tangent: Any) -> dict[str, Any]:
    """Return the tangents of the fields if all keep to the problem's own shares. JAX can differentiate this too."""

    def fields(problem: Problem) -> dict[str, Any]:
        discrete = _on_cells(cells, problem)
        outcome = outcome_of(discrete, unadvised_shares(discrete))
        lower_bound = free_flow_bound(discrete)
        return outcome | {
            "total_cost": outcome["objective"],
            "initial_objective": outcome["objective"],
            "initial_traffic": outcome["traffic"],
            "advice": problem.shares,
            "lower_bound": lower_bound,
            "gap": relative_gap(outcome["objective"], lower_bound),
        }

    return nan_unless(converged, directional_derivative(fields, problem, tangent))
