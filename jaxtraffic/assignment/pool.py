"""The paths in use, and their flows.

Row k is the *main* path of route k, its busiest. The rows after the routes are *spares*, which any route may take.
Rows are padded, and each loop covers only as many hops as its block of rows has, so that room to spare costs no time.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.assignment.deterministic import option_count
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.trees import STRIDE, Trees, walk
from jaxtraffic.numerics.indexing import (
    TRUSTED,
    block,
    count,
    for_blocks,
    listed,
    rounded_up,
    summed_at,
    take,
    take_or,
    with_block,
)

Carry = TypeVar("Carry")

# A shortest path is new if it is cheaper than all its route's paths by so many rounding errors.
_NEW_BY = 32


class Pool(NamedTuple):
    options: Int[Array, "row hop"]  # padded with their count, which also stands for a connector
    hops: Int[Array, " row"]  # 0 in an empty row
    route: Int[Array, " row"]
    key: Int[Array, " row"]  # the sum of its options' hashes
    flow: Float[Array, " row"]
    cost: Float[Array, " row"]


class Shortage(NamedTuple):
    """What the pool lacked when it last took in paths."""

    rows: Int[Array, ""]
    lacks_hops: Bool[Array, ""]

    def is_felt(self) -> Bool[Array, ""]:
        return (self.rows > 0) | self.lacks_hops


def option_dtype(options: int) -> np.dtype:
    return np.dtype(np.uint16 if options < 2**16 else np.int32)


def empty_pool(market: Market, spares: int, hops: int) -> Pool:
    routes = len(market.routes.trip)
    rows = routes + rounded_up(spares, market.block)
    zero = jnp.zeros(rows, jnp.int32)
    return Pool(
        options=jnp.full((rows, rounded_up(hops, STRIDE)), option_count(market), option_dtype(option_count(market))),
        hops=zero,
        route=jnp.arange(rows, dtype=jnp.int32) % routes,
        key=zero,
        flow=jnp.pad(route_volumes(market), (0, rows - routes)),
        cost=zero.astype(market.dtype),
    )


def enlarged(market: Market, pool: Pool, spares: int, hops: int) -> Pool:
    return jax.tree.map(
        lambda larger, old: lax.dynamic_update_slice(larger, old, (0,) * old.ndim),
        empty_pool(market, spares, hops),
        pool,
    )


def route_volumes(market: Market) -> Float[Array, " route"]:
    return take_or(market.demand.volume, market.routes.trip, 0)


def is_loaded(market: Market, pool: Pool) -> Bool[Array, ""]:
    return jnp.all((pool.hops[: len(market.routes.trip)] > 0) | (route_volumes(market) == 0))


def option_flows(market: Market, pool: Pool) -> Float[Array, " option"]:
    def add(first: Array, options: Array, flows: Array) -> Array:
        return flows.at[options].add(block(pool.flow, first, len(options))[:, None], **TRUSTED)

    return _for_strides(market, pool, add, jnp.zeros(option_count(market) + 1, market.dtype))[:-1]


def destination_flows(market: Market, pool: Pool) -> Float[Array, "link destination"]:
    destinations, links = market.batches.destination, market.graph.links
    place = take(market.routes.batch * destinations.shape[1] + market.routes.column, pool.route)

    def add(first: Array, options: Array, flows: Array) -> Array:
        rows = len(options)
        return flows.at[options, block(place, first, rows)[:, None]].add(
            block(pool.flow, first, rows)[:, None], mode="drop"
        )

    return _for_strides(market, pool, add, jnp.zeros((links, destinations.size), market.dtype))


def priced(market: Market, pool: Pool, cost: Float[Array, " option"]) -> Pool:
    padded = jnp.pad(cost, (0, 1))

    def add(first: Array, options: Array, costs: Array) -> Array:
        along = sum(take(padded, options[:, hop]) for hop in range(STRIDE))
        return with_block(costs, first, block(costs, first, len(options)) + along)

    return pool._replace(cost=_for_strides(market, pool, add, jnp.where(pool.hops > 0, 0, jnp.inf).astype(cost.dtype)))


def with_new_paths(market: Market, pool: Pool, trees: Trees, cost: Float[Array, " option"]) -> tuple[Pool, Shortage]:
    """Take in each route's best path, with no flow, if the pool lacks it. A route's first path is its main one."""
    routes, width, none = len(market.routes.trip), market.block, option_count(market)
    has_main = pool.hops[:routes] > 0
    best = take_or(trees.od_cost, market.routes.trip, 0)
    price = take_or(jnp.pad(cost[market.graph.links :], (0, 1), constant_values=jnp.inf), market.routes.trip, np.inf)
    stays_home = has_main & (price < best)
    best = jnp.where(stays_home, price, best)
    known = pool.cost[:routes].at[pool.route[routes:]].min(pool.cost[routes:], **TRUSTED)
    is_new = (best < known * (1 - _NEW_BY * market.rounding)) & (route_volumes(market) > 0)

    is_free = pool.hops[routes:] == 0
    newcomers, free_rows = listed(is_new), routes + listed(is_free)

    def admit(first: Array, state: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool, lacks_hops = state
        route = block(newcomers, first, width)
        row = jnp.where(
            take_or(has_main, route, True), take_or(free_rows, first + jnp.arange(width), len(pool.hops)), route
        )
        row = jnp.where(route < routes, row, len(pool.hops))
        route = jnp.where(route < routes, route, route[0])  # padding walks with the block's first
        own = jax.tree.map(lambda column: take(column, route), market.routes)
        at_home = take(stays_home, route)

        def write(hop: Array, arcs: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            options, key = state
            links = jnp.where(arcs < market.graph.links, arcs, none)
            options = lax.dynamic_update_slice_in_dim(options, links.T.astype(options.dtype), hop, axis=1)
            return options, key + option_hash(links, none).sum(axis=0, dtype=key.dtype)

        blank = jnp.full((width, pool.options.shape[1]), none, pool.options.dtype)
        own = own._replace(origin=jnp.where(at_home, market.graph.dummy, own.origin))
        (options, key), hops, arrived = walk(market, trees, own, blank.shape[1], write, (blank, jnp.zeros_like(route)))
        if market.demand.is_elastic:
            no_trip = jnp.where(at_home, market.graph.links + own.trip, none)
            options = options.at[:, 0].min(no_trip.astype(options.dtype))
            key, hops = key + option_hash(no_trip, none), hops + at_home
        new = Pool(options, hops, route, key, take_or(pool.flow, row, 0), take(best, route))
        target = jnp.where(arrived, row, len(pool.hops))
        pool = jax.tree.map(lambda field, rows: field.at[target].set(rows, mode="drop"), pool, new)
        return pool, lacks_hops | ~arrived.all()

    pool, lacks_hops = for_blocks(count(is_new), width, admit, (pool, jnp.array(False)))
    return pool, Shortage(jnp.maximum(count(is_new & has_main) - count(is_free), 0), lacks_hops)


def with_spare_flows(market: Market, pool: Pool, flow: Float[Array, " spare"]) -> Pool:
    """Give the spares these flows and the main paths the rest; make the busiest main, and free the rows left idle."""
    routes, width = len(market.routes.trip), market.block
    route = pool.route[routes:]
    main = jnp.maximum(route_volumes(market) - summed_at(route, flow, routes), 0)
    pool = pool._replace(flow=jnp.concatenate([main, flow]))

    is_busiest = (flow > take(main, route)) & (flow == take(main.at[route].max(flow, **TRUSTED), route))
    spare = jnp.arange(len(flow), dtype=jnp.int32)
    is_chosen = take(jnp.full(routes, -1, jnp.int32).at[route].max(jnp.where(is_busiest, spare, -1), **TRUSTED), route)
    is_chosen = is_chosen == spare
    risers = routes + listed(is_chosen)

    def exchange(first: Array, pool: Pool) -> Pool:
        rising = block(risers, first, width)
        sinking = take_or(pool.route, rising, len(pool.route))
        source, target = jnp.concatenate([rising, sinking]), jnp.concatenate([sinking, rising])
        return jax.tree.map(lambda field: field.at[target].set(field.at[source].get(mode="clip"), mode="drop"), pool)

    pool = for_blocks(count(is_chosen), width, exchange, pool)
    return pool._replace(hops=pool.hops.at[routes:].multiply(pool.flow[routes:] > 0))


def option_hash(option: Int[Array, "..."], none: int) -> Int[Array, "..."]:
    """Scrambled bits, by the finaliser of MurmurHash3; and 0 for `none`."""
    bits = (none - option).astype(jnp.uint32)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    return lax.bitcast_convert_type(bits, jnp.int32)


def _for_strides(
    market: Market, pool: Pool, visit: Callable[[Array, Int[Array, "row hop"], Carry], Carry], carry: Carry
) -> Carry:
    """Call `visit(first row, options, carry)` on tiles that cover all paths. Empty rows among them have no flow."""
    width = market.block

    def along(first: Array, carry: Carry) -> Carry:
        def tile(hop: Array, carry: Carry) -> Carry:
            options = lax.dynamic_slice(pool.options, (first, hop), (width, STRIDE), allow_negative_indices=False)
            return visit(first, options.astype(jnp.int32), carry)

        return for_blocks(block(pool.hops, first, width).max(), STRIDE, tile, carry)

    return for_blocks(len(pool.hops), width, along, carry)
