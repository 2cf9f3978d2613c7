"""Implicit differentiation of an equilibrium. JAX never differentiates a solver's iterations.

The solver is given the problem as a constant, and its solution then gets derivatives from the model's rule. That is the
JVP of the equilibrium, by the implicit function theorem. It is linear in the tangent of the problem, and JAX transposes
it for reverse mode. The objective's tangent follows from the envelope theorem instead. It is a function of the problem
and the solution, and so has a derivative of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxtraffic.core.fields import without_layout
from jaxtraffic.numerics.derivative_rules import attach_derivative
from jaxtraffic.numerics.kernels import SerialJit
from jaxtraffic.numerics.linear_maps import linear_map, undefined_tangent
from jaxtraffic.numerics.pytrees import (
    Tree,
    is_traced,
    leaves_where_present,
    outside_traces_unless,
    without_derivatives,
)
from jaxtraffic.numerics.tangents import drop_non_finite, nan_unless


class DerivativeRule(NamedTuple):
    """How the fields of a solution change with its problem. A field that is not named here has the derivative 0.

    A *tangent function* takes the tangent of the problem without its layout, in which None marks a leaf that does not
    vary. It returns the tangents of some fields by name.

    Attributes:
        tangents: A tangent function at the equilibrium.
        fields: The names of the fields whose tangents it gives.
        refusal: What to tell a user who asks for a second derivative of one of those.
        envelope: Takes the problem without its layout, and the solution. Returns a tangent function that JAX can
            differentiate with respect to both. If it is None, no field has a second derivative.
        envelope_fields: The names of the fields whose tangents that one gives.
        undefined: For each field that has no derivative, what to tell a user who asks for one.
        may_fill: For some fields, the entries that a trip of no demand might raise from 0, if it were given some.
        zero_shares: For some fields of the problem, whether they hold a share at 0 that might do the same.
        is_serial: Whether a CPU is to run each operation of a gradient on one thread, as `SerialJit` describes.
    """

    tangents: Partial
    fields: tuple[str, ...]
    refusal: str
    envelope: Callable[[Any, Any], Partial] | None = None
    envelope_fields: tuple[str, ...] = ()
    undefined: Mapping[str, str] = {}
    may_fill: Mapping[str, Any] = {}
    zero_shares: Mapping[str, Any] = {}
    is_serial: bool = False


def second_derivative_refusal(of_objective: bool) -> str:
    """Return the `refusal` of a rule, which depends on whether the objective has a second derivative."""
    exception = " Only its `objective` can." if of_objective else ""
    return (
        f"an equilibrium cannot be differentiated twice.{exception} Take finite differences of the gradient, or the "
        "Gauss–Newton product JᵀJ from `jax.jvp` and `jax.vjp`."
    )


def differentiate_implicitly(
    solve: Callable[[Any], tuple[Any, ...]],
    linearise: Callable[..., DerivativeRule],
    problem: Any,
    settings: Any,
    before_derivative: Callable[[], None],
) -> Any:
    """Return the solution of a problem, with its derivatives.

    Under `grad` alone, `solve` is given concrete arrays, and so can report, raise and warn as it does with no trace.

    Args:
        solve: Takes the problem. Returns the solution, followed by whatever else `linearise` needs.
        linearise: Takes all that, and returns the rule. It is called only if a derivative is wanted.
        problem: After `check_fields`.
        settings: A pytree of any other arrays that `solve` reads.
        before_derivative: Is called before the solve if a derivative is wanted, and may refuse it.
    """
    if not is_traced(problem):
        return solve(problem)[0]
    constant = without_derivatives(_announce_derivative(before_derivative, problem))
    with outside_traces_unless((constant, settings)):
        solved = solve(constant)

    def rule(point: tuple[Any, Any], solution: Any, tangent: tuple[Any, Any]) -> Any:
        problem, solved = point
        with outside_traces_unless(solved):
            own = linearise(*solved)
        tangents = _apply_rule(own, problem, solution, tangent[0])
        return replace(jax.tree.map(lambda _: None, solution), **tangents)

    solution = attach_derivative(replace(solved[0], problem=None), (without_layout(problem), solved), rule)
    return replace(solution, problem=problem)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _announce_derivative(callback: Callable[[], None], tree: Tree) -> Tree:
    """Return the pytree, and call back if JAX differentiates it."""
    return tree


@partial(_announce_derivative.defjvp, symbolic_zeros=True)
def _announce_jvp(callback: Callable[[], None], primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    callback()
    return primals[0], tangents[0]


class _Point(NamedTuple):
    """What a tangent function and its transpose depend on.

    Attributes:
        tangents: The tangent function.
        problem: The problem without its layout.
        values: The fields whose tangents it gives.
        may_fill: As in `DerivativeRule`.
        zero_shares: Likewise.
    """

    tangents: Partial
    problem: Any
    values: dict[str, Any]
    may_fill: dict[str, Any]
    zero_shares: dict[str, Any]


def _apply_rule(rule: DerivativeRule, problem: Any, solution: Any, tangent: Any) -> dict[str, Any]:
    """Return the tangents of the solution's fields by name."""
    leaves, structure = jax.tree.flatten(tangent)
    types = structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)

    def apply(function: Partial, names: tuple[str, ...], refusal: str | None) -> dict[str, Any]:
        values = {name: getattr(solution, name) for name in names if getattr(solution, name) is not None}
        if not values:
            return {}
        point = _Point(function, problem, without_derivatives(values), dict(rule.may_fill), dict(rule.zero_shares))
        return linear_map(_forward, partial(_transposed, types, rule.is_serial), point, tangent, values, refusal)

    tangents = apply(rule.tangents, rule.fields, rule.refusal)
    if rule.envelope:
        tangents |= apply(rule.envelope(problem, solution), rule.envelope_fields, None)
    for name, message in rule.undefined.items():
        if getattr(solution, name) is not None:
            tangents[name] = undefined_tangent(tangent, getattr(solution, name), message)
    return tangents


