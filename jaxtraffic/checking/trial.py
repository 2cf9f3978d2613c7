"""A user's function, point and adjoint, in the form that the checks take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxtraffic.errors import InputError


class Trial:
    """A function as one number w · f, for a random cotangent w, of the list of the point's float leaves.

    Attributes:
        function: The user's function.
        names: The name of each float leaf, for messages.
        values: Those leaves.
        direction: A random direction v, like `values`.
        weights: The cotangent w.
        results: The function's float leaves at the point.
        gradient: The gradient of w · f that the adjoint gives.
    """

    def __init__(self, function: Callable, point: Any, adjoint: Callable | None, random: np.random.Generator) -> None:
        self.function = function
        self._structure: Any
        named, self._structure = jax.tree.flatten_with_path(point)
        self._leaves = [leaf for _, leaf in named]
        self._varying = [number for number, leaf in enumerate(self._leaves) if _is_float(leaf) and np.size(leaf)]
        if not self._varying:
            raise InputError("the point holds no floats, so there is nothing to vary. Give 1.0 in place of 1.")
        self.names = [f"point{jax.tree_util.keystr(named[number][0])}" for number in self._varying]
        self.values = [jnp.asarray(self._leaves[number]) for number in self._varying]
        self.direction = [_direction(leaf, random) for leaf in self.values]

        result = function(self.point(self.values))
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result) if _is_float(leaf)]
        if not leaves or any(np.isnan(leaf).any() for leaf in leaves):
            raise InputError(
                "the function gives no float at the point, or gives NaN. Choose a point where it is defined."
            )
        self._finite = [np.isfinite(leaf) for leaf in leaves]
        is_number = len(leaves) == 1 and not leaves[0].ndim
        self.weights = [np.ones_like(leaf) if is_number else _cotangent(leaf, random) for leaf in leaves]
        self.results = self.outputs(function, self.values)

        if adjoint is None:
            self.gradient = self.gradient_of(function)
        else:
            weights = iter(self.weights)
            cotangent = jax.tree.map(lambda leaf: jnp.asarray(next(weights)) if _is_float(leaf) else None, result)
            self.gradient = self._varying_part(adjoint(self.point(self.values), cotangent))

    def point(self, values: list[Array]) -> Any:
        """Return the user's point with these values in its float leaves."""
        leaves = dict(enumerate(self._leaves)) | dict(zip(self._varying, values, strict=True))
        return self._structure.unflatten(leaves.values())

    def outputs(self, function: Callable, values: list[Array]) -> list[Array]:
        """Return the float leaves of a function's result, with 0 where the user's function is infinite."""
        leaves = [leaf for leaf in jax.tree.leaves(function(self.point(values))) if _is_float(leaf)]
        return [jnp.where(is_finite, leaf, 0) for is_finite, leaf in zip(self._finite, leaves, strict=True)]

    def weighted_sum(self, outputs: list[Any]) -> Any:
        """Return w · outputs."""
        return sum((weight * leaf).sum() for weight, leaf in zip(self.weights, outputs, strict=True))

    def gradient_of(self, function: Callable) -> list[NDArray]:
        """Return `jax.grad` of w · function at the point."""
        return jax.device_get(jax.grad(lambda values: self.weighted_sum(self.outputs(function, values)))(self.values))

    def change(self, direction: list[NDArray], step: float) -> float:
        """Return the change of w · f after a step along a direction."""
        moved = [leaf + (step * part).astype(leaf.dtype) for leaf, part in zip(self.values, direction, strict=True)]
        return float(self.weighted_sum(jax.tree.map(jnp.subtract, self.outputs(self.function, moved), self.results)))

    def slope(self, direction: list[NDArray]) -> float:
        """Return the derivative of w · f along a direction, according to the adjoint."""
        return float(sum(terms.sum() for terms in self._terms(direction)))

    def effect(self, direction: list[NDArray]) -> float:
        """Return the norm of the terms of that slope, which is its usual size if they do not cancel."""
        return float(np.nan_to_num(sum((terms**2).sum() for terms in self._terms(direction))) ** 0.5)

    def direction_within(self, leaf: int, entries: NDArray | None = None) -> list[NDArray]:
        """Return the random direction, set to 0 outside one leaf or some of its flattened entries."""
        direction = [np.zeros_like(part) for part in self.direction]
        chosen = slice(None) if entries is None else entries
        direction[leaf].reshape(-1)[chosen] = self.direction[leaf].reshape(-1)[chosen]
        return direction

    def place(self, leaf: int, entry: int) -> str:
        """Return the name and the index of a leaf's flattened entry, for a message."""
        index = np.unravel_index(entry, self.values[leaf].shape)
        return self.names[leaf] + (f"[{', '.join(map(str, index))}]" if index else "")

    def _terms(self, direction: list[NDArray]) -> list[NDArray]:
        return [np.where(part != 0, slopes, 0) * part for slopes, part in zip(self.gradient, direction, strict=True)]

    def _varying_part(self, gradient: Any) -> list[NDArray]:
        try:
            leaves = self._structure.flatten_up_to(gradient)
            parts = [np.asarray(leaves[number], float) for number in self._varying]
        except (ValueError, TypeError):
            raise InputError(
                "the adjoint's result is not a pytree like the point. Give a gradient for each leaf."
            ) from None
        for name, part, leaf in zip(self.names, parts, self.values, strict=True):
            if part.shape != leaf.shape:
                raise InputError(f"the adjoint gives the shape {part.shape} for {name}. Give its own, {leaf.shape}.")
        return parts


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def entry_sizes(leaf: Any) -> NDArray:
    """Return the scale of each entry: its magnitude; for a 0, the leaf's mean or else 1; and 0 if it is not finite."""
    size = np.abs(np.nan_to_num(np.asarray(leaf, float), posinf=0, neginf=0))
    return np.where(np.asarray(leaf) == 0, size.mean() or 1, size)


def _cotangent(leaf: NDArray, random: np.random.Generator) -> NDArray:
    """Return a random cotangent, scaled so that each leaf of the result counts alike."""
    size = np.linalg.norm(np.where(np.isfinite(leaf), leaf, 0).ravel()) or 1
    return np.asarray(np.isfinite(leaf) * random.normal(size=leaf.shape) / size, leaf.dtype)


def _direction(leaf: Array, random: np.random.Generator) -> NDArray:
    return np.array(entry_sizes(leaf) * random.uniform(0.5, 1, leaf.shape) * random.choice([-1, 1], leaf.shape))
