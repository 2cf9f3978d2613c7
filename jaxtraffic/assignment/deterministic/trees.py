"""Shortest-path trees to every destination, and the all-or-nothing loading along them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.assignment.discretisation import DiscreteProblem, of_class
from jaxtraffic.assignment.layout import Batches, OdPairs
from jaxtraffic.network.graph import Graph
from jaxtraffic.network.shortest import distances, next_arcs, shortcuts
from jaxtraffic.numerics.arrays import pad_to
from jaxtraffic.numerics.indexing import IN_BOUNDS, Carry, for_each_block, read_block, take, take_or_fill

# Paths are followed for this many hops between two tests of whether they have all ended.
STRIDE = 8


class Trees(NamedTuple):
    """The arc by which a shortest path leaves each node for each destination, and each routed trip's least cost τ."""

    next_arc: Int[Array, "batch node column"]
    od_cost: Float[Array, " trip"]


class Flows(NamedTuple):
    """The total flow w on each element, and if they are wanted the links' flows v by destination, which sum to it."""

    total: Float[Array, " element"]
    by_destination: Float[Array, "link destination"] | None


def shortest_trees(discrete: DiscreteProblem, cost: Float[Array, " class_arc"]) -> Trees:
    """Return the shortest paths at these costs. Their τ is the largest that meets Bellman's inequalities (6)."""

    def for_class(cost: Array) -> tuple[Array, Array]:
        arc_cost = discrete.graph.arc_costs(cost)
        return arc_cost, shortcuts(discrete.graph, arc_cost)

    def for_batch(shared: tuple[Graph, Any], batch: Batches) -> tuple[Array, Array]:
        graph, by_class = shared
        arc_cost, shortcut = of_class(by_class, batch)
        distance = distances(graph, shortcut, batch.destination)
        return next_arcs(graph, arc_cost, distance, batch.destination), take(distance, (batch.origin, batch.column))

    shared = discrete.graph, discrete.map_classes(for_class, cost)
    next_arc, od_cost = discrete.hardware.replicate(discrete.hardware.map(for_batch, shared, discrete.batches))
    return Trees(next_arc, discrete.by_trip(discrete.batches.trip, od_cost))


def follow_paths(
    discrete: DiscreteProblem,
    trees: Trees,
    pairs: OdPairs,
    max_hops: int,
    visit: Callable[[Array, Int[Array, "hop pair"], Carry], Carry],
    carry: Carry,
) -> tuple[Carry, Int[Array, " pair"], Bool[Array, " pair"]]:
    """Follow the pairs' shortest paths, and call `visit(hops so far, arcs, carry)` on each stride of their arcs.

    Past its end, a path has the graph's `no_arc`. Returns the carry, the number of hops on each path, and whether each
    has ended within `max_hops`.
    """
    graph = discrete.graph

    def leaving(node: Array) -> Array:
        return take(trees.next_arc, (pairs.batch, node, pairs.column))

    def stride(state: tuple[Array, Array, Array, Carry]) -> tuple[Array, Array, Array, Carry]:
        done, arc, hops, carry = state
        arc, arcs = lax.scan(lambda arc, _: (leaving(take(graph.head.ravel(), arc)), arc), arc, length=STRIDE)
        return done + STRIDE, arc, hops + (arcs != graph.no_arc).sum(axis=0, dtype=hops.dtype), visit(done, arcs, carry)

    def continues(state: tuple[Array, Array, Array, Carry]) -> Array:
        done, arc, _, _ = state
        return (done < max_hops) & (arc != graph.no_arc).any()

    start = (jnp.int32(0), leaving(pairs.origin), jnp.zeros_like(pairs.origin), carry)
    _, arc, hops, carry = lax.while_loop(continues, stride, start)
    return carry, hops, arc == graph.no_arc


def path_sums(discrete: DiscreteProblem, trees: Trees, values: Float[Array, " class_arc"]) -> Float[Array, " trip"]:
    """Return the sum of the class arcs' values along each trip's shortest path."""

    def for_block(shared: tuple[DiscreteProblem, Trees, Array], pairs: OdPairs) -> Array:
        discrete, trees, on_arcs = shared
        vehicle_class = discrete.class_of(pairs)[None]

        def add(_: Array, arcs: Array, sums: Array) -> Array:
            return sums + take(on_arcs, (vehicle_class, arcs)).sum(axis=0)

        zero = jnp.zeros(discrete.block_size, on_arcs.dtype)
        return follow_paths(discrete, trees, pairs, discrete.graph.nodes, add, zero)[0]

    blocks = OdPairs(*(column.reshape(-1, discrete.block_size) for column in discrete.pairs))
    on_arcs = pad_to(values.reshape(discrete.classes, -1), discrete.graph.tail.size, axis=1)
    sums = discrete.hardware.map(for_block, (discrete, trees, on_arcs), blocks)
    return discrete.by_trip(discrete.pairs.trip, discrete.hardware.replicate(sums).ravel())


def all_or_nothing(discrete: DiscreteProblem, trees: Trees, by_destination: bool) -> Flows:
    """Load every trip on its shortest path. Of an elastic demand, load those made at that path's cost (Evans 1976)."""
    hardware = discrete.hardware
    made = discrete.demand.at(trees.od_cost)
    devices = jnp.arange(hardware.device_count, dtype=jnp.int32)
    flows = hardware.replicate(
        hardware.map_sum(partial(_load_on_device, by_destination), (discrete, trees, made), devices)
    )
    total = (flows.sum(axis=2) if by_destination else flows).ravel()
    if discrete.demand.is_elastic:
        total = jnp.concatenate([total, discrete.demand.volume - made])
    return Flows(total, discrete.graph.link_sums(flows.sum(axis=0)) if by_destination else None)


def _load_on_device(
    by_destination: bool, shared: tuple[DiscreteProblem, Trees, Array], device: Array
) -> Float[Array, "class link_arc *destination"]:
    """Return one device's part of the flows. The devices take the blocks in turn, as later ones have longer paths."""
    discrete, trees, made = shared
    graph = discrete.graph
    size = discrete.block_size

    def load_block(first: Array, flows: Array) -> Array:
        pairs = jax.tree.map(lambda column: read_block(column, first + device * size, size), discrete.pairs)
        volume = take_or_fill(made, pairs.trip, 0)[None]
        vehicle_class = discrete.class_of(pairs)[None]
        column = [discrete.destination_of(pairs)[None]] if by_destination else []

        def add(_: Array, arcs: Array, flows: Array) -> Array:
            return flows.at[vehicle_class, arcs, *column].add(volume, **IN_BOUNDS)

        return follow_paths(discrete, trees, pairs, graph.nodes, add, flows)[0]

    shape = (discrete.classes, graph.tail.size, *([discrete.destination_columns] if by_destination else []))
    remaining = len(discrete.pairs.trip) - device * size
    flows = for_each_block(
        remaining, discrete.hardware.device_count * size, load_block, jnp.zeros(shape, discrete.dtype)
    )
    return flows[:, : graph.link_arcs]
