"""The two marches of the equilibrium on their own, in the user's units, each with a plain twin."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.fields import check_fields, layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.errors import InputError, require_count
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.linear_maps import linear_map
from jaxtraffic.numerics.pytrees import is_traced, outside_traces_unless, without_derivatives
from jaxtraffic.numerics.tangents import directional_derivative, nan_unless, with_finite_cotangents
from jaxtraffic.pdue.discretisation import discretise, zero_sources
from jaxtraffic.pdue.layout import GridLevel
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.adjoint import MarchCotangents, conservation_law_transposed, hamilton_jacobi_transposed
from jaxtraffic.pdue.scheme.conservation_law import solve_conservation_law
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots
from jaxtraffic.pdue.scheme.hamilton_jacobi import (
    STEADY_ROUNDINGS,
    STEPS_PER_TEST,
    SteadyState,
    differentiable_steady_potential,
    pseudo_time_step,
    solve_hamilton_jacobi,
    with_terminal_potential,
)
from jaxtraffic.pdue.validation import check_validity

Fields = Float[Array, "time group nx ny"]
March = Callable[[DiscreteProblem, Snapshots], Snapshots]

# By default the plain twin finds the terminal potential in this many steps for each cell along the grid's two sides.
_STEPS_PER_CELL = 50


def march_density(problem: Problem, potential: ArrayLike) -> Fields:
    """Return the density that results if drivers follow a potential, by the conservation law (41) of Du et al.

    The hand-derived adjoint gives the gradient with respect to the potential. The result can also be
    differentiated with respect to the problem's fields.

    Args:
        problem: From `Problem.build`. Its `information` plays no part.
        potential: Each group's cost to its centre at `problem.times`, [time, group, nx, ny], as in a solution. It is
            read only on the cells from which that centre can be reached.

    Returns:
        The density on the road at the same times. Bad input raises `InputError`; under a trace it gives NaN.
    """
    return _density(*_checked(problem, potential, "potential"), is_plain=False)


def march_potential(problem: Problem, density: ArrayLike) -> Fields:
    """Return the least cost to each centre in a given traffic, by the Hamilton–Jacobi equation (42) of Du et al.

    The hand-derived adjoint gives the gradient with respect to the density. The result can also be
    differentiated with respect to the problem's fields.

    Args:
        problem: From `Problem.build`. Its `information` plays no part: drivers foresee the density.
        density: Each group's density at `problem.times`, [time, group, nx, ny], as in a solution.

    Returns:
        The potential at the same times, which is ∞ where there is no way. Bad input raises `InputError`; under a trace
        it gives NaN.
    """
    return _potential(*_checked(problem, density, "density"), plain_steps=None)


def plain_march_density(problem: Problem, potential: ArrayLike) -> Fields:
    """Return the same as `march_density`, with no derivative rule: `jax.grad` passes through every step."""
    return _density(*_checked(problem, potential, "potential"), is_plain=True)


def plain_march_potential(problem: Problem, density: ArrayLike, *, steps: int | None = None) -> Fields:
    """Return the same as `march_potential`, with no derivative rule: `jax.grad` passes through every step.

    The potential at the horizon takes `steps` steps in pseudo-time, by default 50 (nx + ny). If it has not settled by
    then, the result is NaN.
    """
    steps = _STEPS_PER_CELL * sum(problem.grid.shape) if steps is None else steps
    require_count("steps", steps)
    return _potential(*_checked(problem, density, "density"), plain_steps=steps)


def _checked(problem: Problem, given: ArrayLike, name: str) -> tuple[Problem, GridLevel, Hardware, Array, Array]:
    """Return the arguments of `_density` and `_potential`, or raise an `InputError`."""
    problem = check_fields(problem)
    layout = layout_of(problem)
    values = jnp.asarray(given, problem.demand.dtype)
    shape = (len(problem.times), *layout.domain.reachable.shape)
    if values.shape != shape:
        raise InputError(
            f"the {name} has the shape {values.shape}. Give it as [time, group, nx, ny], which is {shape}."
        )
    is_wrong = ~jnp.isfinite(values) & layout.domain.reachable[None]
    if not is_traced(is_wrong) and is_wrong.any():
        time, group, *cell = np.argwhere(is_wrong)[0]
        raise InputError(
            f"group {group + 1}: the {name} is {values[time, group, *cell]} at "
            f"{describe_point(positions(problem.grid, np.array(cell)))} at time {problem.times[time]:g}. Make it "
            "finite wherever the group's centre can be reached."
        )
    with outside_traces_unless(constant := without_derivatives(problem)):
        is_valid = check_validity(constant)
    is_valid &= ~is_wrong.any()
    return without_layout(problem), layout.finest, Hardware.of(None, None), is_valid, values


@jax.jit(static_argnames="is_plain")
def _density(
    problem: Problem, level: GridLevel, hardware: Hardware, is_valid: Array, potential: Fields, is_plain: bool
) -> Fields:
    def march(discrete: DiscreteProblem, potential: Snapshots) -> Snapshots:
        return discrete.with_initial_density(solve_conservation_law(discrete, potential)[0].density)

    def transposed(discrete: DiscreteProblem, potential: Snapshots, _: Snapshots, cotangent: Array) -> Snapshots:
        traffic = solve_conservation_law(discrete, potential)[0].with_initial(discrete)  # The queues are needed too.
        bar = MarchCotangents(cotangent[1:] * discrete.reachable[None])
        return conservation_law_transposed(discrete, traffic, potential, bar)[0]

    discrete = discretise(problem, level, level.is_open, hardware)
    given = discrete.grid.flatten(jnp.where(level.reachable[None], potential, 0) / discrete.cost_unit)
    density = (march if is_plain else _with_adjoint(march, transposed))(discrete, given)
    density = nan_unless(is_valid, discrete.grid.unflatten(density) * discrete.density_unit)
    return density if is_plain else with_finite_cotangents(density, zero_sources(problem, level))


@jax.jit(static_argnames="plain_steps")
def _potential(
    problem: Problem, level: GridLevel, hardware: Hardware, is_valid: Array, density: Fields, plain_steps: int | None
) -> Fields:
    discrete = discretise(problem, level, level.is_open, hardware)
    given = discrete.grid.flatten(jnp.where(level.reachable[None], density, 0) / discrete.density_unit)
    if plain_steps is None:
        discrete = with_terminal_potential(discrete, differentiable_steady_potential)
        potential = _with_adjoint(solve_hamilton_jacobi, hamilton_jacobi_transposed)(discrete, given)
    else:
        discrete = with_terminal_potential(discrete, partial(_plain_steady_potential, plain_steps))
        potential = solve_hamilton_jacobi(discrete, given)
    potential = nan_unless(is_valid, discrete.grid.unflatten(potential) * discrete.cost_unit)
    return jnp.where(level.reachable[None], potential, jnp.inf)


def _plain_steady_potential(steps: int, discrete: DiscreteProblem, density: Field, start: Field) -> SteadyState:
    step = pseudo_time_step(discrete, density)

    @jax.checkpoint
    def block(_: Array, potential: Field) -> Field:
        return lax.fori_loop(0, STEPS_PER_TEST, lambda _, potential: step(potential), potential)

    potential = lax.fori_loop(0, -(-steps // STEPS_PER_TEST), block, start)
    change = jnp.abs(step(potential) - potential).max() / potential.max()
    is_settled = change <= STEADY_ROUNDINGS * machine_epsilon(potential)
    return SteadyState(nan_unless(is_settled, potential), change)


def _with_adjoint(march: March, transposed: Callable[..., Snapshots]) -> March:
    """Return the march with `transposed(discrete, given, result, cotangent)` as its adjoint by the given field."""

    def forward(point: tuple[DiscreteProblem, Snapshots, Snapshots], d_given: Snapshots) -> Snapshots:
        return jax.jvp(partial(march, point[0]), (point[1],), (d_given,))[1]

    def jvp(primals: tuple[DiscreteProblem, Snapshots], tangents: tuple[Any, Any]) -> tuple[Snapshots, Snapshots]:
        discrete, given = primals
        d_discrete, d_given = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents)
        result = march(discrete, given)
        terms = []
        if d_given is not None:
            point = discrete, given, result
            terms.append(linear_map(forward, lambda point, bar: transposed(*point, bar), point, d_given, result))
        if jax.tree.leaves(d_discrete):
            terms.append(directional_derivative(lambda discrete: march(discrete, given), discrete, d_discrete))
        return result, sum(terms[1:], terms[0])

    with_rule = jax.custom_jvp(lambda discrete, given: march(discrete, given))
    with_rule.defjvp(jvp, symbolic_zeros=True)
    return with_rule
