"""The derivative rule: how a dynamic equilibrium changes with its data.

The density is the fixed point x = F(x) of `evaluation.density_map`, so its tangent solves dx = F′ dx + ∂F, where ∂F is
the map's own change with the data. That system, or its transpose, is solved by Anderson acceleration as x was. The
transpose of F′ is the hand-derived `scheme.adjoint`, and JAX differentiates by the data alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtraffic.core.fields import layout_of, require_every_array_read, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.implicit import DerivativeRule, second_derivative_refusal
from jaxtraffic.numerics.anderson import Anderson
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.linear_maps import linear_map
from jaxtraffic.numerics.tangents import directional_derivative, linear_tolerance, nan_unless, restrict_to_varying
from jaxtraffic.numerics.xla import as_runtime_values
from jaxtraffic.pdue.discretisation import Hierarchy, discretise
from jaxtraffic.pdue.evaluation import Result, density_map, relaxation
from jaxtraffic.pdue.layout import GridLevel
from jaxtraffic.pdue.memory import ANDERSON_MEMORY
from jaxtraffic.pdue.methods.reactive import differentiable_march
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.adjoint import MarchCotangents, density_map_transposed
from jaxtraffic.pdue.scheme.conservation_law import StepTotals, Traffic
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots
from jaxtraffic.pdue.scheme.hamilton_jacobi import (
    differentiable_steady_potential,
    pseudo_time_step,
    solve_hamilton_jacobi,
    solve_in_pseudo_time,
    with_terminal_potential,
)
from jaxtraffic.pdue.solution import Solution, differentiable_fields

Operator = Callable[[Array], Array]

# The linear system is given up after this many iterations, and the derivative is then NaN.
_MAX_ITERATIONS = 300
# It is solved to this multiple of the solver's tolerance. The residual that remains is mostly of short wavelength, and
# has little effect on the derivative of a smooth functional.
_TOLERANCE_FACTOR = 20.0
_FIELDS = (
    *("objective", "total_cost", "mean_cost", "trips", "remaining_vehicles"),
    *("departures", "arrivals", "exit_flow", "density", "waiting", "potential"),
)


def linearise(solution: Solution, hierarchy: Hierarchy, result: Result) -> DerivativeRule:
    """Return the rule that takes a tangent of the problem to those of the solution's fields."""
    # The rule keeps only what it needs, so that the coarse grids and the evaluation can be freed.
    problem, level = as_runtime_values((without_layout(solution.problem), layout_of(solution.problem).finest), solution)
    finest = hierarchy.finest
    rest = solution.tolerance, jnp.asarray(solution.converged), problem
    if result.fixed_point is None:
        tangents = Partial(reactive_tangents, level, finest.hardware, *rest)
    else:
        tangents = Partial(
            solution_tangents, level, finest.hardware, finest.terminal_potential, result.fixed_point, *rest
        )
    return DerivativeRule(tangents, _FIELDS, second_derivative_refusal(of_objective=False), is_serial=finest.is_serial)


@jax.jit
def solution_tangents(
    level: GridLevel,
    hardware: Hardware,
    terminal: Field,
    density: Snapshots,
    tolerance: Array,
    converged: Array,
    problem: Problem,
    tangent: Any,
) -> dict[str, Array]:
    """Return the tangents of the solution's fields for a given tangent of the problem, or NaN unless it converged.

    `terminal` is the terminal potential, and `density` is the fixed point, at the snapshots after the first.
    """
    discretise_on_level = partial(discretise, level=level, is_open=level.is_open, hardware=hardware)
    require_every_array_read(discretise_on_level, problem)
    discretise_with, values, tangents = restrict_to_varying(discretise_on_level, problem, tangent)
    discrete = replace(discretise_on_level(problem), terminal_potential=terminal)
    d_terminal = _terminal_tangent(
        discrete, jax.jvp(lambda values: _empty_city_step(discretise_with(values), terminal), (values,), (tangents,))[1]
    )

    def varied(values: list[Array], terminal: Field) -> DiscreteProblem:
        # JAX differentiates this, and would copy all that it stores of an unrolled loop.
        return replace(discretise_with(values), terminal_potential=terminal, unroll=1)

    def fields(data: tuple[list[Array], Field], marches: _Marches) -> dict[str, Array]:
        own = varied(*data)
        return differentiable_fields(own, marches.potential, marches.traffic.with_initial(own), marches.totals)

    def solve(operator: Operator, right: Snapshots) -> Snapshots:
        return _solve_by_anderson(discrete, operator, right, accuracy, relaxation(discrete, density, potential))

    def solve_transposed(_: Operator, right: Snapshots) -> Snapshots:
        def operator(bar: Snapshots) -> Snapshots:
            return bar - density_map_transposed(*point, MarchCotangents(bar), skips_empty=True)

        return _solve_by_anderson(discrete, operator, right, accuracy, relaxation(discrete, density, potential, True))

    data, d_data = (values, terminal), (tangents, d_terminal)
    marches, direct = jax.jvp(lambda data: _march(varied(*data), density), (data,), (d_data,))
    accuracy = _TOLERANCE_FACTOR * linear_tolerance(tolerance)
    potential = marches.potential
    point = discrete, marches.traffic._replace(density=density).with_initial(discrete), potential
    d_density = lax.custom_linear_solve(
        lambda tangent: tangent - _march_tangent(point, tangent).traffic.density,
        direct.traffic.density,
        solve,
        solve_transposed,
    )
    induced = linear_map(_march_tangent, _march_transposed, point, d_density, marches)
    return nan_unless(converged, jax.jvp(fields, (data, marches), (d_data, jax.tree.map(jnp.add, direct, induced)))[1])


