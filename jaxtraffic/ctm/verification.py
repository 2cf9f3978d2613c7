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
from jaxtraffic.ctm.model import Model
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.simulation import cost_of, objective, plain_simulate

# The share of each trip that is spread over its paths at random.
_MIXED = 0.2


def verify(problem: Problem, random: np.random.Generator) -> Iterator[tuple[str, GradientReport]]:
    spread = random.uniform(0.1, 1, problem.shares.shape) * np.asarray(problem._layout.mesh.is_path)
    names = "demand", "background", "splits", "capacity", "priority", "speed", "wave_speed", "jam_density"
    given = {name: getattr(problem, name) for name in names}
    given["shares"] = (1 - _MIXED) * problem.shares + _MIXED * spread / spread.sum(axis=2, keepdims=True)
    # No speed may rise, and no jam density fall below the initial one.
    factors = random_factors(given, random, most=0.999) | random_factors(
        {"jam_density": problem.jam_density}, random, 1.021
    )

    def plain(factors: dict[str, Any]) -> Array:
        varied = replace(problem, **scaled(given, factors))
        return cost_of(Model.of(varied), plain_simulate(varied))

    fast = jax.jit(lambda factors: objective(replace(problem, **scaled(given, factors))))
    report = check_gradient(fast, factors, reference=jax.jit(plain), step=1e-5)
    yield "the objective, by the shares, the demand and the roads", report
