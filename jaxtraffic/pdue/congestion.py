"""The speed factor G and the discomfort π, as functions of the total density over the jam density."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.numerics.cost_law import CostFunction
from jaxtraffic.numerics.pytrees import FUNCTION, register_with_functions
from jaxtraffic.numerics.xla import fast_maximum, fast_minimum

# The functions are sampled at this many densities, to check them and to find the critical density.
_SAMPLES = 1024
# This is added to a density, so that a root of it has a finite slope.
_TINY_DENSITY = 1e-20
# G may rise by this many rounding errors from one sample to the next.
_ROUNDINGS = 16
# A wave that is slower than this share of the free-flow speed is taken to stand still.
_SLOWEST_WAVE = 1e-3
# Demand sets out only below this share of the jam density, and while the flow is above this share of the capacity. If
# it filled a district to a standstill, the drivers there would have no best direction, and no iteration would settle.
_ENTRY_DENSITY = 0.95
_ENTRY_FLOW = 0.05


class LawProperties(NamedTuple):
    """What sampling shows of a congestion law.

    Attributes:
        free_factor: G(0).
        max_wave_factor: The highest speed of vehicles and of waves, as a multiple of u_f.
        counter_wave_factor: The highest such speed of the waves that go backwards below the critical density, or
            forwards above it. It is 0 unless the flow has several maxima.
        is_factor_valid: Whether G starts positive, is finite and does not rise.
        is_discomfort_valid: Whether π is finite and not negative.
    """

    free_factor: Float[Array, ""]
    max_wave_factor: Float[Array, ""]
    counter_wave_factor: Float[Array, ""]
    is_factor_valid: Bool[Array, ""]
    is_discomfort_valid: Bool[Array, ""]


@register_with_functions
@dataclass(frozen=True)
class CongestionLaw:
    """The user's G and π, each traced for a single density. Its methods take the density as a share of the jam density.

    Attributes:
        factor_function: G(density, parameters), or None for Greenshields' 1 − ρ / ρ_jam.
        discomfort_function: π(density, parameters), or None.
        parameters: The second argument of both.
        jam_density: In the user's units.
        critical_density: The density at which the flow ρ G is largest.
        capacity: That flow.
        entry_limit: The density up to which vehicles can set out. Beyond it they wait at their origin.
    """

    factor_function: CostFunction | None = field(metadata=FUNCTION)
    discomfort_function: CostFunction | None = field(metadata=FUNCTION)
    parameters: Any
    jam_density: Float[Array, ""]
    critical_density: Float[Array, ""]
    capacity: Float[Array, ""]
    entry_limit: Float[Array, ""]

    @classmethod
    def of(
        cls, factor: CostFunction | None, discomfort: CostFunction | None, parameters: Any, jam_density: Array
    ) -> "CongestionLaw":
        """Return the law, with its critical density found by sampling and then by sampling again around the best."""
        law = cls(factor, discomfort, parameters, *[jam_density] * 4)
        critical = jnp.full_like(jam_density, 0.5)
        for width in 0.5, 1 / _SAMPLES:
            samples = critical + width * jnp.linspace(-1, 1, _SAMPLES, dtype=jam_density.dtype)
            critical = samples[(samples * law.speed_factor(samples)).argmax()]
        # The flow is flat at its maximum, so the capacity's derivative does not need that of the critical density.
        critical = lax.stop_gradient(critical)
        capacity = critical * law.speed_factor(critical)
        return replace(law, critical_density=critical, capacity=capacity, entry_limit=law._entry_limit(capacity))

    def _entry_limit(self, capacity: Array) -> Array:
        """Return the highest density up to `_ENTRY_DENSITY` whose flow is at least `_ENTRY_FLOW` of the capacity."""
        samples = jnp.linspace(_ENTRY_DENSITY, 0, _SAMPLES, dtype=capacity.dtype)
        excess = samples * self.speed_factor(samples) - _ENTRY_FLOW * capacity
        first = (excess >= 0).argmax()
        step = safe_divide(excess[first], excess[first] - excess[first - 1]) * (_ENTRY_DENSITY / (_SAMPLES - 1))
        return samples[first] + jnp.where(first > 0, step, 0)

    def speed_factor(self, density: Array) -> Array:
        """Return G, which is 0 from the jam density on."""
        clipped = _clip(density)
        factor = 1 - clipped if self.factor_function is None else self._call(self.factor_function, clipped)
        return jnp.where((density < 1) & (factor > 0), factor, 0)

    def exit_factor(self, density: Array, factor: Array) -> Array:
        """Return what takes the place of G into a centre, which has room for all: a queue enters at the capacity."""
        queued = self.capacity / fast_maximum(density, self.critical_density)
        return jnp.where(density < self.critical_density, factor, queued)

    def supply(self, density: Array, factor: Array) -> Array:
        """Return the flow that a cell can take in, as a share of the capacity. `factor` is G at that density."""
        return jnp.where(density < self.critical_density, 1, density * factor * (1 / self.capacity))

    def demand(self, density: Array, factor: Array) -> Array:
        """Return the flow that a cell can send, as a share of the capacity. `factor` is G at that density."""
        return jnp.where(density < self.critical_density, fast_maximum(density, 0) * factor * (1 / self.capacity), 1)

    def wave_factor(self, density: Array, factor: Array) -> Array:
        """Return the higher of G and the slope |(ρ G)′| of the flow, which is taken from within at 0 and at the jam."""
        within = jnp.clip(density, 1 / _SAMPLES, 1 - 1 / _SAMPLES)
        _, slope = jax.jvp(lambda density: density * self.speed_factor(density), (within,), (jnp.ones_like(within),))
        return fast_maximum(jnp.abs(slope), factor)

    def discomfort(self, density: Array) -> Array | None:
        """Return π, a time per length in the user's units, or None if there is no discomfort."""
        return None if self.discomfort_function is None else self._call(self.discomfort_function, _clip(density))

    def properties(self) -> LawProperties:
        """Sample both functions from 0 up to the jam density."""
        samples = jnp.arange(_SAMPLES, dtype=self.jam_density.dtype) / _SAMPLES
        factor = self.speed_factor(samples)
        unclipped = factor if self.factor_function is None else self._call(self.factor_function, samples)
        never_rises = (jnp.diff(factor) <= _ROUNDINGS * machine_epsilon(factor) * factor[0]).all()
        discomfort = jnp.zeros(()) if self.discomfort_function is None else self.discomfort(samples)
        assert discomfort is not None
        waves = _SAMPLES * jnp.diff(samples * factor)
        counter_wave = jnp.where(jnp.arange(_SAMPLES - 1) < (samples * factor).argmax(), -waves, waves).max()
        return LawProperties(
            free_factor=factor[0],
            max_wave_factor=jnp.maximum(factor[0], jnp.abs(waves).max()),
            counter_wave_factor=jnp.where(counter_wave > _SLOWEST_WAVE * factor[0], counter_wave, 0),
            is_factor_valid=jnp.isfinite(unclipped).all() & (factor[0] > 0) & never_rises,
            is_discomfort_valid=((discomfort >= 0) & (discomfort < jnp.inf)).all(),
        )

    def _call(self, function: CostFunction, density: Array) -> Array:
        def at_one(density: Array) -> Array:
            value = jnp.asarray(function(density, self.parameters), density.dtype)
            if value.shape:
                raise InputError(
                    f"a function of the density gives the shape {value.shape}. Return one value for each it is given."
                )
            return value

        return jnp.vectorize(at_one)(density * self.jam_density)


@jax.jit
def law_properties(
    factor: CostFunction | None, discomfort: CostFunction | None, parameters: Any, jam_density: Array
) -> LawProperties:
    """Return the properties of the law with these functions."""
    return CongestionLaw(factor, discomfort, parameters, *[jam_density] * 4).properties()


def _clip(density: Array) -> Array:
    return fast_minimum(fast_maximum(0, density) + _TINY_DENSITY, 1)
