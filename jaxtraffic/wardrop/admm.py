"""ADMM on the dual problem, written as a convex program in the metric and the distances:

    maximise  Σₛ Σ γₛ Tₛ − Σ h² H*(ξ)   subject to   ‖(Tₛ − Tₛₖ)₊‖ ≤ hξ  at every open node, for every origin s.

The four one-sided slopes z of each T are split off, and their multipliers are the flow. A step is then a Poisson solve
for T and a proximal step at each node. Slopes into obstacles are left free, so the first sees a plain rectangle.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.grid.flux import net_flux
from jaxtraffic.grid.neighbours import Neighbours, each, facing
from jaxtraffic.numerics.arrays import map_batch
from jaxtraffic.numerics.loop import Record
from jaxtraffic.wardrop.certificate import Bounds, evaluate, recorded
from jaxtraffic.wardrop.city import City, differences
from jaxtraffic.wardrop.proximal import Level, Response, excess, find_level, respond

_RELAXATION = 1.8
# Iterations between certificates, each of which costs as much as a few of them.
_BLOCK = 20
# The penalty adapts until then, by at most this factor a block. Convergence is assured once it is fixed.
_ADAPT_UNTIL, _LARGEST_ADAPTATION = 300, 3.0


class _Iterate(NamedTuple):
    potential: Float[Array, "origin nx ny"]  # T/h, up to a constant
    slopes: Neighbours  # v = z + u, each [origin, nx, ny]
    flow: Neighbours  # u, the inflow over the penalty
    multiplier: Float[Array, "origin nx ny"] | None  # μ, for Rouy–Tourin
    level: Level


class State(NamedTuple):
    iterate: _Iterate
    penalty: Float[Array, " origin"]
    bounds: Bounds
    record: Record


def start(city: City, bounds: Bounds, record: Record) -> State:
    zero = jnp.zeros_like(city.balance)
    edges, multiplier = Neighbours(zero, zero, zero, zero), None if city.stencil == OSHER_SETHIAN else zero
    return State(_Iterate(zero, edges, edges, multiplier, Level(zero[0], zero[0])), city.origin_scale, bounds, record)


def step(data: tuple[City, ArrayLike], state: State) -> State:
    """One block of iterations, up to the limit given with the city, and a certificate."""
    city, max_iterations = data
    iterations = jnp.minimum(_BLOCK, max_iterations - state.record.iterations)
    iterate = lax.fori_loop(0, iterations, lambda _, x: _iteration(city, state.penalty, x), state.iterate)

    flux = state.penalty[:, None, None, None] * net_flux(iterate.flow)
    bounds = state.bounds.tightened(evaluate(city, iterate.level.intensity, flux))
    record = recorded(city, state.record, bounds, iterations)

    factor = jnp.where(record.iterations <= _ADAPT_UNTIL, _balancing_factor(state.iterate, iterate), 1)
    flow = each(lambda u: u / factor, iterate.flow)  # so that z and the flux stay as they are
    slopes = each(lambda v, old, new: v - old + new, iterate.slopes, iterate.flow, flow)
    return State(iterate._replace(slopes=slopes, flow=flow), factor * state.penalty, bounds, record)


def _iteration(city: City, penalty: Array, old: _Iterate) -> _Iterate:
    def total_inflow(edges: Neighbours) -> Array:
        return edges.total() - facing(edges).total()

    def move_potential(
        potential: Array, slopes: Neighbours, flow: Neighbours, multiplier: Array | None, demand: Array
    ) -> tuple[Array, Neighbours, Response]:
        source = demand + total_inflow(slopes) - 2 * total_inflow(flow)
        # Each edge holds two slopes, so the operator is twice the Laplacian.
        potential += city.poisson.solve(source / 2 - differences(potential).total())
        slopes = each(lambda v, u, d: v + _RELAXATION * (d - (v - u)), slopes, flow, differences(potential))
        return potential, slopes, respond(city, slopes, multiplier)

    demand = city.balance / (city.spacing * penalty[:, None, None])
    potential, slopes, responses = map_batch(
        move_potential, old.potential, old.slopes, old.flow, old.multiplier, demand
    )
    level = find_level(city, responses, penalty, old.level)
    flow, multiplier = jax.vmap(partial(excess, city, metric=level.metric))(slopes, responses)
    return _Iterate(potential, slopes, flow, multiplier, level)


def _balancing_factor(before: _Iterate, after: _Iterate) -> Float[Array, ""]:
    """The change of penalty that would make the flow and the slopes move alike, each relative to its own size."""

    def norm(edges: Neighbours) -> Array:
        return jnp.sqrt(each(jnp.square, edges).total().sum())

    z_before, z = each(jnp.subtract, before.slopes, before.flow), each(jnp.subtract, after.slopes, after.flow)
    primal = norm(each(jnp.subtract, after.flow, before.flow)) / norm(z)
    dual = norm(each(jnp.subtract, z, z_before)) / norm(after.flow)
    factor = jnp.sqrt(primal / dual)
    return jnp.where(factor > 0, jnp.clip(factor, 1 / _LARGEST_ADAPTATION, _LARGEST_ADAPTATION), 1)
