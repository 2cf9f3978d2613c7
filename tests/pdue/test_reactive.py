"""Drivers who see only the present."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError, check_gradient, pdue
from tests.pdue.own_schemes import LocalLaxFriedrichs
from tests.pdue.towns import solved_town, town, village


@pytest.fixture(scope="module")
def solution():
    return pdue.solve(town(information="reactive"))


def test_the_potential_is_that_of_the_present_density_if_it_lasted(solution):
    assert solution.converged
    assert solution.mass_error < 1e-12
    assert solution.grid_change is None
    lasting = np.broadcast_to(solution.density[10], solution.density.shape)
    np.testing.assert_allclose(pdue.march_potential(town(), lasting)[0], solution.potential[10], rtol=1e-4)


def cost_over_least(solution):
    """Return the mean cost of a trip over the least in the same traffic. The snapshots add some 0.5% to this."""
    best = np.asarray(pdue.march_potential(solution.problem, solution.density))[:, 0, solution.problem.is_open]
    weights = np.interp(solution.problem.times, [0, 0.5, 1 - 1e-9, 1, 1 + 1e-9], [0, 1, 1, 0.5, 0])
    return float(solution.mean_cost[0]) / np.average(best.mean(axis=1), weights=weights)


def test_the_gap_is_what_foresight_would_save(solution):
    assert solution.gap > 1e-3
    assert solution.gap == pytest.approx(cost_over_least(solution) - cost_over_least(solved_town()), rel=0.1)


def test_in_light_traffic_foresight_makes_no_difference():
    reactive, predictive = (pdue.solve(town(1.0, information=kind)) for kind in ("reactive", "predictive"))
    assert reactive.total_cost == pytest.approx(float(predictive.total_cost), rel=1e-6)


def test_a_march_that_was_interrupted_resumes_to_the_same_answer(solution, tmp_path):
    seen = []

    def interrupt(progress):
        seen.append(progress.iterations)
        if len(seen) == 2:
            raise KeyboardInterrupt

    path = tmp_path / "march.npz"
    with pytest.raises(KeyboardInterrupt):
        pdue.solve(solution.problem, checkpoints=jaxtraffic.Checkpoints(path, every=0), progress=interrupt)
    checkpoints = jaxtraffic.Checkpoints(path, resume=True)
    np.testing.assert_array_equal(pdue.solve(solution.problem, checkpoints=checkpoints).density, solution.density)
    with pytest.raises(InputError, match="information"):
        pdue.solve(town(), checkpoints=checkpoints)


@pytest.mark.slow
def test_derivatives_against_differences():
    problem = village(information="reactive", scheme="upwind", direction=None)

    def solved(factors):
        varied = replace(problem, demand=factors[0] * problem.demand, speed=factors[1] * problem.speed)
        found = pdue.solve(varied, tolerance=1e-12)
        return found.total_cost, found.density, found.potential

    report = check_gradient(solved, np.array([1.0, 0.99]), step=1e-6, tolerance=1e-4)
    assert report, report


@pytest.mark.slow
def test_under_jit_on_several_devices_with_a_users_scheme():
    problem = village(horizon=2.5, demand=200.0, information="reactive", scheme=LocalLaxFriedrichs(), direction=None)
    cost = jax.jit(lambda problem: pdue.solve(problem, devices=2).total_cost)(problem)
    assert cost == pytest.approx(float(pdue.solve(problem).total_cost), rel=1e-9)


def test_a_method_for_the_fixed_point_is_refused():
    with pytest.raises(InputError, match="no fixed point"):
        pdue.solve(town(information="reactive"), method="msa")
