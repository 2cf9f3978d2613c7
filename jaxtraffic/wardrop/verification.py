"""The checks of `jaxtraffic check`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtraffic import eikonal
from jaxtraffic.checking.generic import random_factors, scaled
from jaxtraffic.checking.gradients import check_gradient
from jaxtraffic.checking.report import GradientReport
from jaxtraffic.wardrop.problem import Problem
from jaxtraffic.wardrop.solver import solve

_ORIGINS = 3


def verify(problem: Problem, random: np.random.Generator) -> Iterator[tuple[str, GradientReport]]:
    given = {"demand": problem.demand} | {
        name: problem.parameters[name] for name in problem.parameters.keys() - {"x", "y"}
    }
    factors = random_factors(given, random)

    def solved(factors: dict[str, Any]) -> dict[str, Any]:
        own = scaled(given, factors)
        found = solve(replace(problem, demand=own.pop("demand"), parameters=problem.parameters | own), tolerance=1e-9)
        return {
            "objective": found.objective,
            "total_cost": found.total_cost,
            "od_cost": found.od_cost,
            "metric": found.metric,
        }

    # In the equilibrium's metric, raised so that it is nowhere 0.
    metric = solved(factors)["metric"]
    metric = scaled(metric + metric[problem.grid.mask].mean() / 10, random_factors(metric, random))
    maps: dict[str, Any] = {
        "sources": problem.origins[:_ORIGINS],
        "spacing": problem.grid.spacing,
        "mask": jnp.asarray(problem.grid.mask),
    }
    fast, plain = (partial(function, **maps) for function in (eikonal.distance, eikonal.plain_distance))
    yield "distance maps, by the metric", check_gradient(fast, metric, reference=plain, step=1e-5)
    yield "the equilibrium, by the demand and the fields", check_gradient(solved, factors, step=1e-5)
