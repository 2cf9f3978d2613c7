"""The paper's self-adaptive method of successive averages on the potential (§5.4), from its reactive start (§5.5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.numerics import loop
from jaxtraffic.numerics.loop import Goal, Record
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.numerics.supervision import Supervisor
from jaxtraffic.pdue.assessment import Assessment, assess
from jaxtraffic.pdue.city import City
from jaxtraffic.pdue.marching import Snapshots, advanced, least_cost, potential_of, steady_potential, with_start
from jaxtraffic.pdue.scheme import Field

# The paper's (69), after its first step of 1, which takes the reactive start's potential.
_FIRST_STEPS = np.array([0.4, 0.3, 0.2, 0.15, 0.1, 0.05])
# The paper has no floor, and its step then often collapses.
_LEAST_STEP = 0.02
# The instantaneous potential need not be exact: it only gives a start.
_REACTIVE_TOLERANCE = 1e-3


class State(NamedTuple):
    found: Assessment
    step: Float[Array, ""]  # the last
    normal: Float[Array, "2 3"]  # the normal equations of the fit r(λ) − 1 = a λ + b λ², to the steps so far
    record: Record


def run(
    city: City, is_valid: Array, goal: Goal, supervisor: Supervisor, density: Snapshots | None
) -> tuple[Assessment, Record]:
    """From the potential of a density after the first snapshot, if one is given."""
    potential = _reactive_start(city) if density is None else least_cost(city, density)
    stage = supervisor.at("msa", f"msa on {city.cells.nx} × {city.cells.ny}")._replace(criterion="residual")
    state = loop.iterate(_step, city, _start(city, assess(city, potential), is_valid), goal, stage)
    return state.found, state.record


@jax.jit
def _reactive_start(city: City) -> Snapshots:
    """The potential of the traffic of drivers who steer by the costs of the moment, as they are at each snapshot."""

    def interval(state: tuple[Field, Field], profile: Array) -> tuple[tuple[Field, Field], Field]:
        density, potential = state
        potential = steady_potential(city, density, potential, _REACTIVE_TOLERANCE)
        density, _ = advanced(city, density, potential, potential, profile)
        return (density, potential), density

    return potential_of(city, with_start(city, lax.scan(interval, (city.initial, city.terminal), city.mesh.profile)[1]))


@jax.jit
def _start(city: City, found: Assessment, is_valid: Array) -> State:
    record = Record.empty(["objective", "residual", "step"], city.dtype).halted_if(~is_valid, Status.INVALID)
    one = jnp.ones((), city.dtype)
    return State(found, one, jnp.zeros((2, 3), city.dtype), _noted(city, record, found, one))


def _step(city: City, state: State) -> State:
    (aa, ab, ar), (_, bb, br) = state.normal
    fitted = -(ar * bb - br * ab) / (2 * (aa * br - ab * ar))
    step = jnp.maximum(jnp.where((fitted > 0) & (fitted < 1), fitted, state.step / 2), _LEAST_STEP)
    number = state.record.iterations - 1
    step = jnp.where(
        number < len(_FIRST_STEPS), jnp.asarray(_FIRST_STEPS, city.dtype).at[number].get(mode="clip"), step
    )

    found = assess(city, state.found.potential + step * (state.found.best - state.found.potential))
    terms = jnp.stack([step, step**2, (found.error / state.found.error) ** 2 - 1])
    return State(found, step, state.normal + terms[:2, None] * terms[None], _noted(city, state.record, found, step))


def _noted(city: City, record: Record, found: Assessment, step: Array) -> Record:
    cost = found.cost * city.cost_unit * city.vehicle_unit
    record = record.extended(1, found.residual, objective=cost, residual=found.residual, step=step)
    return record.halted_if(~jnp.isfinite(found.residual), Status.INVALID)
