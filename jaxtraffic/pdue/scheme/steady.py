"""The static Hamilton–Jacobi equation (64), for the potential of a density that lasts. It is solved in pseudo-time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field
from jaxtraffic.pdue.scheme.hamilton_jacobi import hamilton_jacobi_step
from jaxtraffic.pdue.scheme.table import scheme_of

# An iteration in pseudo-time takes this many steps between two tests for a steady state.
STEPS_PER_TEST = 64
# It is steady when those steps have changed the field by no more than this many rounding errors.
STEADY_ROUNDINGS = 8
# It gives up after this many steps for each cell, which even a path through all cells would not need.
_MAX_STEPS_PER_CELL = 50
# It is allowed this many tests beyond that, for the sake of very small grids.
_SPARE_TESTS = 100


class SteadyState(NamedTuple):
    """A field that no longer changes, or NaN if there is none, and its relative change in the last steps."""

    field: Field
    change: Float[Array, ""]


def steady_potential(
    discrete: DiscreteProblem, density: Field, start: Field, tolerance: ArrayLike = 0.0
) -> SteadyState:
    """Return the potential of a constant density by the pseudo-time iteration (65)."""
    return steady_state(pseudo_time_step(discrete, density), start, tolerance)


def differentiable_steady_potential(
    discrete: DiscreteProblem, density: Field, start: Field, tolerance: ArrayLike = 0.0
) -> SteadyState:
    """Act as `steady_potential`, with derivatives by the implicit function theorem. This takes longer to trace."""
    step = pseudo_time_step(discrete, density)
    solve_linear = partial(solve_in_pseudo_time, tolerance=tolerance)
    field, change = lax.custom_root(
        lambda potential: potential - step(potential) * discrete.reachable,
        start,
        lambda _, start: steady_state(step, start, tolerance),
        lambda operator, right: lax.custom_linear_solve(operator, right, solve_linear, solve_linear),
        has_aux=True,
    )
    return SteadyState(field, change)


def pseudo_time_step(discrete: DiscreteProblem, density: Field) -> Callable[[Field], Field]:
    """Return the step of the potential whose fixed point is the potential of that density."""
    return partial(hamilton_jacobi_step, discrete, conditions=scheme_of(discrete).conditions(discrete, density))


def lowest_potential(discrete: DiscreteProblem) -> Field:
    """Return the least entry cost of each group, from which the iteration rises to any potential."""
    return jnp.where(discrete.sink > 0, discrete.entry_cost, jnp.inf).min(axis=1, keepdims=True) * discrete.reachable


def with_terminal_potential(
    discrete: DiscreteProblem, solve: Callable[[DiscreteProblem, Field, Field], SteadyState] = steady_potential
) -> DiscreteProblem:
    """Return the problem with φ₀, the solution of the static Hamilton–Jacobi equation (64) in the empty city."""
    terminal, _ = solve(discrete, jnp.zeros_like(discrete.initial_density), lowest_potential(discrete))
    return replace(discrete, terminal_potential=terminal)


def solve_in_pseudo_time(operator: Callable[[Field], Field], right: Field, tolerance: ArrayLike = 0.0) -> Field:
    """Solve operator(x) = right, where the operator is I less the derivative of a step, or the transpose of that."""
    # In a city that has emptied, the right-hand side is so near to underflow that the iteration would never settle.
    scale = jnp.abs(right).max()
    unit = safe_divide(right, scale)
    return scale * steady_state(lambda field: field + (unit - operator(field)), unit, tolerance).field


def steady_state(step: Callable[[Field], Field], start: Field, tolerance: ArrayLike = 0.0) -> SteadyState:
    """Repeat a step until the relative change is within the tolerance."""
    max_tests = _MAX_STEPS_PER_CELL * start.shape[1] // STEPS_PER_TEST + _SPARE_TESTS
    tolerance = jnp.maximum(tolerance, STEADY_ROUNDINGS * machine_epsilon(start))

    def advance(state: tuple[Field, Array, Array]) -> tuple[Field, Array, Array]:
        before, _, tests = state
        after = lax.fori_loop(0, STEPS_PER_TEST, lambda _, field: step(field), before)
        return after, safe_divide(jnp.abs(after - before).max(), jnp.abs(after).max()), tests + 1

    first = start, jnp.array(jnp.inf, start.dtype), jnp.int32(0)
    field, change, _ = lax.while_loop(lambda state: (state[1] > tolerance) & (state[2] < max_tests), advance, first)
    return SteadyState(jnp.where(change > tolerance, jnp.nan, field), change)
