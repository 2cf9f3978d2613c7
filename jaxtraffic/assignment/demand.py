"""The demand, fixed or elastic (§4.3 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.quadrature import integrate
from jaxtraffic.numerics.roots import bisect

ShareFunction = Callable[[Float[Array, " trip"], Any], Float[Array, " trip"]]

# A travel share is inverted and checked at costs up to e to this power times that of a typical link.
_LOG_MAX_COST = 25.0
# It is checked at these fractions of that logarithmic range.
_CHECKED_FRACTIONS = np.linspace(0, 1, 101)


class ShareViolations(NamedTuple):
    """The trips whose travel share cannot be used.

    Attributes:
        rises: The share rises with the cost, or is NaN.
        levels_off: It levels off between 0 and 1, where the demand function then has no inverse.
    """

    rises: Bool[Array, " trip"]
    levels_off: Bool[Array, " trip"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Demand:
    """The demand function g(τ) = volume · share(τ) of each trip.

    Attributes:
        volume: The largest volume, which is 0 for a trip that is not routed.
        share: The user's travel share as a `TracedFunction`, or None for a fixed demand.
        parameters: Its second argument.
        typical_cost: The cost of a typical link, which sets the range over which the share is inverted.
    """

    volume: Float[Array, " trip"]
    share: ShareFunction | None
    parameters: Any
    typical_cost: Float[Array, ""] | float = 1.0

    @property
    def is_elastic(self) -> bool:
        """Whether the demand depends on the cost."""
        return self.share is not None

    def at(self, cost: Float[Array, " trip"]) -> Float[Array, " trip"]:
        """Return g(τ), the trips that are made at a cost. A negative expected perceived cost counts as 0."""
        if not self.is_elastic:
            return self.volume
        share = self._raw_share(jnp.maximum(cost, 0))
        # The share of a trip with no volume is its derivative with respect to that, but need not be finite or smooth.
        is_regular = (self.volume > 0) | ((cost > 0) & jnp.isfinite(share))
        share = jnp.where(is_regular, share, lax.stop_gradient(jnp.nan_to_num(share)))
        # `clip` would halve the derivative of a share that is exactly 0 or 1.
        return self.volume * jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))

    def is_idle(self) -> Bool[Array, " trip"]:
        """Return which trips are not made at any cost, since their volume or their share is 0."""
        return self.at(jnp.zeros_like(self.volume)) == 0

    def slope(self, cost: Float[Array, " trip"]) -> Float[Array, " trip"]:
        """Return g′(τ)."""
        return jnp.where(cost > 0, jax.jvp(self.at, (cost,), (jnp.ones_like(cost),))[1], 0)

    def captive(self) -> Float[Array, " trip"]:
        """Return the trips that are made whatever the cost."""
        return self.at(self._cost(jnp.ones_like(self.volume)))

    def integral(self, cost: Float[Array, " trip"]) -> Float[Array, " trip"]:
        """Return ∫ g from 0 to the cost, which takes the place of g τ in the paper's objective."""
        return integrate(self.at, cost, 0.0) if self.is_elastic else self.volume * cost

    def inverse(self, forgone: Float[Array, " trip"]) -> tuple[Array, Array]:
        """Return the cost at which the volume `forgone` stays at home, and its slope: the paper's no-trip arc.

        The share has a floor, which keeps the cost finite when the last traveller is gone.
        """
        share = jnp.maximum(1 - safe_divide(forgone, self.volume), machine_epsilon(forgone) ** 0.75)
        zero = jnp.zeros_like(share)
        cost = self._cost(bisect(lambda fraction: self._share(self._cost(fraction)) >= share, zero, zero + 1))
        _, slope = jax.jvp(self._share, (cost,), (jnp.ones_like(cost),))
        # If more travel than would at no cost, the cost stays 0 until enough have stayed at home.
        return cost, jnp.where(share > self._share(zero), 0, safe_divide(1, -self.volume * slope))

    def violations(self) -> ShareViolations:
        """Return the trips whose travel share is invalid, by sampling it over the whole range of costs."""
        nowhere = jnp.zeros(self.volume.shape, bool)
        if not self.is_elastic:
            return ShareViolations(nowhere, nowhere)

        def check(state: tuple[Array, ShareViolations], fraction: Array) -> tuple[Array, ShareViolations]:
            earlier, violations = state
            share = jnp.clip(self._share(self._cost(jnp.full_like(earlier, fraction))), 0, 1)
            rises = ~(share <= earlier + 16 * machine_epsilon(share))
            return share, ShareViolations(violations.rises | rises, (share == earlier) & (share > 0) & (share < 1))

        start = (jnp.ones_like(self.volume), ShareViolations(nowhere, nowhere))
        return fold(check, start, jnp.asarray(_CHECKED_FRACTIONS, self.volume.dtype))[1]

    def _cost(self, fraction: Array) -> Array:
        return self.typical_cost * jnp.expm1(_LOG_MAX_COST * fraction)

    def _share(self, cost: Array) -> Array:
        return jnp.where(self.volume > 0, self._raw_share(cost), 0)

    def _raw_share(self, cost: Array) -> Array:
        assert self.share is not None
        share = jnp.asarray(self.share(cost, self.parameters), cost.dtype)
        if share.shape not in ((), cost.shape):
            raise InputError(f"the travel share has the shape {share.shape}. Return one for each trip: {cost.shape}.")
        return share
