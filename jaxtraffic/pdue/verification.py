"""The checks of this model's derivatives that `jaxtraffic check` runs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtraffic.checking.gradients import check_gradient
from jaxtraffic.checking.perturbation import perturb, random_factors
from jaxtraffic.checking.report import GradientReport
from jaxtraffic.core.fields import layout_of
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.conservation_law import conservation_step
from jaxtraffic.pdue.scheme.hamilton_jacobi import hamilton_jacobi_step
from jaxtraffic.pdue.scheme.interface import conditions_and_choice
from jaxtraffic.pdue.solution import Solution, kernel_arguments
from jaxtraffic.pdue.solver import solve


def verify(problem: Problem, random: np.random.Generator) -> Iterator[tuple[str, GradientReport]]:
    """Yield the title and the report of each check, at a random point near the problem."""
    values = {"demand": problem.demand, "speed": problem.speed}
    values |= {name: own for name in ("toll", "entrance_flow") if (own := getattr(problem, name)) is not None}
    if np.any(problem.entry_cost):
        values["entry_cost"] = problem.entry_cost
    if problem.jam_density.ndim and not np.any(problem.initial_density):
        values["jam_density"] = problem.jam_density
    factors = random_factors(values, random, most=0.999)  # No speed may rise.
    solution = solve(replace(problem, **perturb(values, factors)), tolerance=1e-10)
    yield "the potential's step, as the transpose of the conservation law's", _check_transpose(solution)

    step, tolerance = (2e-5, 1e-12) if layout_of(problem).setup.scheme.has_kinks else (5e-4, 1e-10)

    def equilibrium(factors: dict[str, Any]) -> dict[str, Array]:
        solution = solve(replace(problem, **perturb(values, factors)), tolerance=tolerance, max_iterations=1000)
        return {name: getattr(solution, name) for name in ("total_cost", "density", "potential")}

    report = check_gradient(equilibrium, factors, tolerance=1e-4, step=step)
    yield "the equilibrium, by the demand and the fields", report


def _check_transpose(solution: Solution) -> GradientReport:
    """Check the two steps against each other when the city is fullest, with the drivers' choice held fixed."""
    discrete, fields = kernel_arguments(solution)
    reachable = discrete.reachable
    density, potential = fields.snapshot(discrete, solution.density.sum(axis=(1, 2, 3)).argmax())
    density += 1e-3 * reachable  # An empty cell would be a kink.
    conditions, choice = conditions_and_choice(discrete, density, potential)

    @jax.jit
    def step(density: Array) -> Array:
        return reachable * conservation_step(discrete, reachable * density, conditions, choice)[0]

    @jax.jit
    def transposed(_: Array, cotangent: Array) -> Array:
        """Take the potential's step, less the costs that it adds."""
        costs = hamilton_jacobi_step(discrete, 0 * cotangent, conditions, choice)
        return hamilton_jacobi_step(discrete, reachable * cotangent, conditions, choice) - costs

    return check_gradient(step, density, transposed)
