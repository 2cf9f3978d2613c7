"""The pool of the paths in use, with their flows h.

Row k holds the *basic* path of pair k, which is its busiest. The rows after those hold *non-basic* paths, and any pair
may take any of them. Rows are padded. In the narrow variant each loop covers only as many hops as its block of rows
has, so unused room costs no time.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.assignment.deterministic.gap import element_count
from jaxtraffic.assignment.deterministic.trees import STRIDE, Trees, follow_paths
from jaxtraffic.assignment.discretisation import DiscreteProblem
from jaxtraffic.assignment.methods.interface import Paths
from jaxtraffic.numerics.arrays import round_up, safe_divide
from jaxtraffic.numerics.indexing import (
    IN_BOUNDS,
    Carry,
    add_or_drop,
    count_true,
    for_each_block,
    read_block,
    scatter_sum,
    take,
    take_or_fill,
    true_indices,
    write_block,
)

# A shortest path is new if it is cheaper than all its pair's paths by this many rounding errors.
_NEW_PATH_ROUNDINGS = 32
# The pool starts with this many non-basic rows for each pair.
_ROWS_PER_PAIR = 16
# It starts with no more rows than this in all, unless that would leave less than one for each pair.
_AMPLE_ROWS = 2**16
# Its rows have room for paths this many times as long as the longest at free flow, and for this many hops more.
_DETOUR = 2
_EXTRA_HOPS = 16
# At the peak there are this many copies of the table of paths.
_TABLE_COPIES = 3
# A row takes this many further bytes, with its swap.
_BYTES_PER_ROW = 200


class PathPool(NamedTuple):
    """A table of paths.

    Attributes:
        elements: The elements along each path. Padding is the number of elements, which also stands for a connector.
        hops: The length of each path, which is 0 in an empty row.
        pair: The origin–destination pair that each belongs to.
        key: The sum of its elements' hashes.
        flow: Its flow.
        cost: Its cost, as of the last `with_path_costs`.
    """

    elements: Int[Array, "row hop"]
    hops: Int[Array, " row"]
    pair: Int[Array, " row"]
    key: Int[Array, " row"]
    flow: Float[Array, " row"]
    cost: Float[Array, " row"]


class Shortage(NamedTuple):
    """What the pool lacked when it last took in paths: a number of rows, and whether its rows were too short."""

    rows: Int[Array, ""]
    lacks_hops: Bool[Array, ""]

    def is_any(self) -> Bool[Array, ""]:
        """Return whether any path was left out."""
        return (self.rows > 0) | self.lacks_hops


def initial_size(pairs: int, longest_path: int, nodes: int, scale: float) -> tuple[int, int]:
    """Return the pool's first number of non-basic rows, and the number of hops in a row."""
    rows = int(np.ceil(scale * max(pairs, min(_ROWS_PER_PAIR * pairs, _AMPLE_ROWS))))
    return rows, min(int(np.ceil(scale * (_DETOUR * longest_path + _EXTRA_HOPS))), nodes)


def pool_bytes(rows: int, hops: int, elements: int) -> int:
    """Return the peak memory of a pool of `rows` paths, each with room for `hops` links."""
    return rows * (_TABLE_COPIES * hops * _element_dtype(elements).itemsize + _BYTES_PER_ROW)


def _element_dtype(elements: int) -> np.dtype:
    return np.dtype(np.uint16 if elements < 2**16 else np.int32)


def empty_pool(discrete: DiscreteProblem, non_basic_rows: int, hops: int) -> PathPool:
    """Return a pool with no paths. Each basic row already has its pair's volume, for the first path that it gets."""
    pairs = len(discrete.pairs.trip)
    rows = pairs + round_up(non_basic_rows, discrete.block_size)
    padding = element_count(discrete)
    zero = jnp.zeros(rows, jnp.int32)
    return PathPool(
        elements=jnp.full((rows, round_up(hops, STRIDE)), padding, _element_dtype(padding)),
        hops=zero,
        pair=jnp.arange(rows, dtype=jnp.int32) % pairs,
        key=zero,
        flow=jnp.pad(pair_volumes(discrete), (0, rows - pairs)),
        cost=zero.astype(discrete.dtype),
    )


@jax.jit(static_argnames=("non_basic_rows", "hops"))
def enlarge(discrete: DiscreteProblem, pool: PathPool, non_basic_rows: int, hops: int) -> PathPool:
    """Return the same paths in a larger pool."""
    larger = empty_pool(discrete, non_basic_rows, hops)
    return jax.tree.map(lambda new, old: lax.dynamic_update_slice(new, old, (0,) * old.ndim), larger, pool)


