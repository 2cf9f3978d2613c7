"""The default method for a deterministic choice: column generation, with projected Newton steps on the path flows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtraffic.assignment.deterministic import path_pool, warm_start
from jaxtraffic.assignment.deterministic.gap import (
    Iterate,
    element_costs,
    element_count,
    evaluate,
    final_result,
    total_costs,
    total_count,
    totals_of,
)
from jaxtraffic.assignment.deterministic.path_pool import PathPool, Shortage
from jaxtraffic.assignment.deterministic.projected_newton import ShiftBounds, best_shifts
from jaxtraffic.assignment.deterministic.swaps import (
    distinct_swaps,
    distribute_shifts,
    on_totals,
    swap_block,
    swap_matrix,
)
from jaxtraffic.assignment.discretisation import DiscreteProblem, Options
from jaxtraffic.assignment.result import Result, empty_record
from jaxtraffic.assignment.start import Paths
from jaxtraffic.core import loop
from jaxtraffic.core.memory import require_memory
from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.core.stopping import may_continue
from jaxtraffic.numerics.arrays import round_up
from jaxtraffic.numerics.indexing import read_block, write_block
from jaxtraffic.numerics.pytrees import is_traced

# The method has stalled if the gap has not halved in this many iterations.
_PATIENCE = 100
# Newton's method takes at most this many swaps at once.
_MAX_SWAPS = 2**14
# This is the default tolerance in float32. A derivative needs all the paths that are in use, and that gap leaves some
# unfound. So the method aims at a smaller one, until the gap has not halved in a few iterations.
FLOAT32_GAP = 1e-4
_FLOAT32_AIM = 1e-7
_FLOAT32_PATIENCE = 5


class State(NamedTuple):
    """The flow, the paths that carry it, what the pool lacked in the last iteration, and the record."""

    iterate: Iterate
    pool: PathPool
    shortage: Shortage
    record: Record


def run(discrete: DiscreteProblem, run: Run[Options]) -> Result:
    """Iterate until the criteria say to stop, and keep the paths for a derivative."""
    if run.options.has_default_tolerance and discrete.dtype == np.float32:
        stopping = run.stopping.aiming_at(_FLOAT32_AIM, accepted=FLOAT32_GAP, patience=_FLOAT32_PATIENCE)
        run = run._replace(stopping=stopping)
    state = _iterate_and_grow(discrete, run._replace(monitor=run.monitor.stage("newton")))
    return final_result(discrete, state.iterate, state.record, run.stopping.tolerance)._replace(
        destination_flow=path_pool.destination_flows(discrete, state.pool) if run.options.by_destination else None,
        state=(state.iterate, state.pool),
        paths=warm_start.paths_of(discrete, state.pool, state.iterate.capacity_margin),
    )


def _iterate_and_grow(discrete: DiscreteProblem, run: Run[Options]) -> State:
    """Iterate, and enlarge the pool whenever it is full. Under a trace its size is fixed, and it may overflow."""
    pairs = len(discrete.pairs.trip)
    size = path_pool.initial_size(pairs, discrete.longest_path, discrete.graph.nodes, run.options.pool_scale)
    paths = None if run.options.start is None else run.options.start.paths
    size = size if paths is None else warm_start.pool_size(paths, *size)
    rows, hops = run.monitor.restore(" pool", size)
    may_grow = not is_traced((discrete, run.stopping))
    state = init(discrete, rows, hops)
    if paths is not None and (rows, hops) == size:  # Otherwise a checkpoint is about to be restored.
        state = _start_from(discrete, state, paths)
    while True:
        run.monitor.track(" pool", (rows, hops))
        state = loop.iterate(step, (discrete, np.bool_(may_grow)), state, run.stopping, run.monitor, donate=True)
        if not may_grow:
            overflows = state.shortage.is_any() & ~(state.record.value <= run.stopping.tolerance)
            record = state.record.clear(Status.STALLED, overflows).stop_if(overflows, Status.OVERFLOW)
            return state._replace(record=record)
        if state.record.status != Status.OVERFLOW:
            return state
        state = state._replace(record=state.record.clear(Status.OVERFLOW))
        if not may_continue(state.record, run.stopping):
            return state
        if state.shortage.rows:  # A new size costs a compilation, so it is ample.
            rows = 2 * (rows + int(state.shortage.rows))
        if state.shortage.lacks_hops:
            hops = min(2 * hops, discrete.graph.nodes)
        require_memory(
            path_pool.pool_bytes(pairs + rows, hops, element_count(discrete)),
            f"a pool of {pairs + rows:,} paths of up to {hops:,} links",
            'Use the method "frank-wolfe", which keeps no paths.',
            discrete.hardware,
        )
        state = state._replace(pool=path_pool.enlarge(discrete, state.pool, rows, hops))


@jax.jit(static_argnames=("rows", "hops"))
def init(discrete: DiscreteProblem, rows: int, hops: int) -> State:
    """Start with no flow, and an empty pool that has room for the given numbers of non-basic paths and of hops."""
    shortage = Shortage(jnp.int32(0), jnp.array(False))
    return State(Iterate.empty(discrete), path_pool.empty_pool(discrete, rows, hops), shortage, empty_record(discrete))


@jax.jit
def _start_from(discrete: DiscreteProblem, empty: State, paths: Paths) -> State:
    """Return the state in which the trips are shared among an earlier solution's paths as they were there."""
    pool = warm_start.fill_pool(discrete, empty.pool, paths)
    flow = path_pool.element_flows(discrete, pool)
    margin = jnp.where(paths.capacity_margin > 0, paths.capacity_margin, empty.iterate.capacity_margin)
    cost = element_costs(discrete, total_costs(discrete, margin, totals_of(discrete, flow))[0])
    pool = path_pool.with_path_costs(discrete, pool, cost)
    max_od_cost = jnp.where(pool.hops > 0, pool.cost, 0).max()
    return empty._replace(iterate=Iterate(flow, margin, cost, max_od_cost), pool=pool)


