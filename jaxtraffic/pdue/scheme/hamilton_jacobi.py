"""The Hamilton–Jacobi (Hamilton-Jacobi) equation (57), which is marched backwards in time for the potential (§5.3).

With the speeds and directions held fixed, a step here is exactly the transpose of a step of the conservation law.
The same step, in pseudo-time, solves the static equation (64) for the potential of a density that lasts.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.numerics.indexing import fold, take
from jaxtraffic.numerics.pytrees import interpolate
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots
from jaxtraffic.pdue.scheme.interface import (
    Choice,
    Conditions,
    conditions_of,
    exit_rate,
    scheme_of,
)

# An iteration in pseudo-time takes this many steps between two tests for a steady state.
STEPS_PER_TEST = 64
# It is steady when those steps have changed the field by no more than this many rounding errors.
STEADY_ROUNDINGS = 8
# It gives up after this many steps for each cell, which even a path through all cells would not need.
_MAX_STEPS_PER_CELL = 50
# It is allowed this many tests beyond that, for the sake of very small grids.
_SPARE_TESTS = 100
_NEGLIGIBLE_ROUNDINGS = 8


def sink_term(discrete: DiscreteProblem, potential: Field, conditions: Conditions) -> Field:
    """Return what a step takes off the potential beside a centre, where some vehicles pay the entry cost instead."""
    return exit_rate(discrete, conditions) * (potential - discrete.entry_cost)


def hamilton_jacobi_step(
    discrete: DiscreteProblem, potential: Field, conditions: Conditions, choice: Choice | None = None
) -> Field:
    """Return the potential one step earlier by (59), for the optimal directions or for a given `choice`."""
    grid = discrete.grid
    numerical = scheme_of(discrete).hamiltonian(discrete, potential, conditions, choice)
    decrease = grid.inner(discrete.reachable) * (numerical + grid.inner(sink_term(discrete, potential, conditions)))
    return grid.set_inner(potential, grid.inner(potential) - decrease)


def negligible_density(density: Snapshots) -> Float[Array, ""]:
    """Return the density at or below which a cell counts as empty, which is a few rounding errors of the peak."""
    return _NEGLIGIBLE_ROUNDINGS * machine_epsilon(density) * density.max()


def busy_intervals(density: Snapshots, negligible: Array) -> Bool[Array, " interval"]:
    """Return whether there is traffic in each interval or after it, given the density at all snapshots."""
    return lax.cummax(jnp.abs(density).max(axis=(1, 2)), reverse=True)[:-1] > negligible


def solve_hamilton_jacobi(
    discrete: DiscreteProblem, density: Snapshots, followed: Snapshots | None = None, negligible: Array | None = None
) -> Snapshots:
    """Solve the Hamilton–Jacobi equation (42) for a density at all snapshots, backwards from the terminal potential.

    The result is the least cost, or the cost to drivers who choose their directions by a `followed` potential.
    Once no density is above `negligible`, if that is given, the potential is taken to be the terminal one, unless a
    charge varies in time.
    """
    steps = discrete.level.profile.shape[1]
    scheme = scheme_of(discrete)

    # A derivative runs each interval again, and so stores no more than the snapshots.
    def interval(potential: Field, item: tuple[Any, ...]) -> tuple[Field, Field]:
        start, *densities = item
        during = discrete.during(start)
        first, last = (conditions_of(during.at(end), own) for end, own in enumerate(densities))
        slopes = [] if followed is None else [scheme.slopes(discrete, followed[start + k]) for k in (0, 1)]

        def step(potential: Field, number: Array) -> Field:
            conditions = interpolate(first, last, number / steps)
            now = during.at(number / steps)
            if not slopes:
                return hamilton_jacobi_step(now, potential, conditions)
            choice = scheme.choose(discrete, interpolate(slopes[0], slopes[1], (number + 1) / steps), conditions)
            return hamilton_jacobi_step(now, potential, conditions, choice)

        numbers = jnp.arange(steps, dtype=discrete.dtype)
        potential = fold(step, potential, numbers, reverse=True, unroll=discrete.unroll)
        return potential, potential

    def unless_empty(potential: Field, item: tuple[Any, ...]) -> tuple[Field, Field]:
        return lax.cond(take(is_busy, item[0]), interval, lambda potential, _: (potential, potential), potential, item)

    negligible = None if discrete.schedule else negligible
    if negligible is not None:
        is_busy = busy_intervals(density, negligible)
    intervals = jnp.arange(len(density) - 1), density[:-1], density[1:]
    terminal = discrete.terminal_potential
    body = jax.checkpoint(interval, prevent_cse=False) if negligible is None else unless_empty
    earlier = lax.scan(body, terminal, intervals, reverse=True)[1]
    return jnp.concatenate([earlier, terminal[None]])


@jax.jit
def potential_of(discrete: DiscreteProblem, later_density: Snapshots) -> Snapshots:
    """Return `solve_hamilton_jacobi` for a density that is given at the snapshots after the first."""
    return solve_hamilton_jacobi(discrete, discrete.with_initial_density(later_density))


class SteadyState(NamedTuple):
    """A field that no longer changes, or NaN if there is none, and its relative change in the last steps."""

    field: Field
    change: Float[Array, ""]


def steady_potential(
    discrete: DiscreteProblem, density: Field, start: Field, tolerance: ArrayLike = 0.0
) -> SteadyState:
    """Return the potential of a constant density by the pseudo-time iteration (65)."""
    return steady_state(pseudo_time_step(discrete, density), start, tolerance, discrete.unroll)


def differentiable_steady_potential(
    discrete: DiscreteProblem, density: Field, start: Field, tolerance: ArrayLike = 0.0
) -> SteadyState:
    """Act as `steady_potential`, with derivatives by the implicit function theorem. This takes longer to trace."""
    step = pseudo_time_step(discrete, density)
    solve_linear = partial(solve_in_pseudo_time, tolerance=tolerance)
    field, change = lax.custom_root(
        lambda potential: potential - step(potential) * discrete.reachable,
        start,
        lambda _, start: steady_state(step, start, tolerance, discrete.unroll),
        lambda operator, right: lax.custom_linear_solve(operator, right, solve_linear, solve_linear),
        has_aux=True,
    )
    return SteadyState(field, change)


def pseudo_time_step(discrete: DiscreteProblem, density: Field) -> Callable[[Field], Field]:
    """Return the step of the potential whose fixed point is the potential of that density."""
    return partial(hamilton_jacobi_step, discrete, conditions=conditions_of(discrete, density))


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


def steady_state(
    step: Callable[[Field], Field], start: Field, tolerance: ArrayLike = 0.0, unroll: int = 1
) -> SteadyState:
    """Repeat a step until the relative change is within the tolerance."""
    max_tests = _MAX_STEPS_PER_CELL * start.shape[1] // STEPS_PER_TEST + _SPARE_TESTS
    tolerance = jnp.maximum(tolerance, STEADY_ROUNDINGS * machine_epsilon(start))

    def advance(state: tuple[Field, Array, Array]) -> tuple[Field, Array, Array]:
        before, _, tests = state
        after = lax.fori_loop(0, STEPS_PER_TEST, lambda _, field: step(field), before, unroll=unroll)
        return after, safe_divide(jnp.abs(after - before).max(), jnp.abs(after).max()), tests + 1

    first = start, jnp.array(jnp.inf, start.dtype), jnp.int32(0)
    field, change, _ = lax.while_loop(lambda state: (state[1] > tolerance) & (state[2] < max_tests), advance, first)
    return SteadyState(jnp.where(change > tolerance, jnp.nan, field), change)