def pair_volumes(discrete: DiscreteProblem) -> Float[Array, " pair"]:
    """Return the volume g of each pair, which is 0 for padding."""
    return take_or_fill(discrete.demand.volume, discrete.pairs.trip, 0)


def is_loaded(discrete: DiscreteProblem, pool: PathPool) -> Bool[Array, ""]:
    """Return whether every pair that has a volume has a path."""
    return jnp.all((pool.hops[: len(discrete.pairs.trip)] > 0) | (pair_volumes(discrete) == 0))


def element_flows(discrete: DiscreteProblem, pool: PathPool) -> Float[Array, " element"]:
    """Return the flow on each element, (3) of the paper: the sum of the flows of the paths that use it."""

    def add(first: Array, elements: Array, flows: Array) -> Array:
        flow = read_block(pool.flow, first, len(elements))[:, None]
        return add_or_drop(flows, elements, flow, discrete.hardware.is_wide)

    flows = _for_each_tile(discrete, pool, add, jnp.zeros(element_count(discrete) + 1, discrete.dtype))
    return discrete.hardware.agree(flows[:-1])


@jax.jit
def destination_flows(discrete: DiscreteProblem, pool: PathPool) -> Float[Array, "link destination"]:
    """Return the flow v on each link that is bound for each destination."""
    links = discrete.graph.links
    link = discrete.on_class_arcs(jnp.arange(links, dtype=jnp.int32))
    column = take(discrete.destination_of(discrete.pairs), pool.pair)

    def add(first: Array, elements: Array, flows: Array) -> Array:
        columns, flow = (read_block(values, first, len(elements))[:, None] for values in (column, pool.flow))
        return flows.at[take_or_fill(link, elements, links), columns].add(flow, mode="drop")

    return _for_each_tile(discrete, pool, add, jnp.zeros((links, discrete.destination_columns), discrete.dtype))


def with_path_costs(discrete: DiscreteProblem, pool: PathPool, cost: Float[Array, " element"]) -> PathPool:
    """Return the pool with each path's cost, (2) of the paper: the sum of its elements' costs. Empty rows cost ∞."""
    padded = jnp.pad(cost, (0, 1))

    def add(first: Array, elements: Array, costs: Array) -> Array:
        if discrete.hardware.is_wide:
            along = take(padded, elements).sum(axis=1)
        else:  # On a CPU, XLA does not vectorise a sum along the last axis.
            along = reduce(jnp.add, (take(padded, column) for column in jnp.unstack(elements, axis=1)))
        return write_block(costs, first, read_block(costs, first, len(elements)) + along)

    start = jnp.where(pool.hops > 0, 0, jnp.inf).astype(cost.dtype)
    return pool._replace(cost=_for_each_tile(discrete, pool, add, start))


def cheapest_known(discrete: DiscreteProblem, pool: PathPool) -> Float[Array, " pair"]:
    """Return the cost of each pair's cheapest path in the pool."""
    pairs = len(discrete.pairs.trip)
    return pool.cost[:pairs].at[pool.pair[pairs:]].min(pool.cost[pairs:], **IN_BOUNDS)


def add_shortest_paths(
    discrete: DiscreteProblem, pool: PathPool, trees: Trees, cost: Float[Array, " element"]
) -> tuple[PathPool, Shortage]:
    """Add each pair's best path with no flow, if the pool lacks it. A pair's first path becomes its basic one."""
    pairs = len(discrete.pairs.trip)
    size = discrete.block_size
    no_row = len(pool.hops)
    has_basic = pool.hops[:pairs] > 0
    shortest = take_or_fill(trees.od_cost, discrete.pairs.trip, 0)
    no_trip_cost = jnp.pad(cost[discrete.class_arcs :], (0, 1), constant_values=jnp.inf)
    no_trip_cost = take_or_fill(no_trip_cost, discrete.pairs.trip, np.inf)
    stays_home = has_basic & (no_trip_cost < shortest)
    best = jnp.where(stays_home, no_trip_cost, shortest)
    is_cheaper = best < cheapest_known(discrete, pool) * (1 - _NEW_PATH_ROUNDINGS * discrete.epsilon)
    is_new = is_cheaper & (pair_volumes(discrete) > 0)
    new_pairs = true_indices(is_new)
    is_free = pool.hops[pairs:] == 0
    free_rows = pairs + true_indices(is_free)

    def add_block(first: Array, state: tuple[PathPool, Array]) -> tuple[PathPool, Array]:
        pool, lacks_hops = state
        pair = read_block(new_pairs, first, size)
        free_row = take_or_fill(free_rows, first + jnp.arange(size), no_row)
        row = jnp.where(pair < pairs, jnp.where(take_or_fill(has_basic, pair, True), free_row, pair), no_row)
        pair = jnp.where(pair < pairs, pair, pair[0])  # Padding follows the block's first path, and is not written.
        elements, hops, key, fits = _trace_paths(discrete, trees, pair, take(stays_home, pair), pool.elements)
        new = PathPool(elements, hops, pair, key, take_or_fill(pool.flow, row, 0), take(best, pair))
        target = jnp.where(fits, row, no_row)
        pool = jax.tree.map(lambda column, values: column.at[target].set(values, mode="drop"), pool, new)
        return pool, lacks_hops | ~fits.all()

    pool, lacks_hops = for_each_block(count_true(is_new), size, add_block, (pool, jnp.array(False)))
    return pool, Shortage(jnp.maximum(count_true(is_new & has_basic) - count_true(is_free), 0), lacks_hops)


