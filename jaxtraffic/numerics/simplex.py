"""Shares that add up to 1 along the second-last axis, where a mask says which exist. That axis is short."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.numerics.arrays import ratio

Shares = Float[Array, "*batch option set"]
Mask = Bool[Array, "*batch option set"]

# In rounding errors of the mean: a gradient that is this near to it is level with it.
_LEVEL = 64
# Rounds up to this many are written out, so that XLA fuses them.
_UNROLLED = 4


def projected(point: Shares, exists: Mask, least: float) -> Shares:
    """The nearest shares, by Michelot's method; any below `least` is then made 0."""

    def excess(is_kept: Mask) -> Array:
        return _mean(point, is_kept, less=1)

    is_kept = _settled(lambda is_kept: is_kept & (point > excess(is_kept)), jnp.broadcast_to(exists, point.shape))
    shares = jnp.where(is_kept, point - excess(is_kept), 0)
    shares = jnp.where(shares > least, shares, 0)
    return ratio(shares, shares.sum(axis=-2, keepdims=True))


def tangent(gradient: Shares, point: Shares, exists: Mask) -> Shares:
    """The part of the gradient along which the shares can move.

    It is the gradient less its mean, over the options that are in use and the unused ones that are cheaper than that.
    """
    exists = jnp.broadcast_to(exists, point.shape)
    is_free = _settled(lambda is_free: exists & ((point > 0) | (gradient < _mean(gradient, is_free))), exists)
    mean = _mean(gradient, is_free)
    is_level = jnp.abs(gradient - mean) <= _LEVEL * float(jnp.finfo(gradient.dtype).eps) * jnp.abs(mean)
    return jnp.where(is_free & ~is_level, gradient - mean, 0)


def _mean(values: Shares, mask: Mask, less: float = 0) -> Array:
    total = jnp.where(mask, values, 0).sum(axis=-2, keepdims=True) - less
    return ratio(total, mask.sum(axis=-2, keepdims=True, dtype=values.dtype))


def _settled(narrow: Callable[[Mask], Mask], mask: Mask) -> Mask:
    """Each round drops an option or changes nothing, and one option always stays."""
    rounds = mask.shape[-2] - 1
    return lax.fori_loop(0, rounds, lambda _, mask: narrow(mask), mask, unroll=rounds <= _UNROLLED)
