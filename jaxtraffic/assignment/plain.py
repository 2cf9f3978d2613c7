"""The paper's value iteration, with no elimination and no derivative rule."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.assignment import checks
from jaxtraffic.assignment.arrangement import Junctions
from jaxtraffic.assignment.choice import UNREACHABLE, Logit, at_nodes, may_be_deterministic
from jaxtraffic.assignment.market import Market, market_of, survey
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.assignment.stochastic import sharpest
from jaxtraffic.assignment.trees import by_trip
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.hardware import Hardware

_SETTLED_ROUNDINGS = 256


def plain_od_cost(problem: Problem, cost: ArrayLike, sweeps: int = 500) -> Float[Array, " trip"]:
    """Each trip's τ at the links' `cost`, for checks on small networks: `jax.grad` passes through every sweep.

    The gradient of Σ demand × τ is the loading. A trip that is not routed has 0. All are NaN if sweeps are too few.
    """
    problem = checks.with_checked_shapes(problem)
    if jnp.shape(cost) != problem.fixed_cost.shape:
        raise InputError(
            f"the costs have the shape {jnp.shape(cost)}. Give one for each link: {problem.fixed_cost.shape}."
        )
    market = market_of(problem, survey(problem, None), Hardware())
    market = market._replace(junctions=problem._layout.arranged(Hardware()).junctions)
    return _iterated(market, jnp.asarray(cost, market.dtype), sweeps)


@jax.jit(static_argnames="sweeps")
def _iterated(market: Market, cost: Float[Array, " link"], sweeps: int) -> Float[Array, " trip"]:
    graph, batches, choice = market.graph, market.batches, market.choice
    arc_cost, destination = graph.arc_costs(cost).ravel(), batches.destination.ravel()
    has_arrived = jnp.arange(graph.nodes)[:, None] == destination[None]

    def expected(group: Junctions, value: Array) -> Array:
        options = arc_cost[group.arc][..., None] + value[graph.head.ravel()[group.arc]]
        least = jnp.minimum(options.min(axis=0), UNREACHABLE)
        if choice is None:
            return least
        above = jnp.where(options < UNREACHABLE / 2, options - least[None], UNREACHABLE)
        above = jnp.where((least < UNREACHABLE / 2)[None], above, 0)
        own: Any = at_nodes(choice, group.network_node)
        mean = own._expected(above)[0]
        if may_be_deterministic(choice):
            sharp = Logit(jnp.full(group.node.shape, lax.stop_gradient(sharpest(market))))._expected(above)[0]
            mean = jnp.where(own._is_deterministic()[:, None], sharp, mean)
        return jnp.where(least < UNREACHABLE / 2, least + mean, UNREACHABLE)

    def sweep(value: Array) -> Array:
        new = jnp.full_like(value, UNREACHABLE)
        for group in market.junctions:
            new = new.at[group.node].set(expected(group, value))
        return jnp.where(has_arrived, 0, new)

    start = jnp.where(has_arrived, 0, UNREACHABLE).astype(cost.dtype)
    value = lax.fori_loop(0, sweeps, lambda _, value: jax.checkpoint(sweep)(value), start)
    noise = _SETTLED_ROUNDINGS * market.rounding * (jnp.abs(value) + market.costs.typical)
    column = batches.column + batches.destination.shape[1] * jnp.arange(len(batches.column))[:, None]
    od_cost = by_trip(market, batches.trip, value[batches.origin, column])
    return od_cost * jnp.where((jnp.abs(sweep(value) - value) <= noise).all(), 1, jnp.nan).astype(cost.dtype)
