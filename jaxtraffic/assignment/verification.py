"""The checks of `jaxtraffic check`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraffic.assignment import checks
from jaxtraffic.assignment.frank_wolfe import all_or_nothing
from jaxtraffic.assignment.loading import hessian_product, load
from jaxtraffic.assignment.market import Market, market_of, survey
from jaxtraffic.assignment.plain import plain_od_cost
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.assignment.solver import solve
from jaxtraffic.assignment.stochastic import sharpest
from jaxtraffic.assignment.trees import shortest_trees
from jaxtraffic.checking.generic import random_factors, scaled
from jaxtraffic.checking.gradients import check_gradient
from jaxtraffic.checking.report import GradientReport
from jaxtraffic.numerics.hardware import Hardware

# The plain solver is given the trips to so many destinations, and the first of these numbers of sweeps that settles it.
_DESTINATIONS, _SWEEPS = 8, (300, 3000, 30_000)
# As a share of a typical link's cost.
_TOLL = 0.02


def verify(problem: Problem, random: np.random.Generator) -> Iterator[tuple[str, GradientReport]]:
    toll = _TOLL * survey(problem, None).costs.typical * random.uniform(0.5, 1, problem.fixed_cost.shape)
    given = {"demand": problem.demand, "parameters": problem.parameters, "fixed_cost": problem.fixed_cost + toll}
    factors = random_factors(given, random)

    def solved(factors: dict[str, Any]) -> dict[str, Array]:
        found = solve(replace(problem, **scaled(given, factors)), tolerance=1e-13)
        return {name: getattr(found, name) for name in ("objective", "total_cost", "cost", "od_cost")}

    cost = solved(factors)["cost"]
    cost = jnp.where(cost < jnp.inf, cost, 0)
    yield from _loading(_to_a_few_destinations(problem, random), scaled(cost, random_factors(cost, random, 1.02)))
    yield "the equilibrium, by the demand, the links' columns and tolls", check_gradient(solved, factors, step=1e-4)


def _to_a_few_destinations(problem: Problem, random: np.random.Generator) -> Problem:
    has_trips = problem._layout.is_routed & (np.asarray(problem.demand) > 0)
    kept = has_trips & np.isin(
        problem.destinations, random.permutation(np.unique(problem.destinations[has_trips]))[:_DESTINATIONS]
    )
    trips = problem.origins[kept], problem.destinations[kept], np.asarray(problem.demand)[kept]
    few = Problem.build(problem.network, *trips, cost=problem.cost, parameters=problem.parameters)
    return checks.with_checked_shapes(replace(few, choice=problem.choice, fixed_cost=problem.fixed_cost))


def _loading(problem: Problem, cost: Array) -> Iterator[tuple[str, GradientReport]]:
    market = market_of(problem, survey(problem, None), Hardware())
    sweeps = next((count for count in _SWEEPS if np.isfinite(plain_od_cost(problem, cost, count)).all()), _SWEEPS[-1])

    def plain(cost: Array) -> Array:
        return problem.demand @ plain_od_cost(problem, cost, sweeps)

    report = check_gradient(
        lambda cost: _loaded(market, cost)[0],
        cost,
        lambda cost, _: _loaded(market, cost)[1],
        reference=plain,
        step=1e-6,
    )
    yield "the loading, as the gradient of the trips' costs", report
    if problem.choice is not None:
        report = check_gradient(
            lambda cost: _loaded(market, cost)[1],
            cost,
            lambda cost, change: _response(market, cost, change),
            reference=jax.grad(plain),
            step=1e-5,
        )
        yield "the Hessian product, as the loading's derivative", report


@jax.jit
def _loaded(market: Market, cost: Array) -> tuple[Array, Array]:
    """Σ g τ, and the flows."""
    if market.choice is None:
        trees = shortest_trees(market, cost)
        return market.demand.volume @ trees.od_cost, all_or_nothing(market, trees, by_destination=False).total
    loading, _ = load(market, cost, sharpest(market), is_rough=False)
    return market.demand.volume @ loading.od_cost, loading.flow


@jax.jit
def _response(market: Market, cost: Array, change: Array) -> Array:
    return -hessian_product(market, *load(market, cost, sharpest(market), is_rough=False), change)
