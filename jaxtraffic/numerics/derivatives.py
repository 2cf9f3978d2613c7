"""Derivatives of equilibria by the implicit function theorem: JAX never differentiates a solver's iterations.

A *change* is a pytree of tangents in which None stands for a leaf that does not vary. A model's rule maps a change of
its problem to those of its solution's fields. The rule is linear, and JAX transposes it for reverse mode.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import ArrayLike

from jaxtraffic.numerics.arrays import is_traced

Tree = TypeVar("Tree")


def implicitly(
    solve: Callable[[Any, ArrayLike], tuple[Any, Callable[[], Any]]],
    rule: Callable[[Any, Any, Any, Any], Mapping[str, Array]],
    problem: Any,
    tolerance: ArrayLike,
) -> Any:
    """The solution of `solve(problem, tolerance)`, with the derivatives of `rule(solution, kept, problem, change)`.

    `solve` also returns a function that gives what is `kept`. Under `grad` alone it is given plain arrays, and so can
    report, raise and warn as it does with no trace.
    """
    if not is_traced(problem):
        return solve(problem, tolerance)[0]

    def run(problem: Any, traced_tolerance: ArrayLike | None) -> tuple[Any, Any]:
        solution, keep = solve(problem, tolerance if traced_tolerance is None else traced_tolerance)
        return replace(solution, problem=None), keep

    solved = jax.custom_jvp(lambda *given: run(*given)[0])

    def with_tangent(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        if is_traced(primals):
            primals = without_derivatives(primals, "a derivative of an equilibrium")
        # Outside the trace of `grad`, the kernels are those of a plain solve, and can update their state in place.
        with nullcontext() if is_traced(primals) else jax.core.eval_context():
            solution, keep = run(*primals)
            kept = keep()
        change = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents[0])
        still = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), solution)
        return solution, replace(still, **rule(solution, kept, primals[0], change))

    solved.defjvp(with_tangent, symbolic_zeros=True)
    return replace(solved(problem, tolerance if is_traced(tolerance) else None), problem=problem)


def without_derivatives(tree: Tree, subject: str) -> Tree:
    """Forward mode would otherwise go through the iterations, and give a number that is not the equilibrium's."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(f"{subject} cannot be differentiated. Take finite differences of it instead.")

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)


def restricted(function: Callable[[Tree], Any], point: Tree, change: Any) -> tuple[Callable[..., Any], list, list]:
    """The function of those leaves alone that vary, their values, and their tangents."""
    structure: Any
    leaves, structure = jax.tree.flatten(point)
    tangents = dict(enumerate(structure.flatten_up_to(change)))
    varying = [number for number, tangent in tangents.items() if tangent is not None]

    def of_varying(values: list[Array]) -> Any:
        return function(
            structure.unflatten((dict(enumerate(leaves)) | dict(zip(varying, values, strict=True))).values())
        )

    values = [jnp.asarray(leaves[number], tangents[number].dtype) for number in varying]
    return of_varying, values, [tangents[number] for number in varying]


def pushed(function: Callable[[Tree], Any], point: Tree, change: Any) -> Any:
    """The change of a function's value."""
    of_varying, values, tangents = restricted(function, point, change)
    return jax.jvp(of_varying, (values,), (tangents,))[1]


def self_adjoint(operator: Callable[[Array], Array], vector: Array) -> Array:
    """Apply a symmetric linear operator that JAX could not transpose, as one with a `while_loop`, in a rule."""
    # The first argument would serve only a derivative of the rule, which `implicitly` refuses.
    return lax.custom_linear_solve(lambda vector: vector, vector, lambda _, vector: operator(vector), symmetric=True)


def only_if(is_sound: Array, values: Tree) -> Tree:
    """NaN otherwise; and by a product, so that it reaches a gradient too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(is_sound, 1, jnp.nan).astype(leaf.dtype), values)


def linear_tolerance(tolerance: Array) -> Array:
    """For the linear system of a derivative, from that of the fields themselves."""
    return jnp.maximum(tolerance, float(jnp.finfo(tolerance.dtype).eps) ** 0.7)
