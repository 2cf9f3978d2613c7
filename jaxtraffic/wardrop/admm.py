"""ADMM on the dual problem, written as a convex program in the metric and the distances:

    maximise  Σₛ Σ γₛ Tₛ − Σ h² H*(ξ)   subject to   ‖(Tₛ − Tₛₖ)₊‖ ≤ hξ  at every open node, for every origin s.

The four one-sided slopes z of each T are split off, and their multipliers are the flow. A step is then a Poisson solve
for T and a proximal step at each node. Slopes into obstacles are left free, so the Poisson solve sees a plain rectangle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.grid.flux import net_flux
from jaxtraffic.grid.neighbours import Neighbours, each, facing
from jaxtraffic.numerics.arrays import map_batch
from jaxtraffic.numerics.loop import Record
from jaxtraffic.wardrop.certificate import Bounds, evaluate, recorded
from jaxtraffic.wardrop.city import City, differences
from jaxtraffic.wardrop.proximal import Level, constrained, excess, find_level

_RELAXATION = 1.8
# Iterations between certificates, each of which costs as much as a few of them.
_BLOCK = 20
# The penalty adapts until then, by at most this factor a block. Convergence is assured once it is fixed.
_ADAPT_UNTIL, _LARGEST_ADAPTATION = 300, 3.0


class _Iterate(NamedTuple):
    potential: Float[Array, "origin nx ny"]  # T/h, up to a constant
    slopes: Neighbours  # v = z + u, with u the flow over the penalty; each [origin, nx, ny]
    level: Level  # the proximal step at these slopes


class State(NamedTuple):
    iterate: _Iterate
    penalty: Float[Array, " origin"]
    bounds: Bounds
    record: Record


def start(city: City, bounds: Bounds, record: Record) -> State:
    zero = jnp.zeros_like(city.balance)
    iterate = _Iterate(zero, Neighbours(zero, zero, zero, zero), Level(zero[0], zero[0], zero))
    return State(iterate, city.origin_scale, bounds, record)


def step(data: tuple[City, ArrayLike], state: State) -> State:
    """One block of iterations, up to the limit given with the city, and a certificate."""
    city, max_iterations = data
    iterations = jnp.minimum(_BLOCK, max_iterations - state.record.iterations)
    iterate = lax.fori_loop(0, iterations, lambda _, x: _iteration(city, state.penalty, x), state.iterate)

    flow = _flow(city, iterate)
    flux = state.penalty[:, None, None, None] * net_flux(flow)
    bounds = state.bounds.tightened(evaluate(city, iterate.level.intensity, flux))
    record = recorded(city, state.record, bounds, iterations)

    factor = jnp.where(record.iterations <= _ADAPT_UNTIL, _balancing_factor(city, state.iterate, iterate), 1)
    # z and the flow stay as they are: only the split of v between them changes.
    slopes = each(lambda v, u: v + (1 / factor - 1) * u, iterate.slopes, flow)
    level = iterate.level._replace(multiplier=iterate.level.multiplier / factor)
    return State(_Iterate(iterate.potential, slopes, level), factor * state.penalty, bounds, record)


def _flow(city: City, iterate: _Iterate) -> Neighbours:
    return jax.vmap(lambda v, mu: excess(city, constrained(city, v), mu))(iterate.slopes, iterate.level.multiplier)


def _iteration(city: City, penalty: Array, iterate: _Iterate) -> _Iterate:
    def for_origin(potential: Array, slopes: Neighbours, multiplier: Array, balance: Array, penalty: Array) -> tuple[Array, Neighbours]:
        flow = excess(city, constrained(city, slopes), multiplier)
        mismatch = each(lambda v, u, d: v - 2 * u - d, slopes, flow, differences(potential))
        source = balance / (city.spacing * penalty) + mismatch.total() - facing(mismatch).total()
        potential += city.poisson.solve(source / 2)  # each edge holds two slopes
        slopes = each(lambda v, u, d: v + _RELAXATION * (d - (v - u)), slopes, flow, differences(potential))
        return potential, slopes

    potential, slopes = map_batch(for_origin, iterate.potential, iterate.slopes, iterate.level.multiplier, city.balance, penalty)
    return _Iterate(potential, slopes, find_level(city, jax.vmap(lambda v: constrained(city, v))(slopes), penalty, iterate.level))


def _balancing_factor(city: City, before: _Iterate, after: _Iterate) -> Float[Array, ""]:
    """The change of penalty that would make the flow and the slopes move alike, each relative to its own size."""

    def norm(edges: Neighbours) -> Array:
        return jnp.sqrt(each(jnp.square, edges).total().sum())

    flow_before, flow = _flow(city, before), _flow(city, after)
    slopes_before, slopes = each(jnp.subtract, before.slopes, flow_before), each(jnp.subtract, after.slopes, flow)
    primal = norm(each(jnp.subtract, flow, flow_before)) / norm(slopes)
    dual = norm(each(jnp.subtract, slopes, slopes_before)) / norm(flow)
    factor = jnp.sqrt(primal / dual)
    return jnp.where(factor > 0, jnp.clip(factor, 1 / _LARGEST_ADAPTATION, _LARGEST_ADAPTATION), 1)
