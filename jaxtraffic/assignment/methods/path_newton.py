"""The default method for a deterministic choice: column generation, with projected Newton steps on the path flows.

The steps are on the shifts of a set of swaps, and each minimises a quadratic model in a box.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.assignment.deterministic import path_pool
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
from jaxtraffic.assignment.deterministic.swaps import (
    SwapMatrix,
    distinct_swaps,
    distribute_shifts,
    on_totals,
    swap_block,
    swap_matrix,
)
from jaxtraffic.assignment.discretisation import DiscreteProblem
from jaxtraffic.assignment.methods.interface import Options, Paths, Result, empty_record
from jaxtraffic.core import loop
from jaxtraffic.core.memory import require_memory
from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.core.stopping import may_continue
from jaxtraffic.numerics.arrays import machine_epsilon, round_up, safe_divide
from jaxtraffic.numerics.indexing import read_block, write_block
from jaxtraffic.numerics.line_search import exact_line_search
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
_NEWTON_STEPS = 2
# A full step is taken if it leaves less than this share of the slope, since only a full step empties a path.
_LINE_SEARCH_TOLERANCE = 0.2
# FISTA stops when its step, in the scaled norm, has shrunk by the square root of the gap, within this range.
_REDUCTION_RANGE = (0.003, 0.05)
# It also stops after `_FISTA_ITERATIONS` / ∛gap iterations, and at most `_MAX_FISTA_ITERATIONS`. While paths are
# missing an exact shift is wasted; at the end, flow must drift along directions in which the cost is nearly flat.
_FISTA_ITERATIONS = 20
_MAX_FISTA_ITERATIONS = 5000
# A swap that its gradient holds against a bound will probably stay there, and gets this weight in the scaling.
_WEIGHT_AT_BOUND = 0.1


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
        paths=path_pool.paths_of(discrete, state.pool, state.iterate.capacity_margin),
    )


def _iterate_and_grow(discrete: DiscreteProblem, run: Run[Options]) -> State:
    """Iterate, and enlarge the pool whenever it is full. Under a trace its size is fixed, and it may overflow."""
    pairs = len(discrete.pairs.trip)
    size = path_pool.initial_size(pairs, discrete.longest_path, discrete.graph.nodes, run.options.pool_scale)
    paths = None if run.options.start is None else run.options.start.paths
    size = size if paths is None else path_pool.pool_size(paths, *size)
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
    pool = path_pool.fill_pool(discrete, empty.pool, paths)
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


class ShiftBounds(NamedTuple):
    """The least and the largest shift of each swap."""

    lower: Float[Array, " swap"]
    upper: Float[Array, " swap"]


class _NewtonState(NamedTuple):
    """The shifts so far, the flow after them, the number of Newton steps, and the FISTA iterations that are left."""

    shift: Float[Array, " swap"]
    flow: Float[Array, " total"]
    steps: Array
    budget: Array


def best_shifts(
    costs: Callable[[Array], tuple[Array, Array]],
    matrix: SwapMatrix,
    fixed_cost: Float[Array, " swap"] | int,
    bounds: ShiftBounds,
    flow: Float[Array, " total"],
    gap: Array,
) -> tuple[Float[Array, " swap"], Float[Array, " total"]]:
    """Return shifts that nearly minimise Beckmann's objective, and the flow after them.

    `costs` gives the totals' costs and slopes at a flow, and `fixed_cost` is what a unit of each shift adds to the
    fixed costs of classes and turns. The smaller the `gap`, the more exact the shifts are made.
    """
    reduction = jnp.clip(jnp.sqrt(gap), *_REDUCTION_RANGE)

    def newton_step(state: _NewtonState) -> _NewtonState:
        cost, slope = costs(state.flow)
        gradient = matrix.rmatvec(cost, len(state.shift)) + fixed_cost
        target, iterations = _fista(matrix, bounds, state.shift, gradient, slope, reduction, state.budget)
        change = target - state.shift
        direction = matrix.matvec(change, len(state.flow))
        step = exact_line_search(costs, state.flow, direction, cost, (gradient * change).sum(), _LINE_SEARCH_TOLERANCE)
        shift = jnp.where(step == 1, target, state.shift + step * change)
        budget = state.budget - iterations * (step == 1)
        return _NewtonState(shift, state.flow + step * direction, state.steps + 1, budget)

    budget = jnp.minimum(_FISTA_ITERATIONS / jnp.cbrt(jnp.minimum(gap, 1)), _MAX_FISTA_ITERATIONS).astype(jnp.int32)
    start = _NewtonState(jnp.zeros_like(bounds.lower), flow, jnp.int32(0), budget)
    last = lax.while_loop(lambda state: (state.steps < _NEWTON_STEPS) & (state.budget > 0), newton_step, start)
    return last.shift, last.flow


class _FistaState(NamedTuple):
    """The state of FISTA. `size` and `first_size` are the squared scaled norms of its last and its first step."""

    shift: Array
    extrapolated: Array
    since_restart: Array
    iterations: Array
    size: Array
    first_size: Array


def _fista(
    matrix: SwapMatrix,
    bounds: ShiftBounds,
    start: Array,
    gradient: Array,
    slope: Array,
    reduction: Array,
    budget: Array,
) -> tuple[Array, Array]:
    """Minimise the quadratic model in the box by FISTA with restarts (Beck and Teboulle 2009). Count its iterations."""
    step_size = _diagonal_step_sizes(matrix, bounds, start, gradient, slope)

    def step(state: _FistaState) -> _FistaState:
        point = state.extrapolated
        model_gradient = gradient + matrix.rmatvec(slope * matrix.matvec(point - start, len(slope)), len(start))
        shift = jnp.clip(point - step_size * model_gradient, bounds.lower, bounds.upper)
        projected_gradient = safe_divide(point - shift, step_size)
        is_uphill = (projected_gradient * (shift - state.shift)).sum() > 0
        since_restart = jnp.where(is_uphill, 0, state.since_restart + 1)
        size = (projected_gradient * (point - shift)).sum()
        extrapolated = shift + since_restart / (since_restart + 3) * (shift - state.shift)
        first_size = jnp.where(state.iterations == 0, size, state.first_size)
        return _FistaState(shift, extrapolated, since_restart, state.iterations + 1, size, first_size)

    def continues(state: _FistaState) -> Array:
        return (state.size > reduction**2 * state.first_size) & (state.iterations < budget)

    zero = jnp.zeros((), start.dtype)
    last = lax.while_loop(continues, step, _FistaState(start, start, zero, jnp.int32(0), zero + 1, zero))
    return last.shift, last.iterations


def _diagonal_step_sizes(
    matrix: SwapMatrix, bounds: ShiftBounds, shift: Array, gradient: Array, slope: Array
) -> Float[Array, " swap"]:
    """Return the inverse of a diagonal that bounds the Hessian Cᵀ S′ C from above.

    (|C|ᵀ S′ |C| ω) / ω is one for any weights ω > 0. It is tightest when they are the sizes of the shifts to come.
    """
    swaps = len(shift)
    width = bounds.upper - bounds.lower
    mean_gradient = jnp.abs(gradient).sum() / jnp.maximum(matrix.columns, 1)
    curvature = matrix.rmatvec(slope, swaps, sign=1)
    is_at_bound = jnp.where(gradient > 0, shift <= bounds.lower, shift >= bounds.upper)
    distance = jnp.where(mean_gradient < curvature * width, safe_divide(mean_gradient, curvature), width)
    weight = distance * jnp.where(is_at_bound, _WEIGHT_AT_BOUND, 1)
    bound = matrix.rmatvec(slope * matrix.matvec(weight, len(slope), sign=1), swaps, sign=1)
    # A swap with no curvature gets a step that crosses the box even under a gradient far below the mean.
    return safe_divide(weight, jnp.maximum(bound, mean_gradient * machine_epsilon(shift) ** 0.5))


PATH_NEWTON = Method("newton", run, max_iterations=1000)
