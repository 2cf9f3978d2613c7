"""Give a derivative rule to values that were computed as constants.

This does the work of `jax.custom_jvp`, whose rule JAX drops when it differentiates a `scan` around it. A second
derivative would then enter a solver's iterations, or silently be 0. The rule here belongs to a primitive, and stays.
"""

from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxtraffic.numerics.jaxprs import RULE_PRIMITIVE
from jaxtraffic.numerics.pytrees import Tree, partition

# A rule takes the point, the values, and the tangent of the point, in which None marks a leaf that does not vary. It
# returns the tangent of the values, in which None stands for 0.
Rule = Callable[[Any, Any, Any], Any]


def attach_derivative(values: Tree, point: Any, rule: Rule) -> Tree:
    """Return the values, whose tangent is now their own plus `rule(point, values, d_point)`.

    The rule must close over no traced array. The values that it is given have the rule themselves, so if it can be
    differentiated then there are derivatives of any order.
    """
    value_arrays, static_values = partition(values)
    point_arrays, static_point = partition(point)

    def flat_rule(point: Sequence[Array], values: Sequence[Array], d_point: Sequence[Any]) -> list[Array | None]:
        tangent = rule(static_point.combine(point), static_values.combine(values), static_point.tangent(d_point))
        return static_values.dynamic_leaves(tangent)

    flat = _FlatRule(flat_rule, len(value_arrays), getattr(rule, "func", rule).__code__)
    return static_values.combine(_PRIMITIVE.bind(*value_arrays, *point_arrays, flat=flat))


class _FlatRule(NamedTuple):
    """The parameters of the primitive, whose operands are the values' arrays and then the point's.

    Attributes:
        rule: The rule, on lists of arrays.
        size: The number of the values' arrays.
        code: The code of the rule as it was given, by which two traces are known to hold the same one.
    """

    rule: Rule
    size: int
    code: CodeType


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, flat: _FlatRule) -> tuple[list, list]:
    values = _PRIMITIVE.bind(*operands, flat=flat)
    own = list(tangents[: flat.size])
    d_point = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents[flat.size :]]
    if all(tangent is None for tangent in d_point):
        return values, own
    terms = zip(own, flat.rule(list(operands[flat.size :]), values, d_point), strict=True)
    return values, [old if new is None else new if isinstance(old, ad.Zero) else old + new for old, new in terms]


def _transpose(cotangents: Sequence[Any], *operands: Any, flat: _FlatRule) -> list[Any]:
    if any(map(ad.is_undefined_primal, operands[flat.size :])):
        raise NotImplementedError("this adjoint cannot be transposed. Use `jax.jvp` of the function instead.")
    parts = zip(cotangents, operands[: flat.size], strict=True)
    own = [cotangent if ad.is_undefined_primal(value) else None for cotangent, value in parts]
    return own + [None] * (len(operands) - flat.size)


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, flat: _FlatRule) -> tuple[list, list[int]]:
    point_axes = list(axes[flat.size :])
    size = batch_size(operands, axes)
    values = with_batch_first(operands[: flat.size], axes[: flat.size], size)
    batched = flat._replace(rule=jax.vmap(flat.rule, (point_axes, 0, point_axes), axis_size=size))
    return _PRIMITIVE.bind(*values, *operands[flat.size :], flat=batched), [0] * flat.size


def batch_size(operands: Sequence[Array], axes: Sequence[int | None]) -> int:
    """Return the size of the batch, given the axis that `vmap` maps in each of a primitive's operands."""
    return next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)


def with_batch_first(operands: Sequence[Array], axes: Sequence[int | None], size: int) -> list[Array]:
    """Return the operands with the batch as their first axis. One that is not mapped is repeated."""
    return [
        jnp.broadcast_to(operand, (size, *jnp.shape(operand))) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]


def _values(*operands: Any, flat: _FlatRule) -> list[Any]:
    return list(operands[: flat.size])


_PRIMITIVE = Primitive(RULE_PRIMITIVE)
_PRIMITIVE.multiple_results = True
_PRIMITIVE.def_impl(_values)
_PRIMITIVE.def_abstract_eval(_values)
mlir.register_lowering(_PRIMITIVE, lambda _, *operands, **parameters: _values(*operands, **parameters))
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batch
