"""How a deterministic equilibrium responds to small changes: the paths in use stay in use, and equally dear.

More trips take a shortest path, A dg, and the swaps C then restore the balance. With S′ the options' slopes and a the
change of their costs, dw = A dg + C y where Cᵀ (a + S′ dw) = 0; and dτ = Aᵀ (a + S′ dw). This map is symmetric.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.assignment import pool as pools
from jaxtraffic.assignment.deterministic import LEAST_COST, Traffic, option_costs, option_count
from jaxtraffic.assignment.frank_wolfe import all_or_nothing
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.pool import Pool
from jaxtraffic.assignment.swaps import BLOCK, Swaps, merged_swaps, written_out
from jaxtraffic.assignment.trees import Trees, path_sums, shortest_trees
from jaxtraffic.numerics.arrays import ratio, select
from jaxtraffic.numerics.derivatives import linear_tolerance, only_if, self_adjoint
from jaxtraffic.numerics.indexing import rounded_up, take_or

_SWAPS_PER_OPTION, _MOST_PRODUCTS, _MOST_PROBES = 4, 5000, 64
# A probe moves costs by about this power of the rounding error, as a share of a typical link's. A path that then saves
# the second figure's share of that was tied.
_PROBE_POWER, _TIED = 0.4, 0.05
# The swaps count as balanced if no more than this share of the costs on them is left over.
_BALANCED = 1e-4


class Freedom(NamedTuple):
    """The ways in which the flows can move."""

    swaps: Swaps
    is_whole: Bool[Array, ""]  # the swaps are all there
    slope: Float[Array, " option"]
    trees: Trees
    is_kinked: Bool[Array, ""]  # a path over an empty link is as cheap as those in use


class _Probe(NamedTuple):
    pool: Pool
    number: Array
    misses: Array  # in a row


@jax.jit
def freedom_of(market: Market, traffic: Traffic, pool: Pool) -> Freedom:
    """Paths' flows are not unique: in a symmetric network the pool's may span too few swaps. Probes find the rest."""
    links, routes = market.graph.links, len(market.routes.trip)
    cost, slope = traffic.cost, option_costs(market, traffic.margin, traffic.flow)[1]
    nudge, is_empty = market.rounding**_PROBE_POWER * market.costs.typical, traffic.flow[:links] == 0
    least = LEAST_COST * market.rounding * traffic.dearest
    pool = pool._replace(hops=pool.hops.at[routes:].multiply(pool.flow[routes:] > 0))

    def shortcuts_under(pool: Pool, cost: Array, surcharge: Array) -> tuple[Pool, Trees, Array]:
        """The pool at these costs, the shortest paths if empty links cost more, and which routes those serve better."""
        pool = pools.priced(market, pool, cost)
        on_links = jnp.maximum(cost[:links] + jnp.where(is_empty, surcharge, 0), least)
        trees = shortest_trees(market, on_links)
        known = pool.cost[:routes].at[pool.route[routes:]].min(pool.cost[routes:])
        saves = take_or(trees.od_cost, market.routes.trip, 0) < known - _TIED * nudge
        return pool, trees, saves & (pools.route_volumes(market) > 0)

    def probe(state: _Probe) -> _Probe:
        """Tilt the costs at random, and balance them over the swaps so far. No tied path of those gains by that."""
        noise = _noise(market, state.number // 2) * jnp.where(state.number % 2, -1, 1).astype(cost.dtype)
        tilt = nudge * noise * ratio(slope, slope + ratio(market.costs.typical, traffic.flow))
        swaps, _ = _swaps(market, state.pool)
        shift, is_balanced = _balancing(market, swaps, slope, cost + tilt, _TIED / 100 * nudge / market.costs.typical)
        tilted = cost + tilt + slope * shift
        pool, trees, saves = shortcuts_under(state.pool, tilted, market.costs.typical)
        saves &= is_balanced
        wanted = (
            jnp.full_like(trees.od_cost, jnp.inf)
            .at[market.routes.trip]
            .set(jnp.where(saves, take_or(trees.od_cost, market.routes.trip, 0), jnp.inf), mode="drop")
        )
        pool, _ = pools.with_new_paths(market, pool, trees._replace(od_cost=wanted), tilted.at[links:].set(jnp.inf))
        has_grown = (pool.hops > 0).sum() > (state.pool.hops > 0).sum()
        return _Probe(pool, state.number + 1, jnp.where(has_grown, 0, state.misses + 1))

    start = _Probe(pool, jnp.int32(0), jnp.int32(0))
    pool = lax.while_loop(lambda state: (state.misses < 2) & (state.number < _MOST_PROBES), probe, start).pool
    _, trees, _ = shortcuts_under(pool, cost, _TIED * nudge)
    eager = shortcuts_under(pool, cost, -nudge)[1]
    is_kinked = ((eager.od_cost < trees.od_cost - nudge / 2) & (market.demand.made(trees.od_cost) > 0)).any()
    return Freedom(*_swaps(market, pool), slope, trees, is_kinked)


def response(
    market: Market, freedom: Freedom, d_cost: Float[Array, " link"], d_made: Float[Array, " trip"], tolerance: Array
) -> tuple[Array, Array, Array]:
    """The changes of the flows, of the trips' costs, and of the trips that are made."""
    links, options = market.graph.links, option_count(market)

    def respond(given: Array) -> Array:
        cost, volume = jnp.split(given, [options])
        fixed = market._replace(demand=replace(market.demand, volume=volume, share=None))
        flow = jnp.pad(all_or_nothing(fixed, freedom.trees, by_destination=False).total, (0, options - links))
        accuracy = linear_tolerance(tolerance) / 100
        shift, is_balanced = _balancing(market, freedom.swaps, freedom.slope, cost + freedom.slope * flow, accuracy)
        cost += freedom.slope * (flow + shift)
        found = jnp.concatenate([flow + shift, path_sums(market, freedom.trees, cost[:links])])
        return only_if(is_balanced & freedom.is_whole, found)

    given = jnp.concatenate([jnp.pad(d_cost, (0, options - links)), d_made])
    d_flow, d_forgone, d_od_cost = jnp.split(self_adjoint(respond, given), [links, options])
    return d_flow, d_od_cost, d_made - d_forgone if market.demand.is_elastic else d_made