class _Marches(NamedTuple):
    """The results of one application of `density_map`, with the traffic at the snapshots after the first."""

    potential: Snapshots
    traffic: Traffic
    totals: StepTotals


# The equilibrium, as the discrete problem with its traffic and its potential at all snapshots.
_Point = tuple[DiscreteProblem, Traffic, Snapshots]


def _march(discrete: DiscreteProblem, density: Snapshots) -> _Marches:
    potential = solve_hamilton_jacobi(discrete, discrete.with_initial_density(density))
    return _Marches(potential, *density_map(discrete, density, potential))


def _march_tangent(point: _Point, d_density: Snapshots) -> _Marches:
    discrete, traffic, _ = point
    return jax.jvp(partial(_march, replace(discrete, unroll=1)), (traffic.density[1:],), (d_density,))[1]


def _march_transposed(point: _Point, bar: _Marches) -> Snapshots:
    """Apply the transpose of `_march_tangent`. A cotangent that is None is 0."""
    discrete, traffic, _ = point
    density = jnp.zeros_like(traffic.density[1:]) if bar.traffic.density is None else bar.traffic.density
    zeros = StepTotals.zeros(discrete, discrete.level.profile.shape[:2])
    totals = StepTotals(*(zero if own is None else own for own, zero in zip(bar.totals, zeros, strict=True)))
    return density_map_transposed(*point, MarchCotangents(density, bar.traffic.waiting, totals, bar.potential))


@jax.jit
def reactive_tangents(
    level: GridLevel, hardware: Hardware, tolerance: Array, converged: Array, problem: Problem, tangent: Any
) -> dict[str, Array]:
    """Act as `solution_tangents` for the reactive model. It has no fixed point, so JAX differentiates its march."""

    def fields(problem: Problem) -> dict[str, Array]:
        discrete = discretise(problem, level, level.is_open, hardware)
        discrete = with_terminal_potential(discrete, differentiable_steady_potential)
        return differentiable_fields(discrete, *differentiable_march(discrete, tolerance))

    return nan_unless(converged, directional_derivative(fields, problem, tangent))


def _empty_city_step(discrete: DiscreteProblem, potential: Field) -> Field:
    """Take the step in pseudo-time whose fixed point is the terminal potential."""
    return pseudo_time_step(discrete, 0 * discrete.initial_density)(potential) * discrete.reachable


def _terminal_tangent(discrete: DiscreteProblem, direct: Field) -> Field:
    """Return the tangent of the terminal potential, given the direct change of `_empty_city_step` with the data."""
    step = partial(_empty_city_step, discrete)
    _, jvp = jax.linearize(step, discrete.terminal_potential)
    return lax.custom_linear_solve(lambda own: own - jvp(own), direct, solve_in_pseudo_time, solve_in_pseudo_time)


def _solve_by_anderson(
    discrete: DiscreteProblem, operator: Operator, right: Snapshots, tolerance: Array, relax: tuple[Any, Any]
) -> Snapshots:
    """Solve operator(x) = right, where the operator is I − F′ or its transpose. Return NaN if that fails.

    `relax` is the result of `relaxation`.
    """
    scale = jnp.abs(right).max()
    right = safe_divide(right, scale)
    target = tolerance * jnp.linalg.norm(right)

    def continues(state: tuple[Snapshots, Anderson, Array]) -> Array:
        _, anderson, error = state
        return (error > target) & (anderson.steps < _MAX_ITERATIONS)

    def step(state: tuple[Snapshots, Anderson, Array]) -> tuple[Snapshots, Anderson, Array]:
        point, anderson, _ = state
        residual = lax.cond(anderson.steps > 0, lambda: right - operator(point), lambda: right)
        return *anderson.update(point, point + residual, *relax), jnp.linalg.norm(residual)

    start = 0 * right, Anderson.init(right, ANDERSON_MEMORY, discrete.grid.shard), jnp.linalg.norm(right)
    point, _, error = lax.while_loop(continues, step, start)
    return jnp.where(error <= target, scale * point, jnp.nan)
