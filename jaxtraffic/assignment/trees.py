"""Shortest-path trees to every destination, and walks along them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.assignment.arrangement import Batches, Routes
from jaxtraffic.assignment.market import Market
from jaxtraffic.network.graph import Graph
from jaxtraffic.network.shortest import distances, next_arcs, shortcuts
from jaxtraffic.numerics.indexing import take

Carry = TypeVar("Carry")

# A walk takes so many hops between looks at whether it has ended.
STRIDE = 8


class Trees(NamedTuple):
    next_arc: Int[Array, "batch node column"]
    od_cost: Float[Array, " trip"]  # 0 for a trip that is not routed


def shortest_trees(market: Market, cost: Float[Array, " link"]) -> Trees:
    graph = market.graph
    arc_cost = graph.arc_costs(cost)
    shortcut = shortcuts(graph, arc_cost)

    def grow(shared: tuple[Graph, Array, Array], batch: Batches) -> tuple[Array, Array]:
        graph, arc_cost, shortcut = shared
        distance = distances(graph, shortcut, batch.destination)
        return next_arcs(graph, arc_cost, distance, batch.destination), take(distance, (batch.origin, batch.column))

    next_arc, od_cost = market.hardware.whole(market.hardware.map(grow, (graph, arc_cost, shortcut), market.batches))
    return Trees(next_arc, by_trip(market, market.batches.trip, od_cost))


def by_trip(market: Market, trip: Int[Array, "*row"], values: Float[Array, "*row"]) -> Float[Array, " trip"]:
    return jnp.zeros_like(market.demand.volume).at[trip].set(values, mode="drop")


def walk(
    market: Market,
    trees: Trees,
    routes: Routes,
    most_hops: int,
    visit: Callable[[Array, Int[Array, "hop route"], Carry], Carry],
    carry: Carry,
) -> tuple[Carry, Int[Array, " route"], Bool[Array, " route"]]:
    """Follow the `routes`, calling `visit(hops so far, arcs, carry)` for each stride. Past its end a path has `no_arc`.

    Returns the carry, the number of hops of each route, and whether it arrived within `most_hops`.
    """
    graph = market.graph

    def leaving(node: Array) -> Array:
        return take(trees.next_arc, (routes.batch, node, routes.column))

    def stride(state: tuple[Array, Array, Array, Carry]) -> tuple[Array, Array, Array, Carry]:
        done, arc, hops, carry = state
        arc, arcs = lax.scan(lambda arc, _: (leaving(take(graph.head.ravel(), arc)), arc), arc, length=STRIDE)
        return done + STRIDE, arc, hops + (arcs != graph.no_arc).sum(axis=0, dtype=hops.dtype), visit(done, arcs, carry)

    start = (jnp.int32(0), leaving(routes.origin), jnp.zeros_like(routes.origin), carry)
    _, arc, hops, carry = lax.while_loop(lambda s: (s[0] < most_hops) & (s[1] != graph.no_arc).any(), stride, start)
    return carry, hops, arc == graph.no_arc


def path_sums(market: Market, trees: Trees, values: Float[Array, " link"]) -> Float[Array, " trip"]:
    """Along each trip's shortest path."""

    def along(shared: tuple[Market, Trees, Array], routes: Routes) -> Array:
        market, trees, on_arcs = shared

        def add(_: Array, arcs: Array, sums: Array) -> Array:
            return sums + take(on_arcs, arcs).sum(axis=0)

        return walk(market, trees, routes, market.graph.nodes, add, jnp.zeros(market.block, on_arcs.dtype))[0]

    blocks = Routes(*(column.reshape(-1, market.block) for column in market.routes))
    sums = market.hardware.whole(
        market.hardware.map(along, (market, trees, market.graph.on_arcs(values).ravel()), blocks)
    )
    return by_trip(market, market.routes.trip, sums.ravel())
