"""Building blocks for hand-written derivative rules.

A *tangent* of a pytree is a pytree of the same structure, in which None stands for a leaf that does not vary.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.derivative_rules import attach_derivative
from jaxtraffic.numerics.linear_maps import linear_map
from jaxtraffic.numerics.pytrees import Tree, without_derivatives


def restrict_to_varying(
    function: Callable[[Tree], Any], point: Tree, tangent: Any
) -> tuple[Callable[[list[Array]], Any], list[Array], list[Array]]:
    """Return `function` as a function of a list of the leaves that vary, and those leaves' values and tangents."""
    structure: Any
    leaves, structure = jax.tree.flatten(point)
    tangents = structure.flatten_up_to(tangent)
    varying = [number for number, leaf in enumerate(tangents) if leaf is not None]

    def of_varying(values: list[Array]) -> Any:
        all_leaves = dict(enumerate(leaves)) | dict(zip(varying, values, strict=True))
        return function(structure.unflatten(all_leaves.values()))

    values = [jnp.asarray(leaves[number], tangents[number].dtype) for number in varying]
    return of_varying, values, [tangents[number] for number in varying]


def directional_derivative(function: Callable[[Tree], Any], point: Tree, tangent: Any) -> Any:
    """Return the JVP of a function at a point: the tangent of its value for a given tangent of its argument."""
    of_varying, values, tangents = restrict_to_varying(function, point, tangent)
    return jax.jvp(of_varying, (values,), (tangents,))[1]


def sparse_jvp(function: Callable[[Tree], Any], point: Tree, tangent: Any) -> Any:
    """Act as `directional_derivative`, but return None for each leaf of the value that does not depend on a tangent."""
    varying: list[int] = []

    def note_varying(primals: tuple[list], tangents: tuple[list]) -> tuple[list, list]:
        varying.extend(number for number, leaf in enumerate(tangents[0]) if not isinstance(leaf, SymbolicZero))
        return [primals[0][number] for number in varying], [tangents[0][number] for number in varying]

    select_varying = jax.custom_jvp(lambda leaves: [leaves[number] for number in varying])
    select_varying.defjvp(note_varying, symbolic_zeros=True)
    leaves, structure = jax.tree.flatten(function(point))
    tangents = directional_derivative(lambda point: select_varying(jax.tree.leaves(function(point))), point, tangent)
    by_leaf = dict.fromkeys(range(len(leaves))) | dict(zip(varying, tangents, strict=True))
    return jax.tree.unflatten(structure, by_leaf.values())


def apply_self_adjoint(operator: Callable[[Array], Array], vector: Array) -> Array:
    """Apply a symmetric linear operator, and tell JAX that it is its own transpose.

    JAX could not otherwise transpose an operator that holds a `while_loop`.
    """
    # The first argument would serve only a derivative of the rule itself, which `core.implicit` refuses.
    return lax.custom_linear_solve(lambda vector: vector, vector, lambda _, vector: operator(vector), symmetric=True)


def nan_unless(condition: Array, values: Tree) -> Tree:
    """Return the values if the condition holds and NaN if not. They are multiplied, so gradients become NaN too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(condition, 1, jnp.nan).astype(leaf.dtype), values)


def straight_through(value: Array, source: Array) -> Array:
    """Return `value`, with the derivative of `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def constant_where(is_constant: Array, values: Array) -> Array:
    """Return the values, with no derivative where they cannot change. A NaN or ∞ in a cotangent does no harm there."""
    return jnp.where(is_constant, lax.stop_gradient(values), values)


def drop_non_finite(cotangent: Array, value: Array) -> Array:
    """Return a field's cotangent, with 0 for any NaN or ∞ at an entry where the field is itself 0, ∞ or NaN.

    The slope of a root or a logarithm is infinite at an empty node, and the product of 0 and ∞ is NaN on a wall.
    """
    return jnp.where(jnp.isfinite(cotangent) | (jnp.isfinite(value) & (value != 0)), cotangent, 0)


def with_finite_cotangents(fields: Tree, sources: Iterable[tuple[Array, ArrayLike]] = ()) -> Tree:
    """Return the fields. Reverse mode applies `drop_non_finite` to their cotangents.

    `sources` are inputs, each with the mask of its entries that could raise a field from 0, such as the demands that
    are 0. If a cotangent is dropped where a field is 0, the derivatives with respect to those entries would lack a
    term, and so are NaN.
    """
    return _with_finite_cotangents(fields, sum((jnp.where(mask, values, 0).sum() for values, mask in sources), 0.0))


@jax.custom_jvp
def _with_finite_cotangents(fields: Tree, witness: ArrayLike) -> Tree:
    return fields


@_with_finite_cotangents.defjvp
def _finite_cotangents_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    d_fields, d_witness = tangents

    def transposed(field: Array, bar: Array) -> tuple[Array, Array]:
        is_dropped = (~jnp.isfinite(bar) & (field == 0)).any()
        return drop_non_finite(bar, field), jnp.where(is_dropped, jnp.nan, 0).astype(bar.dtype)

    def tangent_of(field: Array, tangent: Array) -> Array:
        pair = tangent, jnp.asarray(d_witness, tangent.dtype)
        return linear_map(lambda _, pair: pair[0], transposed, lax.stop_gradient(field), pair, field)

    return _with_finite_cotangents(*primals), jax.tree.map(tangent_of, primals[0], d_fields)


def nan_derivative_if(condition: Array, values: Tree) -> Tree:
    """Return the values, with a derivative of NaN if the condition holds."""

    def rule(point: tuple[Array, Any], _: Any, tangent: tuple[None, Any]) -> Any:
        return nan_unless(~point[0], tangent[1])

    return attach_derivative(without_derivatives(values), (condition, values), rule)


def linear_tolerance(accuracy: Array) -> Array:
    """Return the tolerance for a derivative's linear system: the solution's accuracy, but no less than is reachable."""
    return jnp.maximum(accuracy, machine_epsilon(accuracy) ** 0.7)
