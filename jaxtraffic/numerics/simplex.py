"""Projections on the unit simplex and on its tangent cone, for many small simplices at once.

The shares of one simplex lie along the second-last axis, which is short. A mask says which of them exist.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide

Shares = Float[Array, "*batch option set"]
Mask = Bool[Array, "*batch option set"]

# An entry of a gradient counts as equal to the mean if it is within this many rounding errors of it.
_TIE_ROUNDINGS = 64
# Up to this many rounds of the active set method are unrolled, so that XLA fuses them.
_MAX_UNROLLED = 4


def project(point: Shares, exists: Mask, min_share: float) -> Shares:
    """Return the nearest shares that add up to 1, by Michelot's method. Any below `min_share` is then made 0."""

    def threshold(is_kept: Mask) -> Array:
        return _mean(point, is_kept, less=1)

    is_kept = _active_set(lambda is_kept: is_kept & (point > threshold(is_kept)), jnp.broadcast_to(exists, point.shape))
    shares = jnp.where(is_kept, point - threshold(is_kept), 0)
    shares = jnp.where(shares > min_share, shares, 0)
    return safe_divide(shares, shares.sum(axis=-2, keepdims=True))


def project_gradient(gradient: Shares, point: Shares, exists: Mask) -> Shares:
    """Return the part of the gradient against which the shares can move without leaving the simplex.

    It is the gradient less its mean, over the options that are in use and the unused ones that are cheaper than that.
    """
    exists = jnp.broadcast_to(exists, point.shape)
    is_free = _active_set(lambda is_free: exists & ((point > 0) | (gradient < _mean(gradient, is_free))), exists)
    mean = _mean(gradient, is_free)
    is_tied = jnp.abs(gradient - mean) <= _TIE_ROUNDINGS * machine_epsilon(gradient) * jnp.abs(mean)
    return jnp.where(is_free & ~is_tied, gradient - mean, 0)


def _mean(values: Shares, mask: Mask, less: float = 0) -> Array:
    total = jnp.where(mask, values, 0).sum(axis=-2, keepdims=True) - less
    return safe_divide(total, mask.sum(axis=-2, keepdims=True, dtype=values.dtype))


def _active_set(shrink: Callable[[Mask], Mask], mask: Mask) -> Mask:
    """Return the fixed point of `shrink`. Each round drops an option or changes nothing, and one option stays."""
    rounds = mask.shape[-2] - 1
    return lax.fori_loop(0, rounds, lambda _, mask: shrink(mask), mask, unroll=rounds <= _MAX_UNROLLED)
