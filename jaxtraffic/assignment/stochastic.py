"""Newton's method and the method of successive averages for the Markovian equilibrium, w = w̃(s(w)).

Both descend on the paper's Ψ(w) = Φ(s(w)), written as Σ (w s − ∫ s) − Σ g τ: that needs no s⁻¹, so a link's cost may be
constant. An iteration is one loading, at a trial flow that is then accepted or not.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.assignment import saturation
from jaxtraffic.assignment.loading import Loading, hessian_product, load
from jaxtraffic.assignment.market import Market
from jaxtraffic.numerics.arrays import ratio, select
from jaxtraffic.numerics.krylov import conjugate_gradients
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.numerics.roots import bisect

# If travellers would cycle for ever at free flow, starts are tried that add ever more to each link's cost: so many,
# from this share of a typical cost, and by this factor. No link is given more than so many times the total demand.
_STARTS, _FIRST_SURCHARGE, _SURCHARGE_GROWTH, _FULLEST_START = 12, 1 / 16, 3.0, 10.0
# A sharp choice is reached by way of softer ones. β, times the cost of a typical link, starts at no more than the first
# of these, and is raised by the factor each time that the gap is below the last.
_SOFTEST, _SHARPENING, _SHARPENS_AT = 12.0, 4.0, 3e-2
# In the same units, the β of the logit choice that a deterministic node makes.
_DETERMINISTIC = 1e4
# In rounding errors of its terms: a rise of Ψ below this is noise.
_NOISE = 512
# A step leaves at least this share of a link's flow, and of its spare capacity.
_KEPT = 0.1
_MOST_PRODUCTS, _LOOSEST_SOLVE = 500, 0.1
# A link is stiff if s′ w is above this share of a typical link's cost.
_STIFF = 1e-3
# Newton's step is cut by this factor when it leads uphill, and doubled again, up to 1, when it does not.
_BACKTRACK = 0.25
# Iterations without headway after which Newton's method has stalled: in general, and at a gap that may be all noise.
_PATIENCE, _PATIENCE_IN_NOISE = 200, 4


class Task(NamedTuple):
    market: Market
    tolerance: Float[Array, ""]


class Point(NamedTuple):
    flow: Float[Array, " link"]
    loading: Loading
    merit: Float[Array, ""]  # Ψ; ∞ until a flow with a sound loading is found
    gap: Float[Array, ""]
    sharpness: Float[Array, ""]


class State(NamedTuple):
    point: Point  # the last that was accepted
    direction: Float[Array, " link"]
    step: Float[Array, ""]
    sharpness: Float[Array, ""]
    starts: Int[Array, ""]  # tried at the full sharpness
    record: Record


@jax.jit
def start(market: Market, record: Record) -> State:
    flow, zero = jnp.zeros_like(market.costs.fixed), jnp.zeros((), market.dtype)
    sharpness = jnp.minimum(_SOFTEST / market.costs.typical, sharpest(market))
    loading = Loading(flow, jnp.zeros_like(market.demand.volume), jnp.array(False), jnp.array(False), zero, zero)
    point = Point(flow, loading, zero + jnp.inf, zero + jnp.inf, sharpness)
    return State(point, flow, zero + 1, sharpness, jnp.int32(0), record)


def msa_step(task: Task, state: State) -> State:
    """The paper's (MSA), with a constant step that is halved whenever it leads uphill."""
    state, is_accepted, _ = _tried(task.market, state)
    step = jnp.where(is_accepted | ~state.point.loading.is_sound, state.step, state.step / 2)
    record = state.record.halted_if(step < task.market.rounding, Status.STALLED)
    return state._replace(direction=state.point.loading.flow - state.point.flow, step=step, record=record)


def newton_step(task: Task, state: State) -> State:
    market = task.market
    state, is_accepted, chains = _tried(market, state)
    point, record = state.point, state.record
    direction = lax.cond(
        is_accepted & (record.value > task.tolerance),
        lambda: _newton_direction(task, point, chains),
        lambda: state.direction,
    )
    step = jnp.where(
        is_accepted, jnp.minimum(2 * state.step, 1), jnp.where(point.loading.is_sound, _BACKTRACK, 1) * state.step
    )
    patience = jnp.where(record.value < market.rounding**0.75, _PATIENCE_IN_NOISE, _PATIENCE)
    has_stalled = (record.iterations - record.headway_iteration >= patience) | (step < market.rounding)
    record = record.halted_if(has_stalled, Status.STALLED)
    return state._replace(direction=direction, step=step, record=record)


@jax.jit
def handed_to_newton(state: State) -> State:
    """Newton's method first looks again at the point that it is given, for the chains."""
    return state._replace(
        direction=0 * state.direction, step=jnp.ones_like(state.step), record=state.record.handed_over()
    )


