"""The adjoint state method of Luo et al., §3.2.1: factored distances, the continuous adjoint, and Armijo steps.

Its direction (3.14) is the gradient of the continuum's J and not of the discrete one, so the line search stalls
short of the minimum. No flow meets the demand exactly, so there is no upper bound and no gap. The criterion is the
paper's ‖ξ̃‖₂, relative to the norm of the traffic.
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
from jaxtraffic.numerics.arrays import map_batch, ratio, select
from jaxtraffic.numerics.descent import decreases_enough
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.wardrop.certificate import Dual, screened, travel_cost
from jaxtraffic.wardrop.city import City

_MAX_HALVINGS = 20
# Of the typical metric: λ = i/ξ needs ξ > 0.
_LEAST_METRIC = 1e-4


class State(NamedTuple):
    dual: Dual
    direction: Float[Array, "nx ny"]
    flux: Float[Array, "origin 2 nx ny"]
    rate: Float[Array, ""]
    record: Record


@jax.jit
def start(city: City) -> State:
    record = Record.empty(("objective", "gradient"), city.spacing.dtype).halted_if(~city.is_valid, Status.INVALID)
    return _arrived(city, _dual(city, city.typical_intensity()), city.metric_scale / city.intensity_scale, record, 0)


class _Search(NamedTuple):
    dual: Dual
    rate: Float[Array, ""]
    trials: Array
    accepted: Array


def step(city: City, state: State) -> State:
    metric = city.cost(state.dual.intensity)

    def try_half(search: _Search) -> _Search:
        rate = search.rate / 2
        trial = jnp.maximum(metric + rate * state.direction, _floor(city))  # (3.24), with the projection that it lacks
        dual = _dual(city, city.cost.inverse(trial))
        predicted = -(city.spacing**2) * jnp.sum(state.direction * (trial - metric))
        accepted = decreases_enough(-dual.value, -state.dual.value, predicted) & (dual.value > state.dual.value)
        return _Search(dual, rate, search.trials + 1, accepted)

    first = _Search(state.dual, 4 * state.rate, jnp.int32(0), jnp.bool(False))  # so twice the last step is tried first
    search = lax.while_loop(lambda search: ~search.accepted & (search.trials < _MAX_HALVINGS), try_half, first)
    record = state.record.halted_if(~search.accepted, Status.STALLED)
    return _arrived(city, select(search.accepted, search.dual, state.dual), search.rate, record, 1)


def _floor(city: City) -> Array:
    return jnp.where(city.mask, jnp.maximum(city.cost.free_flow(), _LEAST_METRIC * city.metric_scale), 0)


def _dual(city: City, intensity: Array) -> Dual:
    metric = jnp.where(city.mask, city.cost(intensity), jnp.inf)
    distance = map_batch(lambda origin: factored_map(metric, origin, city.spacing), city.origins)
    total_cost = travel_cost(city.balance, distance)
    return Dual(total_cost - city.conjugate(intensity), intensity, distance, total_cost)


def _arrived(city: City, dual: Dual, rate: Array, record: Record, iterations: int) -> State:
    """The state at a new metric, with the direction ξ̃ = ξ Σ λ − H*′(ξ)."""

    def for_origin(origin: Array, balance: Array, distance: Array) -> tuple[Array, Array]:
        state = adjoint_state(distance, origin, jnp.maximum(balance, 0))
        return state, net_flux(each(lambda drop: state * drop / city.spacing, drops(distance)))

    states, flux = map_batch(for_origin, city.origins, city.balance, dual.distance)
    metric = city.cost(dual.intensity)
    traffic = metric * states.sum(axis=0)
    direction = traffic - dual.intensity
    is_held = (direction < 0) & (dual.intensity <= city.cost.inverse(_floor(city)))
    size = jnp.sqrt(ratio(jnp.sum(jnp.where(is_held, 0, direction) ** 2), jnp.sum(traffic**2)))
    record = record.extended(iterations, size, objective=dual.value, gradient=size)
    return State(dual, direction, flux, rate, screened(city, record, dual))
