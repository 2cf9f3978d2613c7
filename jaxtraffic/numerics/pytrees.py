"""Helpers that act on every leaf of a pytree."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")

# This metadata makes a dataclass field part of its pytree's structure, so that a new value means a new compilation.
STATIC = {"static": True}


def is_traced(tree: Any) -> bool:
    """Return whether any leaf is under `jit`, `vmap` or `grad`, where the host cannot look at its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def tree_where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `jnp.where` to two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def interpolate(start: Tree, end: Tree, fraction: Array) -> Tree:
    """Interpolate linearly between two pytrees, giving `start` at a fraction of 0 and `end` at 1."""
    return jax.tree.map(lambda start, end: start + fraction * (end - start), start, end)
