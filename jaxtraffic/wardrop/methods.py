"""Each method as a sequence of runs of the solver loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.errors import require_choice
from jaxtraffic.numerics.arrays import is_traced, select
from jaxtraffic.numerics.loop import Goal, Record, iterate, may_be_running, repeat
from jaxtraffic.numerics.rehearsal import rehearsable
from jaxtraffic.numerics.supervision import Supervisor
from jaxtraffic.wardrop import adjoint_state, admm, descent, sensitivity, subgradient
from jaxtraffic.wardrop.certificate import Bounds, Dual, Primal, empty_record, evaluate, recorded
from jaxtraffic.wardrop.city import City

# ADMM is the faster down to this gap, provided that it has had this many iterations to shape the metric; or
# so many, if it had a start.
_HANDOVER_GAP, _HANDOVER_ITERATIONS, _HANDOVER_FROM_START = 1e-3, 100, 40
# Either gives way to the other if it cannot halve the gap in so many iterations, and twice as many in each later round.
_PATIENCE = 160
# At this tolerance or less, Newton's method then settles the fields, if the gap is within its reach. Its result is kept
# unless it has a larger gap, and one above rounding.
_POLISHED, _NEWTONS_REACH, _ROUNDING_GAP = 1e-9, 1e-5, 1e-13
# The gradient falls by orders of magnitude in the first steps, which a long memory of its square would hold against it.
_ADAM = optax.adam(lambda count: 0.05 / jnp.sqrt(1 + count / 20), b2=0.9)


class Run(NamedTuple):
    city: City
    goal: Goal
    supervisor: Supervisor
    start: Array | None  # an intensity


class Found(NamedTuple):
    dual: Dual
    primal: Primal
    record: Record


class Method(NamedTuple):
    name: str
    run: Callable[[Run], Found]
    max_iterations: int


class _Round(NamedTuple):
    state: admm.State
    goal: Goal  # for ADMM's turn

    @property
    def record(self) -> Record:
        return self.state.record


def _auto(run: Run) -> Found:
    if run.city.stencil != OSHER_SETHIAN:  # J has a kink at its minimum, where descent stalls
        return _admm(run)

    def take_turns(turn: _Round) -> _Round:
        patience = turn.goal.patience
        run.supervisor.note("patience", patience)
        run.supervisor.journal.forget("lbfgs")
        state = _continue_admm(run, turn.state, turn.goal)
        if may_be_running(state.record, run.goal):
            descended = _continue_lbfgs(run, state.bounds, state.record, run.goal.with_patience(patience))
            state = state._replace(bounds=descended.bounds, record=descended.record.handed_over())
        return _Round(state, run.goal.with_patience(2 * patience))

    patience = run.supervisor.recall("patience", _PATIENCE)
    shaping = run.supervisor.recall("shaping", _HANDOVER_ITERATIONS if run.start is None else _HANDOVER_FROM_START)
    goal = run.goal.handing_over(at=_HANDOVER_GAP, not_before=shaping) if patience == _PATIENCE else run.goal
    first = _Round(_start(admm.start, run.city, run.start), goal.with_patience(patience))
    found = _found(repeat(take_turns, first, run.goal).state)
    tolerance: Any = run.goal.tolerance
    if not is_traced(tolerance) and tolerance > _POLISHED:
        return found
    is_wanted = (tolerance <= _POLISHED) & (found.record.value <= _NEWTONS_REACH)
    if is_traced(is_wanted):
        return lax.cond(is_wanted, _polished, lambda _, found: found, run.city, found)
    return _polished(run.city, found) if is_wanted else found


@jax.jit
def _polished(city: City, found: Found) -> Found:
    bounds = evaluate(city, sensitivity.polished(city, found.dual.intensity))
    better = Found(*bounds, recorded(city, found.record, bounds, 0))
    return select(bounds.gap <= jnp.maximum(found.record.value, _ROUNDING_GAP), better, found)


def rehearse_auto(city: City, goal: Goal) -> Found:
    """One step of each method. The certificate takes longest to compile, so it comes early."""
    state = _start(admm.start, city, None)
    power, search = descent.start_lbfgs(city, state.bounds.dual.intensity)
    descent.lbfgs_step(descent.Chart(city, power), descent.LbfgsState(search, state.bounds, state.record))
    return _found(admm.step((city, goal.max_iterations), state))


def _admm(run: Run) -> Found:
    return _found(_continue_admm(run, _start(admm.start, run.city, run.start), run.goal))


def _lbfgs(run: Run) -> Found:
    bounds, record = _blank(run.city, run.start)
    return _found(_continue_lbfgs(run, bounds, record, run.goal))


def _by_optimizer(name: str, optimizer: optax.GradientTransformation, run: Run) -> Found:
    data, state = descent.start_descent(optimizer, run.city, *_blank(run.city, run.start))
    return _found(iterate(descent.descent_step, data, state, run.goal, run.supervisor.at(name)))


def _subgradient(run: Run) -> Found:
    state = _start(subgradient.start, run.city, run.start)
    return _found(iterate(subgradient.step, run.city, state, run.goal, run.supervisor.at("subgradient")))


def _adjoint_state(run: Run) -> Found:
    state = adjoint_state.start(run.city, run.start)
    state = iterate(adjoint_state.step, run.city, state, run.goal, run.supervisor.at("adjoint-state"))
    return Found(state.dual, Primal(state.dual.value, state.dual.intensity, state.flux), state.record)


def _continue_admm(run: Run, state: admm.State, goal: Goal) -> admm.State:
    data, stage = (run.city, goal.max_iterations), run.supervisor.at("admm")
    return iterate(admm.step, data, state, goal, stage, in_pieces=run.city.is_small)


def _continue_lbfgs(run: Run, bounds: Bounds, record: Record, goal: Goal) -> descent.LbfgsState:
    power, search = descent.start_lbfgs(run.city, bounds.dual.intensity)
    chart, state = descent.Chart(run.city, power), descent.LbfgsState(search, bounds, record.handed_over())
    return iterate(descent.lbfgs_step, chart, state, goal, run.supervisor.at("lbfgs"), in_pieces=run.city.is_small)


@jax.jit
def _blank(city: City, intensity: Array | None) -> tuple[Bounds, Record]:
    return Bounds.unknown(city) if intensity is None else evaluate(city, intensity), empty_record(city)


@rehearsable
@partial(jax.jit, static_argnums=0)
def _start(start: Callable[[City, Bounds, Record, bool], Any], city: City, intensity: Array | None) -> Any:
    bounds, record = _blank(city, intensity)
    return start(city, bounds, record, intensity is not None)


def _found(state: Any) -> Found:
    return Found(state.bounds.dual, state.bounds.primal, state.record)


METHODS = {
    method.name: method
    for method in (
        Method("auto", _auto, 20_000),
        Method("admm", _admm, 20_000),
        Method("lbfgs", _lbfgs, 5_000),
        Method("adam", partial(_by_optimizer, "adam", _ADAM), 5_000),
        Method("subgradient", _subgradient, 5_000),
        Method("adjoint-state", _adjoint_state, 2_000),
    )
}


def method_for(method: str | optax.GradientTransformation) -> Method:
    if isinstance(method, optax.GradientTransformation):
        return METHODS["adam"]._replace(name="optax", run=partial(_by_optimizer, "optax", method))
    require_choice("method", method, METHODS)
    return METHODS[method]
