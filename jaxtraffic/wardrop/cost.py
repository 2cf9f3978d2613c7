"""The congestion law g, and all that the solvers derive from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.quadrature import integrate
from jaxtraffic.numerics.roots import bisect

CostFunction = Callable[[Float[Array, "nx ny"], Any], Float[Array, "nx ny"]]

# A cost that stops being valid has a pole there, and has not just turned down, if it has grown this much on the way.
_POLE_GROWTH = 10.0


def square_root(intensity: Array, parameters: Any) -> Array:
    """The papers' cost: g = √i, so that H = ⅔ i^(3/2) and H* = ξ³/3."""
    return jnp.sqrt(intensity)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CostLaw:
    """g with its parameters bound. It is 0 on obstacles, whatever the parameters hold there.

    Attributes:
        limit: The largest intensity in play: the capacity where g has a pole, or else one that no flow can reach.
    """

    function: CostFunction = field(metadata=STATIC)
    parameters: Any
    mask: Bool[Array, "nx ny"]
    limit: Float[Array, "nx ny"]

    @classmethod
    def up_to(cls, ceiling: Array, function: CostFunction, parameters: Any, mask: Array) -> "CostLaw":
        """The law on [0, ceiling], or up to its pole where that comes first."""
        law = cls(function, parameters, mask, jnp.full(mask.shape, ceiling))
        reaches = law.is_valid(law.limit)
        capacity = lax.cond(reaches.all(), lambda: law.limit, lambda: bisect(law.is_valid, law.limit))
        return replace(law, limit=jnp.where(reaches, law.limit, capacity))

    def __call__(self, intensity: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        """The metric ξ = g(i), a cost per length."""
        cost = jnp.asarray(self.function(intensity, self.parameters), intensity.dtype)
        if cost.shape not in ((), intensity.shape):
            raise InputError(f"the cost has the shape {cost.shape}. Return one value for each node: {intensity.shape}.")
        return jnp.where(self.mask, cost, 0)

    def free_flow(self) -> Float[Array, "nx ny"]:
        """ξ₀ = g(0)."""
        return self(jnp.zeros_like(self.limit))

    def with_slope(self, intensity: Float[Array, "nx ny"]) -> tuple[Array, Array]:
        return jax.jvp(self, (intensity,), (jnp.ones_like(intensity),))

    def is_valid(self, intensity: Float[Array, "nx ny"]) -> Bool[Array, "nx ny"]:
        """Whether g is finite, not falling and no less than at free flow. Past a pole it fails one of these."""
        cost, slope = self.with_slope(intensity)
        rounding = 16 * float(jnp.finfo(cost.dtype).eps) * jnp.abs(cost)
        return jnp.isfinite(cost) & (cost >= self.free_flow() - rounding) & ~(slope * intensity < -rounding)

    def ends_soundly(self, ceiling: Array) -> Bool[Array, "nx ny"]:
        """Whether `limit` is the ceiling or a pole."""
        return (self.limit >= ceiling) | (self(self.limit) > _POLE_GROWTH * self(self.limit / 2))

    def integral(self, intensity: Float[Array, "nx ny"], tolerance: ArrayLike) -> Float[Array, "nx ny"]:
        """H(i) = ∫₀ⁱ g, (2.3) in Luo et al. It is ∞ past the limit."""
        within = intensity <= self.limit
        return jnp.where(within, integrate(self, jnp.where(within, intensity, 0), tolerance), jnp.inf)

    def inverse(self, metric: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        """The least intensity at which g reaches `metric`, which is the derivative of H*."""
        return bisect(lambda intensity: self(intensity) < metric, self.limit)
