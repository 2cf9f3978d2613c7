"""Demand, fixed or elastic (§4.3 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.quadrature import integrate
from jaxtraffic.numerics.roots import bisect

ShareFunction = Callable[[Float[Array, " trip"], Any], Float[Array, " trip"]]

# The costs at which a share is inverted, and checked, reach e^_SPAN times that of a typical link.
_SPAN = 25.0
_CHECKS = np.linspace(0, 1, 101)


class DemandFaults(NamedTuple):
    is_negative: Bool[Array, " trip"]  # or not finite
    rises: Bool[Array, " trip"]  # or is NaN
    levels_off: Bool[Array, " trip"]  # between 0 and 1, where the demand function has no inverse


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Demand:
    """g(τ) = volume · share(τ). The volume is 0 for trips that are not routed."""

    volume: Float[Array, " trip"]
    share: ShareFunction | None = field(metadata=STATIC)
    parameters: Any
    typical_cost: Float[Array, ""]

    @property
    def is_elastic(self) -> bool:
        return self.share is not None

    def made(self, cost: Float[Array, " trip"]) -> Float[Array, " trip"]:
        """The trips that are made at a cost. An expected perceived cost may be negative, which counts as 0."""
        return self.volume * jnp.clip(self._share(jnp.maximum(cost, 0)), 0, 1) if self.is_elastic else self.volume

    def slope(self, cost: Float[Array, " trip"]) -> Float[Array, " trip"]:
        return jnp.where(cost > 0, jax.jvp(self.made, (cost,), (jnp.ones_like(cost),))[1], 0)

    def least(self) -> Float[Array, " trip"]:
        """The trips that are made whatever the cost."""
        return self.made(self._cost(jnp.ones_like(self.volume)))

    def integral(self, cost: Float[Array, " trip"]) -> Float[Array, " trip"]:
        """∫ g from 0 to the cost, which takes the place of g τ in the paper's objective."""
        return integrate(self.made, cost, 0.0) if self.is_elastic else self.volume * cost

    def price(self, forgone: Float[Array, " trip"]) -> tuple[Array, Array]:
        """The cost at which so many trips are not made, and its slope: those of the paper's no-trip arc.

        The share has a floor, which keeps the price finite when the last traveller is gone.
        """
        floor = float(jnp.finfo(forgone.dtype).eps) ** 0.75
        share = jnp.maximum(1 - ratio(forgone, self.volume), floor)
        zero = jnp.zeros_like(share)
        price = self._cost(bisect(lambda place: self._share(self._cost(place)) >= share, zero, zero + 1))
        _, slope = jax.jvp(self._share, (price,), (jnp.ones_like(price),))
        return price, ratio(1, -self.volume * slope)

    def faults(self) -> DemandFaults:
        is_negative = ~((self.volume >= 0) & (self.volume < jnp.inf))
        nowhere = jnp.zeros_like(is_negative)
        if not self.is_elastic:
            return DemandFaults(is_negative, nowhere, nowhere)

        def note(state: tuple[Array, DemandFaults], place: Array) -> tuple[Array, DemandFaults]:
            earlier, faults = state
            share = jnp.clip(self._share(self._cost(jnp.full_like(earlier, place))), 0, 1)
            rises = ~(share <= earlier + 16 * float(jnp.finfo(share.dtype).eps))
            return share, DemandFaults(
                is_negative, faults.rises | rises, (share == earlier) & (share > 0) & (share < 1)
            )

        start = (jnp.ones_like(self.volume), DemandFaults(is_negative, nowhere, nowhere))
        return fold(note, start, jnp.asarray(_CHECKS, self.volume.dtype))[1]

    def _cost(self, place: Array) -> Array:
        return self.typical_cost * jnp.expm1(_SPAN * place)

    def _share(self, cost: Array) -> Array:
        assert self.share is not None
        share = jnp.asarray(self.share(cost, self.parameters), cost.dtype)
        if share.shape not in ((), cost.shape):
            raise InputError(f"the travel share has the shape {share.shape}. Return one for each trip: {cost.shape}.")
        return jnp.where(self.volume > 0, share, 0)
