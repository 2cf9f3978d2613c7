"""Gathers, scatters and loops over lists whose length is known only as the kernel runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Int

Carry = TypeVar("Carry")

# For indices that are in range by construction: spares XLA a comparison and a select for each.
TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: Array, index: Any) -> Array:
    return array.at[index].get(**TRUSTED)


def stored(values: Array) -> Array:
    """The same array, but in memory. XLA would compute it afresh for each gather or shift; it fuses no scatter."""
    return values.at[(jnp.zeros(2, jnp.int32),) * values.ndim].add(jnp.zeros(2, values.dtype), **TRUSTED)


def stored_both_ways(values: Array) -> Array:
    """As `stored`, for two or more entries; and so is its cotangent, since this scatter is its own transpose."""
    first_two = (*[jnp.zeros(2, jnp.int32)] * (values.ndim - 1), jnp.arange(2, dtype=jnp.int32))
    return values.at[first_two].multiply(jnp.ones(2, values.dtype), unique_indices=True, **TRUSTED)


def take_or(array: ArrayLike, index: Any, fill: float) -> Array:
    """As `take`, with `fill` for an index past the end, which is how padding is marked."""
    return jnp.asarray(array).at[index].get(mode="fill", fill_value=fill, wrap_negative_indices=False)


def summed_at(index: Any, values: Array, shape: int | tuple[int, ...]) -> Array:
    return jnp.zeros(shape, values.dtype).at[index].add(values, **TRUSTED)


def count(mask: Bool[Array, "..."]) -> Int[Array, ""]:
    return mask.sum(dtype=jnp.int32)


def ranks(mask: Bool[Array, " item"]) -> Int[Array, " item"]:
    """For each item that is set, how many are set before it. For the others, the mask's length."""
    return jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, len(mask))


def listed(mask: Bool[Array, " item"]) -> Int[Array, " item"]:
    """The indices of the items that are set, followed by the mask's length as padding."""
    items = jnp.arange(len(mask), dtype=jnp.int32)
    return jnp.full(len(mask) + 1, len(mask), jnp.int32).at[ranks(mask)].set(items, **TRUSTED)[:-1]


def rounded_up(number: Any, multiple: int) -> Any:
    return -(-number // multiple) * multiple


def block(array: Array, start: ArrayLike, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def with_block(array: Array, start: ArrayLike, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def items_at(tree: Any, *index: ArrayLike) -> Any:
    """Each leaf at these leading indices. One past the end stands for the last."""

    def item(leaf: Array) -> Array:
        rest = leaf.shape[len(index) :]
        sizes = (*[1] * len(index), *rest)
        return lax.dynamic_slice(leaf, _corner(index, leaf), sizes, allow_negative_indices=False).reshape(rest)

    return jax.tree.map(item, tree)


def with_items_at(tree: Any, items: Any, *index: ArrayLike) -> Any:
    def written(leaf: Array, item: Array) -> Array:
        return lax.dynamic_update_slice(
            leaf, item[(None,) * len(index)], _corner(index, leaf), allow_negative_indices=False
        )

    return jax.tree.map(written, tree, items)


def _corner(index: tuple[ArrayLike, ...], leaf: Array) -> list[Array]:
    return [jnp.asarray(place, jnp.int32) for place in (*index, *[0] * (leaf.ndim - len(index)))]


def for_blocks(length: ArrayLike, size: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Call `body(start, carry)` for start = 0, size, 2 size, ... below `length`."""
    blocks = (jnp.asarray(length, jnp.int32) + (size - 1)) // size
    return lax.fori_loop(jnp.int32(0), blocks, lambda number, carry: body(number * size, carry), carry)


def fold(body: Callable[[Carry, Any], Carry], carry: Carry, items: Any, reverse: bool = False) -> Carry:
    """`lax.scan` with no output but its carry."""
    return lax.scan(lambda carry, item: (body(carry, item), None), carry, items, reverse=reverse)[0]
