"""The checks of `jaxtraffic check`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtraffic.checking.generic import random_factors, scaled
from jaxtraffic.checking.gradients import check_gradient
from jaxtraffic.checking.report import GradientReport
from jaxtraffic.pdue import scheme
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.solver import solve


def verify(problem: Problem, random: np.random.Generator) -> Iterator[tuple[str, GradientReport]]:
    given = {name: getattr(problem, name) for name in ("demand", "speed")}
    factors = random_factors(given, random, most=0.999)  # no speed may rise
    city, density, potential = solve(replace(problem, **scaled(given, factors)), tolerance=1e-10)._kernel_fields()
    fullest = density.sum(axis=(1, 2)).argmax()
    density, potential = density[fullest] + 1e-3 * city.reaches, potential[fullest]
    now = scheme.conditions(city, density)
    velocity = city.mesh.steering.velocity(*scheme.fall_of(city, potential), now.toll)

    @jax.jit
    def step(density: Array) -> Array:
        return city.reaches * scheme.conservation_step(city, city.reaches * density, now, velocity, 0 * density)[0]

    @jax.jit
    def transposed(_: Array, cotangent: Array) -> Array:
        """The potential's step, less the costs that it adds."""
        moved, costs = (
            scheme.potential_step(city, own, now, velocity) for own in (city.reaches * cotangent, 0 * cotangent)
        )
        return moved - costs

    yield "the potential's step, as the transpose of the conservation law's", check_gradient(step, density, transposed)

    def solved(factors: dict[str, Any]) -> dict[str, Array]:
        found = solve(replace(problem, **scaled(given, factors)), tolerance=1e-10, max_iterations=1000)
        return {name: getattr(found, name) for name in ("total_cost", "density", "potential")}

    yield "the equilibrium, by the demand and the speed", check_gradient(solved, factors, tolerance=1e-4, step=5e-4)
