"""ADMM on the dual problem, written as a convex program in the metric and the distances:

    maximise  Σₛ Σ γₛ Tₛ − Σ h² H*(ξ)   subject to   ‖(Tₛ − Tₛₖ)₊‖ ≤ hξ  at every open node, for every origin s.

The four one-sided slopes z of each T are split off, and their multipliers are the flow. A step is then a Poisson solve
for T and a proximal step at each node. Slopes into obstacles are left free, so the first sees a plain rectangle.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.grid.flux import inflows, net_flux
from jaxtraffic.grid.neighbours import Neighbours, each
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.hardware import Hardware, padded_to
from jaxtraffic.numerics.indexing import rounded_up
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.rehearsal import rehearsable
from jaxtraffic.wardrop.certificate import Bounds, certified
from jaxtraffic.wardrop.city import City, differences
from jaxtraffic.wardrop.proximal import Level, Response, excess, find_level, respond

_RELAXATION = 1.8
# Iterations between certificates, each of which costs as much as a few of them.
_BLOCK = 20
# The penalty adapts until then, by at most this factor a block. Convergence is assured once it is fixed.
_ADAPT_UNTIL, _LARGEST_ADAPTATION = 300, 3.0


class _Iterate(NamedTuple):
    """The flow u is not kept: it follows from the rest by `excess`, faster than it could be read."""

    potential: Float[Array, "origin nx ny"]  # T/h, up to a constant
    slopes: Neighbours  # v = z + u, each [origin, nx, ny], where u is the inflow over the penalty
    response: Response
    level: Level


class State(NamedTuple):
    iterate: _Iterate
    penalty: Float[Array, " origin"]
    bounds: Bounds
    record: Record


def start(city: City, bounds: Bounds, record: Record, is_given: bool) -> State:
    """From nothing; or if the bounds are of a given intensity, from its distances, with that traffic along them."""
    potential, nothing = jnp.zeros_like(city.balance), jnp.zeros_like(bounds.dual.intensity)
    slopes, level = Neighbours(*[potential] * 4), Level(nothing, nothing)
    multiplier = None if city.stencil == OSHER_SETHIAN else potential
    if is_given:
        potential = jnp.where(bounds.dual.distance < jnp.inf, bounds.dual.distance, 0) / city.spacing
        flow = each(lambda inflow: inflow / city.origin_scale[:, None, None], _flow_along(city, bounds))
        slopes = each(jnp.add, jax.vmap(differences)(potential), flow)
        level = Level(city.cost(bounds.dual.intensity), bounds.dual.intensity)
    iterate = _Iterate(potential, slopes, jax.vmap(partial(respond, city))(slopes, multiplier), level)
    return State(_kept(city, iterate), city.hardware.whole(city.origin_scale), bounds, record)


def _flow_along(city: City, bounds: Bounds) -> Neighbours:
    """The origins share the intensity at a node as their shortest paths do."""
    routed = inflows(bounds.primal.flux)
    scale = ratio(bounds.dual.intensity, bounds.primal.intensity)[None]
    return each(lambda inflow: scale * inflow, routed)


def step(data: tuple[City, ArrayLike], state: State) -> State:
    """One block of iterations, up to the limit given with the city, and a certificate."""
    city, max_iterations = data
    iterate, penalty, found = _block(city, state.iterate, state.penalty, state.record.iterations, max_iterations)
    bounds, record, *_ = certified(city, state.bounds, state.record, *found)
    return State(iterate, penalty, bounds, record)


@rehearsable
@jax.jit
def _block(
    city: City, kept: _Iterate, penalty: Array, done: Array, max_iterations: Array
) -> tuple[_Iterate, Array, tuple[Array, Array, Array]]:
    """The next iterate and penalty; and the number of iterations, with the intensity and the flux that they gave."""
    iterations = jnp.minimum(_BLOCK, max_iterations - done)
    before = jax.tree.map(lambda leaf: leaf[..., : len(city.mask), :], kept)
    # In strips of the grid, XLA itself exchanges the halos and divides the Poisson solver's products.
    own = replace(city, hardware=Hardware(None, is_wide=True)) if city.shares_grid else city
    iterate = lax.fori_loop(0, iterations, lambda _, x: _placed(city, _iteration(own, penalty, x)), before)
    flow, multiplier = _flow(city, iterate)
    found = iterations, city.hardware.whole(iterate.level.intensity), penalty[:, None, None, None] * net_flux(flow)

    balancing = _balancing_factor(before.slopes, _flow(city, before)[0], iterate.slopes, flow)
    factor = jnp.where(done + iterations <= _ADAPT_UNTIL, balancing, 1)
    slopes = each(lambda v, u: v + (1 / factor - 1) * u, iterate.slopes, flow)  # z and the flux stay as they are
    response = jax.vmap(partial(respond, city))(slopes, None if multiplier is None else multiplier / factor)
    return _kept(city, iterate._replace(slopes=slopes, response=response)), factor * penalty, found


def _flow(city: City, iterate: _Iterate) -> tuple[Neighbours, Array | None]:
    return jax.vmap(partial(excess, city, metric=iterate.level.metric))(iterate.slopes, iterate.response)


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
    shared = city, old.level.metric
    potential, slopes, response = city.hardware.updated(_moved, shared, old[:-1], city.balance, penalty)
    return _Iterate(potential, slopes, response, find_level(city, response, penalty, old.level))


def _moved(shared: tuple[City, Array], own: tuple[Any, ...], balance: Array, penalty: Array) -> tuple[Any, ...]:
    """One origin's potential, slopes and response, after its Poisson solve."""
    (city, metric), (potential, slopes, response) = shared, own
    stored = city.hardware.stored
    flow, multiplier = excess(city, slopes, response, metric)
    split = each(lambda v, u: stored(v - u), slopes, flow)  # z
    pull = each(lambda z, v, d: (2 * z - v) - d, split, slopes, differences(potential, stored))
    along_x = stored(jnp.pad(pull.east[:-1] - pull.west[1:], ((1, 1), (0, 0))))
    along_y = stored(jnp.pad(pull.north[:, :-1] - pull.south[:, 1:], ((0, 0), (1, 1))))
    source = balance / (city.spacing * penalty) + jnp.diff(along_x, axis=0) + jnp.diff(along_y, axis=1)
    # Each edge holds two slopes, so the operator is twice the Laplacian.
    potential = stored(potential + city.poisson.solve(source / 2))
    slopes = each(lambda v, z, d: stored(v + _RELAXATION * (d - z)), slopes, split, differences(potential, stored))
    return potential, slopes, respond(city, slopes, multiplier)


def _balancing_factor(old_slopes: Neighbours, old_flow: Neighbours, slopes: Neighbours, flow: Neighbours) -> Array:
    """The change of penalty that would make the flow and the slopes move alike, each relative to its own size."""

    def norm(edges: Neighbours) -> Array:
        return jnp.sqrt(each(jnp.square, edges).total().sum())

    old_z, z = each(jnp.subtract, old_slopes, old_flow), each(jnp.subtract, slopes, flow)
    primal = norm(each(jnp.subtract, flow, old_flow)) / norm(z)
    dual = norm(each(jnp.subtract, z, old_z)) / norm(flow)
    factor = jnp.sqrt(primal / dual)
    return jnp.where(factor > 0, jnp.clip(factor, 1 / _LARGEST_ADAPTATION, _LARGEST_ADAPTATION), 1)
