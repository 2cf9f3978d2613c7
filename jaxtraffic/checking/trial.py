"""A user's function, point and adjoint, in the form that the checks take.

A pytree becomes a list of real arrays. A complex leaf has its two parts along a further, last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.pytrees import is_traced

# Arrays are passed to a user's code either each as it was given, or all as JAX's, or all as NumPy's.
Library = Literal["given", "jax", "numpy"]
_LIBRARIES: tuple[Library, ...] = ("given", "jax", "numpy")
Arrays = list[NDArray]

# The second cotangent favours the small entries of a result, down to this share of the largest.
_SMALL_RESULT = 1e-4


class Leaves:
    """The leaves of a pytree that hold real or complex floats.

    Attributes:
        names: The path of each within the pytree, for messages.
        values: Each as a real NumPy array.
        is_complex: Whether each is complex.
    """

    def __init__(self, tree: Any) -> None:
        self._structure: Any
        named, self._structure = jax.tree.flatten_with_path(tree)
        self._all = [leaf for _, leaf in named]
        self._places = [place for place, leaf in enumerate(self._all) if _is_inexact(leaf) and np.size(leaf)]
        self._has_jax = any(isinstance(leaf, jax.Array) for leaf in self._all)
        self.names = [jax.tree_util.keystr(named[place][0]) for place in self._places]
        self.is_complex = [np.iscomplexobj(self._all[place]) for place in self._places]
        self.values = _real_leaves(tree)

    def tree(self, values: Sequence[Any], library: Library, keeps_others: bool = True) -> Any:
        """Return the pytree with new copies of these values in it. Its other leaves are kept, or else are None."""
        leaves = list(self._all) if keeps_others else [0 * leaf if _is_inexact(leaf) else None for leaf in self._all]
        for place, value, is_complex in zip(self._places, values, self.is_complex, strict=True):
            leaf = value[..., 0] + 1j * value[..., 1] if is_complex else value
            leaves[place] = self._like(self._all[place], leaf, library)
        return self._structure.unflatten(leaves)

    def conjugate(self, values: Sequence[NDArray]) -> list[NDArray]:
        """Return the values with their imaginary parts negated, as JAX has them in a cotangent and in a gradient."""
        parts = zip(values, self.is_complex, strict=True)
        return [value * np.array([1, -1], value.dtype) if is_complex else value for value, is_complex in parts]

    def counterparts(self, tree: Any) -> list[NDArray]:
        """Return what another pytree of this structure has at the same places, as real arrays."""
        leaves = self._structure.flatten_up_to(tree)
        parts = zip((leaves[place] for place in self._places), self.is_complex, strict=True)
        return [_as_real(np.array(leaf, complex if is_complex else None)) for leaf, is_complex in parts]

    def place(self, leaf: int, entry: int) -> str:
        """Return the path and the index of a leaf's flattened entry, for a message."""
        index = list(np.unravel_index(entry, self.values[leaf].shape))
        part = (".real", ".imag")[index.pop()] if self.is_complex[leaf] else ""
        return self.names[leaf] + (f"[{', '.join(map(str, index))}]" if index else "") + part

    def _like(self, given: Any, leaf: Any, library: Library) -> Any:
        if is_traced(leaf):
            return leaf
        is_number = not isinstance(given, jax.Array | np.ndarray | np.generic)
        if library == "jax" or (library == "given" and (isinstance(given, jax.Array) or (is_number and self._has_jax))):
            return jnp.asarray(leaf.item() if is_number else leaf)
        return np.array(leaf) if np.ndim(leaf) or isinstance(given, np.ndarray) else np.array(leaf)[()]