def _newton_direction(task: Task, point: Point, chains: Any) -> Float[Array, " link"]:
    """Solves (I + H S′) d = w̃ − w, in the symmetric form (I + q H q) y = q (w̃ − w), with q = √S′ and y = q d."""
    market, loading = task.market, point.loading
    scale, residual = jnp.sqrt(market.costs.slope(point.flow)), loading.flow - point.flow
    tolerance = jnp.minimum(_LOOSEST_SOLVE, jnp.maximum(jnp.sqrt(point.gap), 0.1 * task.tolerance / point.gap))
    hessian = partial(hessian_product, market, loading, chains)
    found = conjugate_gradients(hessian, scale, scale * residual, tolerance, _MOST_PRODUCTS)
    # The two forms of d agree only for an exact y. The first is sure to descend, but is noise where q is tiny.
    is_stiff = scale**2 * jnp.maximum(point.flow, loading.flow) > _STIFF * market.costs.typical
    return jnp.where(is_stiff, ratio(found.solution, scale), residual - found.image)


def _tried(market: Market, state: State) -> tuple[State, Bool[Array, ""], Any]:
    """Load the next trial flow. Returns the state, moved there if it is accepted; whether it is; and its chains."""
    old, costs, record = state.point, market.costs, state.record
    flow = lax.cond(old.loading.is_sound, lambda: _stepped(market, state), lambda: _congested(market, state.starts))
    cost = costs.at(flow)
    loading, chains = load(market, cost, state.sharpness, is_rough=True)
    supply, demand = (flow * cost - costs.integral(flow)).sum(), market.demand.integral(loading.od_cost).sum()
    difference = jnp.linalg.norm(loading.flow - flow)
    gap = jnp.where(difference == 0, 0, difference / jnp.where(flow.any(), jnp.linalg.norm(flow), difference))
    trial = Point(flow, loading, supply - demand, gap, state.sharpness)

    noise = _NOISE * market.rounding * ((flow * cost).sum() + jnp.abs(demand))
    # The step from no flow is taken whatever it gives: the slopes there say nothing of the congestion to come.
    is_better = (trial.merit <= old.merit + noise) | (state.sharpness != old.sharpness) | ~old.flow.any()
    is_accepted = loading.is_sound & jnp.isfinite(trial.merit) & is_better
    point = select(is_accepted, trial, old)
    point = point._replace(loading=point.loading._replace(is_singular=old.loading.is_singular | loading.is_singular))

    # While the choice is still softened, the equilibrium is not the one that is wanted.
    is_soft = point.sharpness < sharpest(market)
    value = jnp.where(is_soft, jnp.maximum(point.gap, 1), point.gap)
    sharpens = (is_accepted & (gap < _SHARPENS_AT)) | ~point.loading.is_sound
    sharpness = jnp.where(sharpens, jnp.minimum(_SHARPENING * state.sharpness, sharpest(market)), state.sharpness)

    starts = state.starts + (~old.loading.is_sound & (state.sharpness == sharpest(market)))

    record = record.extended(1, value, objective=-point.merit, gap=point.gap)
    record = select(sharpness > state.sharpness, record.handed_over(), record)
    record = record.halted_if(~point.loading.is_sound & (starts > _STARTS), Status.INFEASIBLE)
    is_full = saturation.is_pressed(market, 1 - flow / costs.law.limit)
    is_overloaded = saturation.proves_overload(market, cost, loading.od_cost) | is_full
    record = record.halted_if(is_accepted & flow.any() & is_overloaded, Status.INFEASIBLE)
    return state._replace(point=point, sharpness=sharpness, starts=starts, record=record), is_accepted, chains


def _stepped(market: Market, state: State) -> Float[Array, " link"]:
    flow = state.point.flow
    step = jnp.where(state.sharpness == state.point.sharpness, state.step, 0)
    return jnp.clip(flow + step * state.direction, _KEPT * flow, flow + (1 - _KEPT) * (market.costs.law.limit - flow))


def _congested(market: Market, attempt: Int[Array, ""]) -> Float[Array, " link"]:
    """No flow at first; then the flow that adds a surcharge to each link's cost, or as much of it as it can."""
    costs, zero = market.costs, jnp.zeros_like(market.costs.fixed)
    surcharge = _FIRST_SURCHARGE * _SURCHARGE_GROWTH ** (attempt - 1).astype(zero.dtype) * costs.typical
    fullest = jnp.minimum(_FULLEST_START * market.demand.volume.sum(), (1 - _KEPT**3) * costs.law.limit)
    free_flow = costs.at(zero)
    flow = bisect(lambda flow: costs.at(flow) < free_flow + surcharge, zero, fullest)
    return jnp.where((attempt > 0) & (costs.at(fullest) > free_flow), flow, 0)


def sharpest(market: Market) -> Float[Array, ""]:
    assert market.choice is not None
    deterministic = jnp.where(market.choice._is_deterministic().any(), _DETERMINISTIC / market.costs.typical, 0)
    return jnp.maximum(market.choice._sharpness(), deterministic)
