from dataclasses import replace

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
