"""The share of some vehicles that a limit lets through. Every kink of the model is of this one kind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.tangents import straight_through

# This stands for no limit. Unlike ∞, it can be multiplied by 0.
UNLIMITED = 1e30


def tie_tolerance(like: Array) -> float:
    """Return the relative difference below which two amounts are a tie. That share of a capacity is negligible."""
    return machine_epsilon(like) ** 0.75


def reaches(amount: Array, limit: Array) -> Array:
    """Return whether amount ≥ limit. A tie counts, so that derivatives are those of one more vehicle."""
    return amount >= limit * (1 - tie_tolerance(amount))


class LimitedShare(NamedTuple):
    """The share min(max_share, limit / amount). Where there is no amount, it is what the first vehicle would get.

    Attributes:
        value: The share.
        is_limited: Whether the limit binds.
        amount: The amount where it does, and 1 elsewhere.
    """

    value: Array
    is_limited: Array
    amount: Array

    @classmethod
    def of(cls, amount: Array, limit: Array, max_share: ArrayLike, negligible: Array) -> "LimitedShare":
        """Return the share. An amount or a limit up to `negligible` counts as 0."""
        is_limited = reaches(amount * max_share, limit) & (amount > negligible)
        amount = jnp.where(is_limited, amount, 1)
        share = jnp.where(is_limited, limit, 0) / amount
        # At a tie the share is rounded up, so that no rounding error stays behind as a tiny number of vehicles.
        share = straight_through(jnp.where(reaches(share, jnp.asarray(max_share)), max_share, share), share)
        return cls(jnp.where(is_limited, share, jnp.where(limit > negligible, max_share, 0)), is_limited, amount)

    def transposed(self, value_bar: Array) -> tuple[Array, Array, Array]:
        """Return the cotangents of the amount, the limit and `max_share`, given that of the share."""
        limit_bar = jnp.where(self.is_limited, value_bar / self.amount, 0)
        return -limit_bar * self.value, limit_bar, jnp.where(~self.is_limited & (self.value > 0), value_bar, 0)
