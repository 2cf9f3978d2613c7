"""Each method as a sequence of runs of the solver loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.errors import require_choice
from jaxtraffic.numerics.loop import Goal, Observer, Record, iterate, may_be_running
from jaxtraffic.wardrop import adjoint_state, admm, descent, subgradient
from jaxtraffic.wardrop.certificate import Bounds, Dual, Primal, empty_record
from jaxtraffic.wardrop.city import City

# ADMM is the faster down to this gap, provided that it has had this many iterations to shape the metric. L-BFGS gives
# the work back if it cannot halve the gap in so many evaluations.
_HANDOVER_GAP, _HANDOVER_ITERATIONS, _LBFGS_PATIENCE = 1e-3, 100, 150
# The gradient falls by orders of magnitude in the first steps, which a long memory of its square would hold against it.
_ADAM = optax.adam(lambda count: 0.05 / jnp.sqrt(1 + count / 20), b2=0.9)


class Run(NamedTuple):
    city: City
    goal: Goal
    observer: Callable[[str], Observer | None]  # for a stage of that name


class Found(NamedTuple):
    dual: Dual
    primal: Primal
    record: Record


class Method(NamedTuple):
    name: str
    run: Callable[[Run], Found]
    max_iterations: int


def _auto(run: Run) -> Found:
    if run.city.stencil != OSHER_SETHIAN:  # J has a kink at its minimum, where descent stalls
        return _admm(run)
    first = _continue_admm(
        run, _start(admm.start, run.city), run.goal.handing_over(at=_HANDOVER_GAP, not_before=_HANDOVER_ITERATIONS)
    )
    if not may_be_running(first.record, run.goal):
        return _found(first)
    second = _continue_lbfgs(run, first.bounds, first.record, run.goal.with_patience(_LBFGS_PATIENCE))
    record = second.record.handed_over()
    if not may_be_running(record, run.goal):
        return _found(second)
    return _found(_continue_admm(run, first._replace(bounds=second.bounds, record=record), run.goal))


def _admm(run: Run) -> Found:
    return _found(_continue_admm(run, _start(admm.start, run.city), run.goal))


def _lbfgs(run: Run) -> Found:
    bounds, record = _blank(run.city)
    return _found(_continue_lbfgs(run, bounds, record, run.goal))


def _by_optimizer(name: str, optimizer: optax.GradientTransformation, run: Run) -> Found:
    data, state = descent.start_descent(optimizer, run.city, *_blank(run.city))
    return _found(iterate(descent.descent_step, data, state, run.goal, run.observer(name)))


def _subgradient(run: Run) -> Found:
    state = _start(subgradient.start, run.city)
    return _found(iterate(subgradient.step, run.city, state, run.goal, run.observer("subgradient")))


def _adjoint_state(run: Run) -> Found:
    state = adjoint_state.start(run.city)
    state = iterate(adjoint_state.step, run.city, state, run.goal, run.observer("adjoint-state"))
    return Found(state.dual, Primal(state.dual.value, state.dual.intensity, state.flux), state.record)


def _continue_admm(run: Run, state: admm.State, goal: Goal) -> admm.State:
    return iterate(admm.step, (run.city, goal.max_iterations), state, goal, run.observer("admm"))


def _continue_lbfgs(run: Run, bounds: Bounds, record: Record, goal: Goal) -> descent.LbfgsState:
    power, search = descent.start_lbfgs(run.city, bounds.dual.intensity)
    state = descent.LbfgsState(search, bounds, record.handed_over())
    return iterate(descent.lbfgs_step, descent.Chart(run.city, power), state, goal, run.observer("lbfgs"))


@jax.jit
def _blank(city: City) -> tuple[Bounds, Record]:
    return Bounds.unknown(city), empty_record(city)


@partial(jax.jit, static_argnums=0)
def _start(start: Callable[[City, Bounds, Record], Any], city: City) -> Any:
    return start(city, *_blank(city))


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