def _trace_paths(
    discrete: DiscreteProblem, trees: Trees, pair: Int[Array, " pair"], stays_home: Array, table: Array
) -> tuple[Array, Array, Array, Array]:
    """Return these pairs' best paths as rows of the pool's `table`, with their hops and keys, and whether they fit."""
    link_arcs = discrete.graph.link_arcs
    padding = element_count(discrete)
    pairs = jax.tree.map(lambda column: take(column, pair), discrete.pairs)
    pairs = pairs._replace(origin=jnp.where(stays_home, discrete.graph.dummy, pairs.origin))
    first_of_class = link_arcs * discrete.class_of(pairs)[None]

    def write(hop: Array, arcs: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        elements, key = state
        on_links = jnp.where(arcs < link_arcs, first_of_class + arcs, padding)
        elements = lax.dynamic_update_slice_in_dim(elements, on_links.T.astype(elements.dtype), hop, axis=1)
        return elements, key + element_hash(on_links, padding).sum(axis=0, dtype=key.dtype)

    blank = jnp.full((len(pair), table.shape[1]), padding, table.dtype)
    start = blank, jnp.zeros_like(pair)
    (elements, key), hops, fits = follow_paths(discrete, trees, pairs, table.shape[1], write, start)
    if discrete.demand.is_elastic:
        no_trip_arc = jnp.where(stays_home, discrete.class_arcs + pairs.trip, padding)
        elements = elements.at[:, 0].min(no_trip_arc.astype(elements.dtype))
        key += element_hash(no_trip_arc, padding)
        hops += stays_home
    return elements, hops, key, fits


def with_non_basic_flows(discrete: DiscreteProblem, pool: PathPool, flow: Float[Array, " non_basic"]) -> PathPool:
    """Give the non-basic paths these flows, and each basic path the rest of its pair's volume, so that (1) holds.

    The busiest path of each pair then becomes its basic one, and the rows that are left with no flow are freed.
    """
    pairs = len(discrete.pairs.trip)
    size = discrete.block_size
    pair = pool.pair[pairs:]
    basic = jnp.maximum(pair_volumes(discrete) - scatter_sum(pair, flow, pairs), 0)
    basic, flow = discrete.hardware.agree((basic, flow))  # Each device has its own copy of the pool.
    pool = pool._replace(flow=jnp.concatenate([basic, flow]))

    is_busiest = (flow > take(basic, pair)) & (flow == take(basic.at[pair].max(flow, **IN_BOUNDS), pair))
    index = jnp.arange(len(flow), dtype=jnp.int32)
    last_busiest = jnp.full(pairs, -1, jnp.int32).at[pair].max(jnp.where(is_busiest, index, -1), **IN_BOUNDS)
    enters_basis = take(last_busiest, pair) == index
    entering_rows = pairs + true_indices(enters_basis)

    def exchange(first: Array, pool: PathPool) -> PathPool:
        entering = read_block(entering_rows, first, size)
        leaving = take_or_fill(pool.pair, entering, len(pool.pair))
        source = jnp.concatenate([entering, leaving])
        target = jnp.concatenate([leaving, entering])
        return jax.tree.map(lambda column: column.at[target].set(column.at[source].get(mode="clip"), mode="drop"), pool)

    return without_unused_paths(discrete, for_each_block(count_true(enters_basis), size, exchange, pool))


def without_unused_paths(discrete: DiscreteProblem, pool: PathPool) -> PathPool:
    """Free the rows of the non-basic paths that have no flow."""
    pairs = len(discrete.pairs.trip)
    return pool._replace(hops=pool.hops.at[pairs:].multiply(pool.flow[pairs:] > 0))


def paths_of(discrete: DiscreteProblem, pool: PathPool, capacity_margin: Array) -> Paths:
    """Return what a solution keeps of the pool."""
    rows = pool.elements, pool.hops, pool.pair, pool.key, pool.flow
    return Paths(*rows, discrete.pairs.trip, jnp.int32(element_count(discrete)), capacity_margin)


def pool_size(paths: Paths, rows: int, hops: int) -> tuple[int, int]:
    """Return the numbers of non-basic rows and of hops, raised to those of the earlier pool."""
    return max(rows, len(paths.hops) - len(paths.pair_trip)), max(hops, paths.elements.shape[1])


def fill_pool(discrete: DiscreteProblem, empty: PathPool, paths: Paths) -> PathPool:
    """Return a pool with the earlier paths, among which each pair's volume is shared in the earlier proportions.

    The pairs may be in another order now. If only one of the two demands is elastic, or the earlier solve failed, the
    pool stays empty.
    """
    trips = len(discrete.demand.volume)
    pairs = len(discrete.pairs.trip)
    earlier_pairs = len(paths.pair_trip)
    earlier_rows = len(paths.hops)

    def pair_of_trip(pair_trip: Array, missing: int) -> Array:
        numbers = jnp.arange(len(pair_trip), dtype=jnp.int32)
        return jnp.full(trips, missing, jnp.int32).at[pair_trip].set(numbers, mode="drop")

    basic = take_or_fill(pair_of_trip(paths.pair_trip, earlier_rows), discrete.pairs.trip, earlier_rows)
    source = jnp.concatenate([basic, earlier_pairs + jnp.arange(len(empty.hops) - pairs, dtype=jnp.int32)])
    is_usable = (paths.element_count == element_count(discrete)) & jnp.isfinite(paths.flow).all()
    source = jnp.where((take_or_fill(paths.hops, source, 0) > 0) & is_usable, source, earlier_rows)
    trip = take_or_fill(paths.pair_trip, take_or_fill(paths.pair, source, earlier_pairs), trips)
    pair = jnp.where(source < earlier_rows, take_or_fill(pair_of_trip(discrete.pairs.trip, 0), trip, 0), empty.pair)

    earlier_flow = take_or_fill(paths.flow, source, 0).astype(discrete.dtype)
    scale = safe_divide(pair_volumes(discrete), scatter_sum(pair, earlier_flow, pairs))
    elements = take_or_fill(paths.elements.astype(empty.elements.dtype), source, element_count(discrete))
    pool = empty._replace(
        elements=empty.elements.at[:, : elements.shape[1]].set(elements),
        hops=take_or_fill(paths.hops, source, 0),
        pair=pair,
        key=take_or_fill(paths.key, source, 0),
    )
    return with_non_basic_flows(discrete, pool, (earlier_flow * take(scale, pair))[pairs:])


def element_hash(element: Int[Array, "..."], padding: int) -> Int[Array, "..."]:
    """Return 32 scrambled bits for each element, by the finaliser of MurmurHash3, and 0 for the padding."""
    bits = (padding - element).astype(jnp.uint32)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    return lax.bitcast_convert_type(bits, jnp.int32)


def _for_each_tile(
    discrete: DiscreteProblem,
    pool: PathPool,
    visit: Callable[[Array, Int[Array, "row hop"], Carry], Carry],
    carry: Carry,
) -> Carry:
    """Call `visit(first row, elements, carry)` on tiles that cover all paths. Empty rows among them have no flow."""
    size = discrete.block_size

    def for_block(first: Array, carry: Carry) -> Carry:
        if discrete.hardware.is_wide:  # A GPU reads the padding in less time than the host would take to stop it.
            return visit(first, read_block(pool.elements, first, size).astype(jnp.int32), carry)

        def for_tile(hop: Array, carry: Carry) -> Carry:
            elements = lax.dynamic_slice(pool.elements, (first, hop), (size, STRIDE), allow_negative_indices=False)
            return visit(first, elements.astype(jnp.int32), carry)

        return for_each_block(read_block(pool.hops, first, size).max(), STRIDE, for_tile, carry)

    return for_each_block(len(pool.hops), size, for_block, carry)
