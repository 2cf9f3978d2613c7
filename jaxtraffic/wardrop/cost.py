"""The congestion law g, and all that the solvers derive from it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import select
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.quadrature import integrate
from jaxtraffic.numerics.roots import bisect

CostFunction = Callable[[Float[Array, "nx ny"], Any], Float[Array, "nx ny"]]

# A cost that stops being valid has a pole there, and has not just turned down, if it has grown this much on the way.
_POLE_GROWTH = 10.0
_JUST_PAST = 1 + 1e-5
# A cost is checked, in value and in slope, at these shares of the ceiling: eight to each factor of ten.
_LADDER = np.geomspace(1e-7, 1, 57)


def square_root(intensity: Array, parameters: Any) -> Array:
    """The papers' cost: g = √i, so that H = ⅔ i^(3/2) and H* = ξ³/3."""
    return jnp.sqrt(intensity)


def require_cost_function(cost: CostFunction) -> None:
    try:
        inspect.signature(cost).bind("intensity", "parameters")
        hash(cost)
    except (TypeError, ValueError):
        raise InputError(
            f"{cost!r} cannot serve as the cost. Give a plain function of two arguments, such as "
            "`lambda intensity, parameters: jnp.sqrt(intensity)`."
        ) from None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CostLaw:
    """g with its parameters bound. It is 0 on obstacles, whatever the parameters hold there.

    Attributes:
        limit: The largest intensity in play: the capacity, where g has a pole or ends; or else one out of reach.
    """

    function: CostFunction = field(metadata=STATIC)
    parameters: Any
    mask: Bool[Array, "nx ny"]
    limit: Float[Array, "nx ny"]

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

    def has_risen(self, intensity: Float[Array, "nx ny"], earlier: Float[Array, "nx ny"]) -> Bool[Array, "nx ny"]:
        """Whether g is finite, not falling and no less than an `earlier` cost. Just past a pole, it is not."""
        cost, slope = self.with_slope(intensity)
        rounding = 16 * float(jnp.finfo(cost.dtype).eps) * jnp.abs(cost)
        return jnp.isfinite(cost) & (cost >= earlier - rounding) & ~(slope * intensity < -rounding)

    def integral(self, intensity: Float[Array, "nx ny"], tolerance: ArrayLike) -> Float[Array, "nx ny"]:
        """H(i) = ∫₀ⁱ g, (2.3) in Luo et al. It is ∞ past the limit."""
        within = intensity <= self.limit
        return jnp.where(within, integrate(self, jnp.where(within, intensity, 0), tolerance), jnp.inf)

    def inverse(self, metric: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        """The least intensity at which g reaches `metric`, which is the derivative of H*."""
        return bisect(lambda intensity: self(intensity) < metric, jnp.zeros_like(self.limit), self.limit)


class _Climb(NamedTuple):
    good: Array  # the highest intensity up to which all is well
    cost: Array  # there
    bad: Array  # the lowest at which it is not, or ∞


def examined(
    function: CostFunction, parameters: Any, mask: Bool[Array, "nx ny"], ceiling: Array
) -> tuple[CostLaw, Bool[Array, "nx ny"]]:
    """The law up to the ceiling or the first fault, and whether that fault is a fall and not a capacity."""
    law = CostLaw(function, parameters, mask, jnp.full(mask.shape, ceiling))

    def climb(state: _Climb, share: Array) -> tuple[_Climb, None]:
        intensity = share * law.limit
        rises = law.has_risen(intensity, state.cost) & (state.bad == jnp.inf)
        failed = state._replace(bad=jnp.minimum(state.bad, intensity))
        return select(rises, _Climb(intensity, law(intensity), state.bad), failed), None

    ground = _Climb(jnp.zeros_like(law.limit), law.free_flow(), jnp.full_like(law.limit, jnp.inf))
    top, _ = lax.scan(climb, ground, jnp.asarray(_LADDER, law.limit.dtype))
    has_fault = top.bad < jnp.inf
    limit = lax.cond(
        has_fault.any(),
        lambda: bisect(lambda i: law.has_risen(i, top.cost), top.good, jnp.where(has_fault, top.bad, top.good)),
        lambda: top.good,
    )
    is_pole = law(limit) > _POLE_GROWTH * law(limit / 2)
    ends = jnp.isnan(law(_JUST_PAST * limit))  # as Greenshields' law does, at its capacity
    return replace(law, limit=limit), has_fault & ~is_pole & ~ends
