"""The adjoint state method of Luo et al., §3.2.1: factored distances, the continuous adjoint, and Armijo steps.

Its direction (3.14) is the gradient of the continuum's J and not of the discrete one, so the line search fails before
the direction vanishes. It then goes on with the paper's other choice, a fixed step, halved whenever it overshoots. No
flow meets the demand exactly, so there is no upper bound and no gap. The criterion is the paper's ‖ξ̃‖₂, relative to
the norm of the traffic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.eikonal.continuous_adjoint import adjoint_state
from jaxtraffic.eikonal.factored import factored_map
from jaxtraffic.eikonal.unfactored import drops
from jaxtraffic.grid.flux import net_flux
from jaxtraffic.grid.neighbours import each
from jaxtraffic.numerics.arrays import select
from jaxtraffic.numerics.descent import decreases_enough
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.wardrop.certificate import Dual, empty_record, screened, travel_cost
from jaxtraffic.wardrop.city import City

_MAX_HALVINGS = 12
# In the problem's own scales.
_FIRST_FIXED_STEP = 0.02
# The share of −J that fixed steps may give back. With a steep cost they can diverge, and then count as stalled.
_SETBACK = 0.01
# Of the typical metric: λ = i/ξ needs ξ > 0.
_LEAST_METRIC = 1e-4


class State(NamedTuple):
    dual: Dual
    direction: Float[Array, "nx ny"]
    flux: Float[Array, "origin 2 nx ny"]
    rate: Float[Array, ""]
    least_value: Float[Array, ""]  # of −J, for fixed steps; −∞ until the line search has been given up
    record: Record


@jax.jit
def start(city: City, intensity: Array | None) -> State:
    record = empty_record(city, ("objective", "gradient"))
    dual = _dual(
        city, city.typical_intensity() if intensity is None else jnp.maximum(intensity, city.cost.inverse(_floor(city)))
    )
    direction, flux, record = _direction(city, dual, record, iterations=0)
    return State(
        dual, direction, flux, city.metric_scale / city.intensity_scale, jnp.full_like(dual.value, -jnp.inf), record
    )


class _Search(NamedTuple):
    dual: Dual
    rate: Float[Array, ""]
    trials: Array
    accepted: Array


def step(city: City, state: State) -> State:
    metric, is_fixed = city.cost(state.dual.intensity), state.least_value > -jnp.inf

    def try_half(search: _Search) -> _Search:
        rate = search.rate / 2
        trial = jnp.maximum(metric + rate * state.direction, _floor(city))  # (3.24), with the projection that it lacks
        dual = _dual(city, city.cost.inverse(trial))
        predicted = -(city.spacing**2) * jnp.sum(state.direction * (trial - metric))
        accepted = decreases_enough(-dual.value, -state.dual.value, predicted) & (dual.value > state.dual.value)
        return _Search(dual, rate, search.trials + 1, jnp.where(is_fixed, dual.value >= state.least_value, accepted))

    # The search tries twice the last step first.
    first = _Search(state.dual, jnp.where(is_fixed, 2, 4) * state.rate, jnp.int32(0), jnp.bool(False))
    search = lax.while_loop(lambda search: ~search.accepted & (search.trials < _MAX_HALVINGS), try_half, first)
    dual = select(search.accepted, search.dual, state.dual)
    direction, flux, record = _direction(city, dual, state.record, iterations=1)

    overshot = is_fixed & (jnp.sum(direction * state.direction) < 0)
    fixed_rate = _FIRST_FIXED_STEP * city.metric_scale / city.intensity_scale
    rate = jnp.where(search.accepted, jnp.where(overshot, search.rate / 2, search.rate), fixed_rate)
    least_value = jnp.where(is_fixed | search.accepted, state.least_value, dual.value - _SETBACK * jnp.abs(dual.value))
    return State(
        dual, direction, flux, rate, least_value, record.halted_if(is_fixed & ~search.accepted, Status.STALLED)
    )


def _floor(city: City) -> Array:
    return jnp.where(city.mask, jnp.maximum(city.cost.free_flow(), _LEAST_METRIC * city.metric_scale), 0)


def _dual(city: City, intensity: Array) -> Dual:
    metric = jnp.where(city.mask, city.cost(intensity), jnp.inf)

    def for_origin(shared: tuple[Array, Array], origin: Array) -> Array:
        return factored_map(shared[0], origin, shared[1], city.hardware.is_wide)

    distance = city.hardware.map(for_origin, (metric, city.spacing), city.origins)
    total_cost = travel_cost(city.balance, distance)
    return Dual(total_cost - city.conjugate(intensity), intensity, distance, total_cost)


def _direction(city: City, dual: Dual, record: Record, iterations: int) -> tuple[Array, Array, Record]:
    """The direction ξ̃ = ξ Σ λ − H*′(ξ), the flux λ ∇T, and the record with the direction's norm."""

    def for_origin(spacing: Array, origin: Array, balance: Array, distance: Array) -> tuple[Array, Array]:
        state = adjoint_state(distance, origin, jnp.maximum(balance, 0), city.hardware.is_wide)
        return state, net_flux(each(lambda drop: state * drop / spacing, drops(distance)))

    states, flux = city.hardware.map(for_origin, city.spacing, city.origins, city.balance, dual.distance)
    metric = city.cost(dual.intensity)
    traffic = metric * states.sum(axis=0)
    direction = traffic - dual.intensity
    size = jnp.sqrt(jnp.sum(direction**2) / jnp.sum(traffic**2))
    record = record.extended(iterations, size, objective=dual.value, gradient=size)
    return direction, flux, screened(city, record, dual)