def _forward(point: _Point, tangent: Any) -> dict[str, Any]:
    tangents = point.tangents(tangent)
    return {name: tangents[name] for name in point.values}


def _transposed(types: tuple[Any, Any], is_serial: bool, point: _Point, cotangents: dict[str, Any]) -> Any:
    with outside_traces_unless((point, cotangents)):
        return (_serial_gradient if is_serial else _threaded_gradient)(types, point, cotangents)


def _gradient(types: tuple[Any, Any], point: _Point, cotangents: dict[str, Any]) -> Any:
    """Return the gradient with respect to the problem, given each field's cotangent, or None where it has none.

    A cotangent that is not finite is dropped where its field is 0 or ∞. Only a demand or a share of 0 could change the
    field there, so the derivative with respect to that is then unknown.
    """

    def having_cotangents(fields: dict[str, Any]) -> Any:
        return leaves_where_present(cotangents, {name: fields[name] for name in cotangents})

    structure, leaves = types
    transpose = jax.linear_transpose(
        lambda tangent: having_cotangents(point.tangents(tangent)), structure.unflatten(leaves)
    )
    (gradient,) = transpose(jax.tree.map(drop_non_finite, cotangents, having_cotangents(point.values)))
    is_dropped = jnp.array(False)
    for name, may_fill in point.may_fill.items():
        if cotangents.get(name) is not None:
            values = point.values[name]
            is_dropped |= (
                jnp.broadcast_to(may_fill, values.shape) & (values == 0) & ~jnp.isfinite(cotangents[name])
            ).any()
    zero_inputs = {"demand": point.problem.demand == 0, **point.zero_shares} if point.may_fill else {}
    unknown = {
        name: nan_unless(~(is_dropped & is_zero), getattr(gradient, name)) for name, is_zero in zero_inputs.items()
    }
    return replace(gradient, **unknown)


_threaded_gradient = jax.jit(_gradient, static_argnums=0)
_serial_gradient = SerialJit(_gradient, may_hurry=False, static_argnums=0)