def _noise(market: Market, seed: Any) -> Float[Array, " option"]:
    """Between −1 and 1."""
    options = option_count(market)
    return (
        pools.option_hash(jnp.arange(options, dtype=jnp.int32) - options * seed, options).astype(market.dtype) / 2**31
    )


def _swap_count(market: Market) -> int:
    return rounded_up(_SWAPS_PER_OPTION * option_count(market), BLOCK)


def _swaps(market: Market, pool: Pool) -> tuple[Swaps, Bool[Array, ""]]:
    # At random costs, only swaps that are the same agree, and are merged.
    merged = merged_swaps(market, pools.priced(market, pool, 2 + _noise(market, 0)), jnp.int32(0))
    swaps = written_out(market, pool, merged, jnp.int32(0), _swap_count(market))
    return swaps, swaps.used >= merged.total


class _Descent(NamedTuple):
    shift: Array
    residual: Array
    direction: Array
    size: Array
    best: tuple[Array, Array]  # the least error, and its shift
    products: Array


def _balancing(market: Market, swaps: Swaps, slope: Array, cost: Array, accuracy: Array) -> tuple[Array, Array]:
    """C y such that Cᵀ (cost + S′ C y) = 0, by conjugate gradients; and whether there is one.

    The swaps are not independent, so the system is singular. It has no solution if the costs differ across a swap
    whose links' costs are constant.
    """
    count, options = _swap_count(market), len(slope)
    weight = ratio(1, swaps.collect(slope, count, sign=1))
    scale = swaps.collect(jnp.abs(cost), count, sign=1).max()
    residual = -ratio(swaps.collect(cost, count), scale)

    def step(old: _Descent) -> _Descent:
        product = swaps.collect(slope * swaps.spread(old.direction, options), count)
        length = ratio(old.size, (old.direction * product).sum())
        shift, residual = old.shift + length * old.direction, old.residual - length * product
        size, error = (weight * residual**2).sum(), jnp.abs(residual).max()
        direction = weight * residual + ratio(size, old.size) * old.direction
        best = select(error < old.best[0], (error, shift), old.best)
        return _Descent(shift, residual, direction, size, best, old.products + 1)

    def goes_on(now: _Descent) -> Array:
        return (
            (now.best[0] > jnp.maximum(accuracy, 4 * market.rounding))
            & (now.size > 0)
            & (now.products < _MOST_PRODUCTS)
        )

    zero, size = jnp.zeros_like(residual), (weight * residual**2).sum()
    start = _Descent(zero, residual, weight * residual, size, (jnp.abs(residual).max(), zero), jnp.int32(0))
    found = lax.while_loop(goes_on, step, start)
    error, shift = found.best
    return scale * swaps.spread(shift, options), error <= jnp.maximum(_BALANCED, accuracy)