@jax.jit
def step(data: tuple[DiscreteProblem, Array], state: State) -> State:
    """Equilibrate the pool's paths, and add the new shortest paths. `data` is the problem and whether it may grow."""
    discrete, may_grow = data
    pool = _equilibrate(discrete, state)
    iterate = state.iterate._replace(flow=path_pool.element_flows(discrete, pool))
    iterate, trees, record = evaluate(discrete, iterate, state.record, path_pool.is_loaded(discrete, pool), _PATIENCE)
    pool = path_pool.with_path_costs(discrete, pool, iterate.cost)
    pool, shortage = path_pool.add_shortest_paths(discrete, pool, trees, iterate.cost)
    return State(iterate, pool, shortage, record.stop_if(may_grow & shortage.is_any(), Status.OVERFLOW))


def _equilibrate(discrete: DiscreteProblem, state: State) -> PathPool:
    """Shift flow among the pool's paths, taking one set of swaps after another on the flows that the last left."""
    pool = state.pool
    swaps = distinct_swaps(discrete, pool, state.record.iterations)
    rows = len(swaps.representative)
    size = round_up(min(total_count(discrete), rows, _MAX_SWAPS), swap_block(discrete))
    bounds = jnp.pad(jnp.stack([swaps.lower, swaps.upper], axis=1), ((0, size), (0, 0)))
    costs = partial(total_costs, discrete, state.iterate.capacity_margin)

    def shift_next_set(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, shifts, flow = carry
        matrix = swap_matrix(discrete, pool, swaps, first, size)
        box = ShiftBounds(*jnp.where(jnp.arange(size)[:, None] < matrix.columns, read_block(bounds, first, size), 0).T)
        fixed = 0 if discrete.arcs is None else matrix.rmatvec(element_costs(discrete, jnp.zeros_like(flow)), size)
        shift, flow = best_shifts(costs, on_totals(discrete, matrix), fixed, box, flow, state.record.value)
        return first + matrix.columns, write_block(shifts, first, shift), flow

    start = (jnp.int32(0), jnp.zeros_like(bounds[:, 0]), totals_of(discrete, state.iterate.flow))
    _, shifts, _ = lax.while_loop(lambda carry: carry[0] < swaps.total, shift_next_set, start)
    flow = distribute_shifts(swaps, pool.flow[len(discrete.pairs.trip) :], shifts[:rows])
    return path_pool.with_non_basic_flows(discrete, pool, flow)


PATH_NEWTON = Method("newton", run, max_iterations=1000)
