"""ADMM on the dual problem, written as a convex program in the metric and the distances:

    maximise  Σₛ Σ γₛ Tₛ − Σ h² H*(ξ)   subject to   ‖(Tₛ − Tₛₖ)₊‖ ≤ hξ  at every open node, for every origin s.

The four one-sided slopes z of each T are split off, and their multipliers are the flow. A step is then a Poisson solve
for T and a proximal step at each node. Slopes into obstacles are left free, so the first sees a plain rectangle.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.grid.flux import inflows, net_flux
from jaxtraffic.grid.neighbours import Neighbours, each, facing
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.hardware import Hardware, padded_to
from jaxtraffic.numerics.indexing import rounded_up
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
    """From nothing; or if the bounds are of a given intensity, from its distances, with that traffic along them."""
    is_reached = bounds.dual.distance < jnp.inf
    potential = jnp.where(is_reached, bounds.dual.distance, 0) / city.spacing
    flow = each(lambda inflow: inflow / city.origin_scale[:, None, None], _flow_along(city, bounds))
    slopes = each(jnp.add, jax.vmap(differences)(potential), flow)
    multiplier = None if city.stencil == OSHER_SETHIAN else jnp.zeros_like(potential)
    iterate = _Iterate(potential, slopes, flow, multiplier, Level(*[jnp.zeros_like(bounds.dual.intensity)] * 2))
    return State(_kept(city, iterate), city.hardware.whole(city.origin_scale), bounds, record)


def _flow_along(city: City, bounds: Bounds) -> Neighbours:
    """The origins share the intensity at a node as their shortest paths do."""
    routed = inflows(bounds.primal.flux)
    scale = ratio(bounds.dual.intensity, bounds.primal.intensity)[None]
    return each(lambda inflow: scale * inflow, routed)


def step(data: tuple[City, ArrayLike], state: State) -> State:
    """One block of iterations, up to the limit given with the city, and a certificate."""
    city, max_iterations = data
    iterations = jnp.minimum(_BLOCK, max_iterations - state.record.iterations)
    before = jax.tree.map(lambda leaf: leaf[..., : len(city.mask), :], state.iterate)
    # In strips of the grid, XLA itself exchanges the halos and divides the Poisson solver's products.
    own = replace(city, hardware=Hardware(None, is_wide=True)) if city.shares_grid else city
    iterate = lax.fori_loop(0, iterations, lambda _, x: _placed(city, _iteration(own, state.penalty, x)), before)

    flux = state.penalty[:, None, None, None] * net_flux(iterate.flow)
    bounds = state.bounds.tightened(evaluate(city, city.hardware.whole(iterate.level.intensity), flux))
    record = recorded(city, state.record, bounds, iterations)

    factor = jnp.where(record.iterations <= _ADAPT_UNTIL, _balancing_factor(before, iterate), 1)
    flow = each(lambda u: u / factor, iterate.flow)  # so that z and the flux stay as they are
    slopes = each(lambda v, old, new: v - old + new, iterate.slopes, iterate.flow, flow)
    return State(_kept(city, iterate._replace(slopes=slopes, flow=flow)), factor * state.penalty, bounds, record)


def _placed(city: City, iterate: _Iterate) -> _Iterate:
    if city.shares_grid:
        return city.hardware.split(iterate, axis=-2)
    by_origin = city.hardware.split(iterate[:-1])
    return _Iterate(*by_origin, city.hardware.whole(iterate.level))


def _kept(city: City, iterate: _Iterate) -> _Iterate:
    """Between kernels, strips must be of one width."""
    rows = rounded_up(len(city.mask), city.hardware.count if city.shares_grid else 1)
    return _placed(city, jax.tree.map(lambda leaf: padded_to(leaf, rows, axis=-2), iterate))


def _iteration(city: City, penalty: Array, old: _Iterate) -> _Iterate:
    def total_inflow(edges: Neighbours) -> Array:
        return edges.total() - facing(edges).total()

    def move_potential(
        city: City, potential: Array, slopes: Neighbours, flow: Neighbours, multiplier: Array | None, demand: Array
    ) -> tuple[Array, Neighbours, Response]:
        source = demand + total_inflow(slopes) - 2 * total_inflow(flow)
        # Each edge holds two slopes, so the operator is twice the Laplacian.
        potential += city.poisson.solve(source / 2 - differences(potential).total())
        slopes = each(lambda v, u, d: v + _RELAXATION * (d - (v - u)), slopes, flow, differences(potential))
        return potential, slopes, respond(city, slopes, multiplier)

    demand = city.balance / (city.spacing * penalty[:, None, None])
    potential, slopes, responses = city.hardware.map(
        move_potential, city, old.potential, old.slopes, old.flow, old.multiplier, demand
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
