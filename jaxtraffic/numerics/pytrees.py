"""Helpers that act on every leaf of a pytree."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtraffic.numerics.traced_function import TracedFunction

Tree = TypeVar("Tree")

# This metadata makes a dataclass field part of its pytree's structure, so that a new value means a new compilation.
STATIC = {"static": True}
# This metadata marks a field that holds a user's function, for `register_with_functions`.
FUNCTION = {"function": True}


def is_traced(tree: Any) -> bool:
    """Return whether any leaf is under `jit`, `vmap` or `grad`, where the host cannot look at its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_under_jit() -> bool:
    """Return whether operations are being recorded for a compilation. Even those on constants are then traced."""
    return is_traced(jax.device_put(False))


def on_host(tree: Tree) -> Tree:
    """Return the pytree in NumPy's arrays unless it is traced, so that arithmetic on it compiles nothing."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def without_derivatives(tree: Tree) -> Tree:
    """Return the pytree as a constant. Under `grad` or `jvp` alone, the host can then look at its values."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def outside_traces_unless(arrays: Any) -> AbstractContextManager[Any]:
    """Return a context that leaves the trace of any `grad`, unless these arrays are traced or `jit` is at work.

    The kernels that are called within it are those of a plain solve, and can update their state in place.
    """
    return nullcontext() if is_traced(arrays) or is_under_jit() else jax.core.eval_context()


def is_float(leaf: Any) -> bool:
    """Return whether a leaf is a real floating-point number, or an array of them."""
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def leaves_where_present(pattern: Any, tree: Any) -> Any:
    """Return the pytree with None wherever the pattern has None, as a tangent has for a leaf that does not vary."""
    return jax.tree.map(lambda own, leaf: None if own is None else leaf, pattern, tree, is_leaf=lambda own: own is None)


def tree_where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `jnp.where` to two pytrees of the same structure. A condition that is on the host compiles nothing."""
    if isinstance(condition, bool | np.bool_):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def interpolate(start: Tree, end: Tree, fraction: Any) -> Tree:
    """Interpolate linearly between two pytrees, giving `start` at a fraction of 0 and `end` at 1."""
    return jax.tree.map(lambda start, end: start + fraction * (end - start), start, end)


@dataclass(frozen=True)
class StaticPart:
    """A pytree's structure, and those of its leaves that are not to be traced. None stands for each of the others."""

    structure: Any
    leaves: tuple[Any, ...]

    def combine(self, dynamic: Iterable[Any]) -> Any:
        """Return the whole pytree, given its other leaves."""
        others = iter(dynamic)
        return self.structure.unflatten([next(others) if leaf is None else leaf for leaf in self.leaves])

    def tangent(self, dynamic: Iterable[Any]) -> Any:
        """Return a pytree of the same structure, with these as its dynamic leaves and None for the others."""
        others = iter(dynamic)
        return self.structure.unflatten([next(others) if leaf is None else None for leaf in self.leaves])

    def dynamic_leaves(self, tree: Any) -> list[Any]:
        """Return what another pytree has in place of the dynamic leaves. None in it stands for None at all below."""
        places = self.structure.unflatten(range(len(self.leaves)))
        found: dict[int, Any] = {}

        def note(leaf: Any, place: Any) -> None:
            if leaf is not None and place is not None:
                found[place] = leaf

        jax.tree.map(note, tree, places, is_leaf=lambda node: node is None or isinstance(node, jax.Array))
        return [found.get(place) for place, leaf in enumerate(self.leaves) if leaf is None]


def partition(
    tree: Any, is_dynamic: Callable[[Any], bool] = lambda leaf: isinstance(leaf, jax.Array)
) -> tuple[list[Any], StaticPart]:
    """Return the leaves that are dynamic, which by default are JAX's arrays, and all the rest of the pytree."""
    leaves, structure = jax.tree.flatten(tree)
    static = StaticPart(structure, tuple(None if is_dynamic(leaf) else leaf for leaf in leaves))
    return [leaf for leaf in leaves if is_dynamic(leaf)], static


@jax.tree_util.register_pytree_node_class
class _UserFunction:
    """A user's function within a pytree. It is static, but for any arrays that it holds as an equinox module does."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def tree_flatten(self) -> tuple[list[Any], StaticPart]:
        return partition(self.function, lambda leaf: not (callable(leaf) or isinstance(leaf, str | int | float)))

    @classmethod
    def tree_unflatten(cls, static: StaticPart, arrays: list[Any]) -> "_UserFunction":
        return cls(static.combine(arrays))


def register_with_functions(cls: type[Tree]) -> type[Tree]:
    """Act as `jax.tree_util.register_dataclass`, for a class that has fields with the metadata `FUNCTION`.

    Such a field holds either a user's function or the `TracedFunction` that is made of it.
    """
    every: Any = fields(cls)  # type: ignore[arg-type]
    static = [item.name for item in every if item.metadata.get("static")]
    dynamic = [item.name for item in every if item.name not in static]
    functions = {item.name for item in every if item.metadata.get("function")}
    keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

    def child(name: str, value: Any) -> Any:
        return _UserFunction(value) if name in functions and not isinstance(value, TracedFunction) else value

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        return [child(name, values[name]) for name in dynamic], tuple(values[name] for name in static)

    def flatten_with_keys(instance: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, static_values = flatten(instance)
        return list(zip(keys, children, strict=True)), static_values

    def unflatten(static_values: tuple[Any, ...], children: Iterable[Any]) -> Tree:
        values = [value.function if isinstance(value, _UserFunction) else value for value in children]
        return cls(**dict(zip(dynamic + static, (*values, *static_values), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
