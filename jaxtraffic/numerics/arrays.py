"""Small array helpers for the kernels."""

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtraffic.errors import InputError

Part = TypeVar("Part")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, where the host cannot look at its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_concrete(*given: Any) -> None:
    """For the arguments of a `Problem.build`, which may hold dataclasses that are not pytrees."""
    leaves = [vars(leaf) if is_dataclass(leaf) else leaf for leaf in jax.tree.leaves(given)]
    if is_traced((leaves, jnp.zeros(()))):  # under `jit` even a constant is traced
        raise InputError(
            "`Problem.build` checks values, which a trace hides. Build the problem outside `jit`, `vmap` and `grad`, "
            "and change its numbers inside with `dataclasses.replace`."
        )


def part_of(problem: Any, kind: type[Part], **others: Any) -> Part:
    """A dataclass of that kind, with the problem's fields of the same names. Kernels take no layout of the host's."""
    names = (item.name for item in fields(kind) if item.name not in others)  # type: ignore[arg-type]
    return kind(**{name: getattr(problem, name) for name in names}, **others)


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
