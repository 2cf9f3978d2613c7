"""The share of some vehicles that a limit lets through: the one kink that the whole model is made of."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Stands for no limit. Unlike ∞, it can be multiplied by 0.
UNLIMITED = 1e30


def closeness(like: Array) -> float:
    """Amounts that differ by less than this share are a tie, and one below this share of a capacity is nothing."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def reaches(amount: Array, limit: Array) -> Array:
    """A tie counts, so derivatives are those of one more vehicle: they take the congested branch."""
    return amount >= limit * (1 - closeness(amount))


def with_derivative_of(source: Array, value: Array) -> Array:
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


class Fraction(NamedTuple):
    """min(most, limit / amount). With no amount, it is what the first vehicle would get."""

    value: Array
    is_limited: Array
    amount: Array  # 1 where it is not limited

    @classmethod
    def of(cls, amount: Array, limit: Array, most: ArrayLike, nothing: Array) -> "Fraction":
        is_limited = reaches(amount * most, limit) & (amount > nothing)
        amount = jnp.where(is_limited, amount, 1)
        share = jnp.where(is_limited, limit, 0) / amount
        share = with_derivative_of(share, jnp.where(reaches(share, jnp.asarray(most)), most, share))  # leaves no crumbs
        return cls(jnp.where(is_limited, share, jnp.where(limit > nothing, most, 0)), is_limited, amount)

    def transposed(self, cotangent: Array) -> tuple[Array, Array, Array]:
        """The cotangents of the amount, the limit and the most."""
        limit = jnp.where(self.is_limited, cotangent / self.amount, 0)
        return -limit * self.value, limit, jnp.where(~self.is_limited & (self.value > 0), cotangent, 0)
