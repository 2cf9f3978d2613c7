"""The paper's G and π, as functions of the total density over the jam density."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import larger, smaller
from jaxtraffic.numerics.laws import CostFunction
from jaxtraffic.numerics.outcome import STATIC

_SAMPLES = 1024
# Added to a density, so that the slope of a root of it is finite.
_TRICKLE = 1e-20


class Survey(NamedTuple):
    fastest: Float[Array, ""]  # of vehicles and of waves, as a share of u_f
    is_law_sound: Bool[Array, ""]  # G starts positive, is finite, and does not rise
    is_discomfort_sound: Bool[Array, ""]  # π is finite and not negative


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Congestion:
    law: CostFunction | None = field(metadata=STATIC)  # None for Greenshields' 1 − ρ / ρ_jam
    discomfort: CostFunction | None = field(metadata=STATIC)
    parameters: Any
    jam_density: Float[Array, ""]
    critical: Float[Array, ""]  # where the flow ρ G is largest
    capacity: Float[Array, ""]  # that flow

    @classmethod
    def of(cls, law: CostFunction | None, discomfort: CostFunction | None, parameters: Any, jam: Array) -> "Congestion":
        self = cls(law, discomfort, parameters, jam, jam, jam)
        critical, width = jnp.full_like(jam, 0.5), 0.5
        for _ in range(2):
            samples = critical + width * jnp.linspace(-1, 1, _SAMPLES, dtype=jam.dtype)
            critical, width = samples[(samples * self.factor(samples)).argmax()], 2 * width / _SAMPLES
        critical = lax.stop_gradient(critical)  # the flow is flat there, so its derivative does not need this one's
        return replace(self, critical=critical, capacity=critical * self.factor(critical))

    def factor(self, density: Array) -> Array:
        """G, which is 0 from the jam density on."""
        within = _within(density)
        factor = 1 - within if self.law is None else self._call(self.law, within)
        return jnp.where((density < 1) & (factor > 0), factor, 0)

    def exit_factor(self, density: Array, factor: Array) -> Array:
        """What takes the place of G at a centre, which has room for all: a queue leaves it at the capacity."""
        return jnp.where(density < self.critical, factor, self.capacity / larger(density, self.critical))

    def toll(self, density: Array) -> Array | None:
        """π, a time per length."""
        return None if self.discomfort is None else self._call(self.discomfort, _within(density))

    def survey(self) -> Survey:
        samples = jnp.arange(_SAMPLES, dtype=self.jam_density.dtype) / _SAMPLES
        factor, toll = self.factor(samples), self.toll(samples)
        raw = factor if self.law is None else self._call(self.law, samples)
        rounding = 16 * float(jnp.finfo(factor.dtype).eps) * factor[0]
        return Survey(
            fastest=jnp.maximum(factor[0], _SAMPLES * jnp.abs(jnp.diff(samples * factor)).max()),
            is_law_sound=jnp.isfinite(raw).all() & (factor[0] > 0) & (jnp.diff(factor) <= rounding).all(),
            is_discomfort_sound=jnp.array(True) if toll is None else ((toll >= 0) & (toll < jnp.inf)).all(),
        )

    def _call(self, function: CostFunction, density: Array) -> Array:
        value = jnp.asarray(function(density * self.jam_density, self.parameters), density.dtype)
        if value.shape not in ((), density.shape):
            raise InputError(
                f"a function of the density gives the shape {value.shape}. Return one value for each it is given."
            )
        return jnp.broadcast_to(value, density.shape)


def _within(density: Array) -> Array:
    return smaller(larger(0, density) + _TRICKLE, 1)