def _real_leaves(tree: Any) -> list[Any]:
    """Return the `values` of `Leaves` for a pytree, which may be traced."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if _is_inexact(leaf) and np.size(leaf))
    return [_as_real(leaf if is_traced(leaf) else np.array(leaf)) for leaf in leaves]


def _as_real(leaf: Any) -> Any:
    if not np.iscomplexobj(leaf):
        return leaf
    return (jnp if is_traced(leaf) else np).stack([leaf.real, leaf.imag], axis=-1)


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact))


class Trial:
    """A function as one number w · f, for a random cotangent w, of the list of the point's leaves that hold floats.

    Attributes:
        function: The user's function.
        adjoint: The user's adjoint, or None for the function's own.
        random: The source of all random numbers.
        point: The leaves of the point.
        values: Their values.
        sizes: The scale of each of their entries.
        result: The leaves of the function's result there.
        epsilon: The relative rounding error of the least precise of all those.
        cotangents: w, and a second cotangent that favours the small entries of the result.
        gradients: What the adjoint gives for each of the two.
    """

    def __init__(self, function: Callable, point: Any, adjoint: Callable | None, random: np.random.Generator) -> None:
        self.function = function
        self.adjoint = adjoint
        self.random = random
        self.point = Leaves(point)
        self.values = self.point.values
        if not self.values:
            raise InputError("the point holds no floats, so there is nothing to vary. Give 1.0 in place of 1.")
        self._library, result = _in_any_library(lambda library: function(self.point.tree(self.values, library)))
        self.result = Leaves(result)
        if not self.result.values or any(np.isnan(leaf).any() for leaf in self.result.values):
            raise InputError(
                "the function gives no float at the point, or gives NaN. Choose a point where it is defined."
            )
        if adjoint is None or any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result)):
            self.values = [np.asarray(jnp.asarray(leaf)) for leaf in self.values]  # JAX may have float64 turned off.
        self.sizes = [_entry_sizes(leaf) for leaf in self.values]
        self.epsilon = largest_epsilon(self.values + self.result.values)

        self.cotangents = [
            [self._cotangent(leaf, floor) for leaf in self.result.values] for floor in (1, _SMALL_RESULT)
        ]
        self.pullback = self.pullback_at(self.values)
        self.gradients = [self.pullback(cotangent) for cotangent in self.cotangents]

    @property
    def gradient(self) -> Arrays:
        """The gradient of w · f, according to the adjoint."""
        return self.gradients[0]

    @property
    def unit(self) -> float:
        """What a message divides the slopes of w · f by, so that those of a single number are its own."""
        (first, *others) = self.cotangents[0]
        return 1.0 if others or first.ndim else float(first)

    def place(self, leaf: int, entry: int) -> str:
        """Return the name and the index of a leaf's flattened entry, for a message."""
        return f"point{self.point.place(leaf, entry)}"

    def outputs(self, function: Callable, values: Sequence[Any]) -> list[Any]:
        """Return the leaves of a JAX function's result, with 0 where the user's function is infinite at the point."""
        leaves = zip(self.result.values, _real_leaves(function(self.point.tree(values, "jax"))), strict=True)
        return [jnp.where(np.isfinite(own), leaf, 0) for own, leaf in leaves]

    def autodiff(self, function: Callable, values: Arrays) -> Callable[[Arrays], Arrays]:
        """Return the map from a cotangent to the gradient that `jax.vjp` gives for a function at these values."""
        outputs, pullback = jax.vjp(lambda values: self.outputs(function, values), list(map(jnp.asarray, values)))

        def gradient(cotangent: Arrays) -> Arrays:
            return jax.device_get(
                pullback([jnp.asarray(bar, own.dtype) for bar, own in zip(cotangent, outputs, strict=True)])[0]
            )

        return gradient

    def pullback_at(self, values: Arrays) -> Callable[[Arrays], Arrays]:
        """Return the map from a cotangent to the gradient that the adjoint under test gives at these values."""
        adjoint = self.adjoint
        if adjoint is None:
            return self.autodiff(self.function, values)

        def gradient(cotangent: Arrays) -> Arrays:
            def call(library: Library) -> Any:
                bar = self.result.tree(self.result.conjugate(cotangent), library, keeps_others=False)
                return adjoint(self.point.tree(values, library), bar)

            return self._gradient_leaves(_in_any_library(call)[1])

        if values is not self.values:  # An adjoint may read what the last call of the function has stored.
            self.change(values)
        return gradient

    def change(self, values: Arrays) -> tuple[float, float]:
        """Return the change of w · f from the point to these values, and its rounding error.

        The change is NaN outside the function's domain, which is where it raises an error or is not finite.
        """
        try:
            with np.errstate(all="ignore"):
                moved = _real_leaves(self.function(self.point.tree(values, self._library)))
        except (ValueError, ArithmeticError, AssertionError):
            return np.nan, np.nan
        change = squared_size = 0.0
        for weight, old, new in zip(self.cotangents[0], self.result.values, moved, strict=True):
            if new.shape != old.shape:
                return np.nan, np.nan
            is_finite = np.isfinite(old)
            weight, old, new = (np.asarray(array, float)[is_finite] for array in (weight, old, new))
            with np.errstate(all="ignore"):
                change += weight @ (new - old)
            # An entry that has not changed at all adds no rounding error, unless none has.
            squared_size += np.sum((weight * old)[(new != old) | np.array_equal(new, old)] ** 2)
        return change if np.isfinite(change) else np.nan, self.epsilon * squared_size**0.5

    def effects(self, gradient: Arrays) -> Arrays:
        """Return the change of w · f that a gradient predicts if each entry moves by its own size."""
        return [np.abs(finite_part(slopes)) * size for slopes, size in zip(gradient, self.sizes, strict=True)]

    def _cotangent(self, leaf: NDArray, floor: float) -> NDArray:
        """Return a random cotangent, in which leaves count alike, and so do entries above that share of the peak."""
        size = np.abs(finite_part(leaf))
        size = np.maximum(size, floor * size.max()) * leaf.size**0.5 if size.any() else 1
        is_number = len(self.result.values) == 1 and not leaf.ndim
        weights = self.random.uniform(1.5, 3, leaf.shape) * self.random.choice([-1, 1], leaf.shape)
        limit = float(jnp.finfo(leaf.dtype).max) ** 0.5
        return np.asarray(
            np.isfinite(leaf) * weights / (1 if is_number else np.clip(size, 1 / limit, limit)), leaf.dtype
        )

    def _gradient_leaves(self, gradient: Any) -> Arrays:
        try:
            parts = self.point.counterparts(gradient)
            parts = [part if jnp.issubdtype(part.dtype, jnp.floating) else part.astype(float) for part in parts]
        except (ValueError, TypeError):
            raise InputError(
                "the adjoint's result is not a pytree like the point. Give a gradient for each leaf."
            ) from None
        for name, part, leaf in zip(self.point.names, parts, self.values, strict=True):
            if part.shape != leaf.shape:
                raise InputError(
                    f"the adjoint gives the shape {part.shape} for point{name}. Give its own, {leaf.shape}."
                )
        if (
            jax.dtypes.canonicalize_dtype(float) != np.float64
        ):  # An adjoint in JAX then has float32, even for a function in NumPy.
            self.epsilon = max(self.epsilon, largest_epsilon(parts))
        return self.point.conjugate(parts)


def _in_any_library(call: Callable[[Library], Any]) -> tuple[Library, Any]:
    """Return the first kind of arrays that a user's code accepts, and its result. Or else raise its first error."""
    errors = []
    for library in _LIBRARIES:
        try:
            with np.errstate(all="ignore"):
                return library, call(library)
        except InputError:
            raise
        except (TypeError, AttributeError, ValueError, IndexError) as error:
            errors.append(error)
    raise errors[0]


def largest_epsilon(arrays: Sequence[NDArray]) -> float:
    """Return the relative rounding error of the least precise of the arrays."""
    return max(float(jnp.finfo(array.dtype).eps) for array in arrays)


def finite_part(values: Any) -> NDArray:
    """Return the values in float64, with 0 for NaN and ∞."""
    return np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)


def _entry_sizes(leaf: NDArray) -> NDArray:
    """Return the scale of each entry: its magnitude; for a 0, the leaf's mean or else 1; and 0 if it is not finite."""
    size = np.abs(finite_part(leaf))
    return np.where(leaf == 0, size.mean() or 1, size)
