"""The default solver of the deterministic equilibrium: Newton's method on swaps between a growing pool of paths."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.assignment import pool as pools
from jaxtraffic.assignment.deterministic import Traffic, appraised, option_costs, option_count
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.pool import Pool, Shortage
from jaxtraffic.assignment.shifting import Box, best_shifts
from jaxtraffic.assignment.swaps import BLOCK, merged_swaps, shared_out, written_out
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.arrays import is_traced
from jaxtraffic.numerics.indexing import block, rounded_up, with_block
from jaxtraffic.numerics.loop import Goal, Record
from jaxtraffic.numerics.memory import require_memory
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.numerics.supervision import Supervisor

_PATIENCE = 100
# The pool starts with so many spares to a route, though no more than the second number unless the routes are more.
_SPARES_PER_ROUTE, _AMPLE_SPARES = 16, 2**16
# And with room for paths this many times as long as the longest at free flow, and this many hops more.
_DETOUR, _EXTRA_HOPS = 2, 16
# The most swaps to a batch.
_WIDEST_BATCH = 2**14
# Of the pool's table, at the peak: between chunks, and within one. Then what a row has beside, with its swap.
_COPIES, _BYTES_PER_ROW = 3, 200


class State(NamedTuple):
    traffic: Traffic
    pool: Pool
    shortage: Shortage
    record: Record


class _Task(NamedTuple):
    market: Market
    may_grow: np.bool_


def first_size(routes: int, longest: int, nodes: int, scale: float) -> tuple[int, int]:
    """The pool's spares and hops. `longest` counts the hops of the longest path at free flow."""
    spares = int(np.ceil(scale * max(routes, min(_SPARES_PER_ROUTE * routes, _AMPLE_SPARES))))
    return spares, min(int(np.ceil(scale * (_DETOUR * longest + _EXTRA_HOPS))), nodes)


def pool_bytes(rows: int, hops: int, options: int) -> int:
    return rows * (_COPIES * hops * pools.option_dtype(options).itemsize + _BYTES_PER_ROW)


def run(market: Market, record: Record, goal: Goal, supervisor: Supervisor, longest: int, scale: float) -> State:
    spares, hops = supervisor.recall(" pool", first_size(len(market.routes.trip), longest, market.graph.nodes, scale))
    may_grow = not is_traced((market, record, goal))
    state = _start(market, record, spares, hops)
    while True:
        supervisor.note(" pool", (spares, hops))
        state = loop.iterate(_step, _Task(market, np.bool_(may_grow)), state, goal, supervisor)
        if not may_grow:
            is_cramped = state.shortage.is_felt() & ~(state.record.value <= goal.tolerance)
            return state._replace(
                record=state.record.resumed_from(Status.STALLED, is_cramped).halted_if(is_cramped, Status.OVERFLOW)
            )
        if state.record.halt != Status.OVERFLOW:
            return state
        state = state._replace(record=state.record.resumed_from(Status.OVERFLOW))
        if not loop.may_be_running(state.record, goal):
            return state
        if state.shortage.rows:  # a new size costs a compilation, so take ample
            spares = 2 * (spares + int(state.shortage.rows))
        if state.shortage.lacks_hops:
            hops = min(2 * hops, market.graph.nodes)
        _require_room(market, spares, hops)
        state = state._replace(pool=_enlarged(market, state.pool, spares, hops))


def _require_room(market: Market, spares: int, hops: int) -> None:
    rows = len(market.routes.trip) + spares
    require_memory(
        pool_bytes(rows, hops, option_count(market)),
        f"a pool of {rows:,} paths of up to {hops:,} links",
        'Use the method "frank-wolfe", which keeps no paths.',
        market.hardware,
    )


_enlarged = jax.jit(pools.enlarged, static_argnames=("spares", "hops"))


@partial(jax.jit, static_argnames=("spares", "hops"))
def _start(market: Market, record: Record, spares: int, hops: int) -> State:
    shortage = Shortage(jnp.int32(0), jnp.array(False))
    return State(Traffic.none(market), pools.empty_pool(market, spares, hops), shortage, record)


def _step(task: _Task, state: State) -> State:
    market = task.market
    pool = _equilibrated(market, state)
    traffic = state.traffic._replace(flow=pools.option_flows(market, pool))
    traffic, trees, record = appraised(market, traffic, state.record, pools.is_loaded(market, pool), _PATIENCE)
    pool, shortage = pools.with_new_paths(market, pools.priced(market, pool, traffic.cost), trees, traffic.cost)
    return State(traffic, pool, shortage, record.halted_if(task.may_grow & shortage.is_felt(), Status.OVERFLOW))


def _equilibrated(market: Market, state: State) -> Pool:
    """Shift flow among the pool's paths, in as many batches as the swaps need, each on the flows that the last left."""
    pool, routes = state.pool, len(market.routes.trip)
    merged = merged_swaps(market, pool, state.record.iterations)
    spares = len(merged.model)
    most = rounded_up(min(option_count(market), spares, _WIDEST_BATCH), BLOCK)
    bounds = jnp.pad(jnp.stack([merged.lowest, merged.highest], axis=1), ((0, most), (0, 0)))
    costs = partial(option_costs, market, state.traffic.margin)

    def shift_batch(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, shifts, flow = carry
        swaps = written_out(market, pool, merged, first, most)
        box = Box(*jnp.where(jnp.arange(most)[:, None] < swaps.used, block(bounds, first, most), 0).T)
        shift, flow = best_shifts(costs, swaps, box, flow, state.record.value)
        return first + swaps.used, with_block(shifts, first, shift), flow

    start = (jnp.int32(0), jnp.zeros_like(bounds[:, 0]), state.traffic.flow)
    _, shifts, _ = lax.while_loop(lambda carry: carry[0] < merged.total, shift_batch, start)
    return pools.with_spare_flows(market, pool, shared_out(merged, pool.flow[routes:], shifts[:spares]))


@jax.jit
def destination_flows(market: Market, state: State) -> Float[Array, "link destination"]:
    return pools.destination_flows(market, state.pool)
