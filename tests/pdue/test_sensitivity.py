from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import check_gradient, pdue
from jaxtraffic.checking.perturbation import perturb, random_factors
from tests.pdue.own_schemes import GlobalLaxFriedrichs
from tests.pdue.towns import crowding, village


@pytest.mark.slow
def test_every_field_by_every_number_against_differences():
    group = {"entry_cost": 0.1, "initial_density": 5.0}
    problem = village(scheme=GlobalLaxFriedrichs(), group=group, direction=None, discomfort=crowding, parameters=0.02)
    names = "demand", "speed", "entry_cost", "initial_density", "jam_density", "value_of_time", "parameters"
    names += ("profile",)
    given = {name: getattr(problem, name) for name in names}

    def solved(factors):
        found = pdue.solve(replace(problem, **perturb(given, factors)), tolerance=1e-11)
        return found.total_cost, found.density, found.potential, found.arrivals

    report = check_gradient(solved, random_factors(given, np.random.default_rng(0), most=0.999), tolerance=1e-4)
    assert report, report


@pytest.mark.slow
def test_in_float32_under_jit_the_first_vehicles_pay_the_potential_and_an_unfinished_solve_gives_nan():
    problem = village(dtype="float32", direction=None)

    @jax.jit
    def slope(scale, tolerance):
        return jax.grad(
            lambda scale: (
                pdue.solve(
                    replace(problem, demand=scale * problem.demand), tolerance=tolerance, max_iterations=40
                ).total_cost
            )
        )(scale)

    costs = [
        float(pdue.solve(replace(problem, demand=scale * problem.demand)).total_cost) for scale in (1e-5, 0.99, 1.01)
    ]
    assert float(slope(0.0, 1e-5)) == pytest.approx(costs[0] / 1e-5, rel=1e-3)
    assert float(slope(1.0, 1e-5)) == pytest.approx((costs[2] - costs[1]) / 0.02, rel=1e-3)
    assert np.isnan(slope(1.0, 1e-12))
