"""Small array helpers for the kernels."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, where the host cannot look at its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    """`jnp.minimum` without its slow care for NaN. Its derivative is one-sided at ties."""
    return jnp.where(jnp.less(a, b), a, b)


def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """`jnp.maximum` without its slow care for NaN: gives `b` if either is NaN."""
    return jnp.where(jnp.greater(a, b), a, b)


def ratio(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient where the denominator is positive, else 0, with finite derivatives everywhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def root(square: Array) -> Array:
    """The square root, with a derivative of 0 at 0."""
    positive = square > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), 0)


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def pairwise_sum(values: Array) -> Array:
    """A sum whose rounding error does not grow with the number of terms, as that of XLA's may in float32."""
    values = jnp.pad(values.ravel(), (0, (1 << (values.size - 1).bit_length()) - values.size))
    while len(values) > 1:
        values = jnp.add(*jnp.split(values, 2))
    return values[0]
