"""The checks of this model's derivatives that `jaxtraffic check` runs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtraffic import eikonal
from jaxtraffic.checking.gradients import check_gradient
from jaxtraffic.checking.perturbation import perturb, random_factors
from jaxtraffic.checking.report import GradientReport
from jaxtraffic.core.fields import array_fields
from jaxtraffic.wardrop.problem import Problem
from jaxtraffic.wardrop.solver import solve

# The distance maps are checked from at most this many origins.
_MAX_ORIGINS = 3


def verify(problem: Problem, random: np.random.Generator) -> Iterator[tuple[str, GradientReport]]:
    """Yield the title and the report of each check, at a random point near the problem."""
    parameters = {name: problem.parameters[name] for name in problem.parameters.keys() - {"x", "y"}}
    values = array_fields(problem) | {"parameters": parameters}
    factors = random_factors(values, random)

    def equilibrium(factors: dict[str, Any]) -> dict[str, Any]:
        fields = perturb(values, factors)
        fields["parameters"] = problem.parameters | fields["parameters"]
        solution = solve(replace(problem, **fields), tolerance=1e-9)
        return {name: getattr(solution, name) for name in ("objective", "total_cost", "od_cost", "metric")}

    # The maps are checked in the equilibrium's metric, raised so that it is nowhere 0.
    metric = equilibrium(factors)["metric"]
    metric = perturb(metric + metric[problem.grid.mask].mean() / 10, random_factors(metric, random))
    arguments: dict[str, Any] = {
        "sources": problem.origins[:_MAX_ORIGINS],
        "spacing": problem.grid.spacing,
        "mask": jnp.asarray(problem.grid.mask),
    }
    fast, plain = (partial(function, **arguments) for function in (eikonal.distance, eikonal.plain_distance))
    yield "distance maps, by the metric", check_gradient(fast, metric, reference=plain, step=1e-5)
    yield "the equilibrium, by the demand and the fields", check_gradient(equilibrium, factors, step=1e-5)
