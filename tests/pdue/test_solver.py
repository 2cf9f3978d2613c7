from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull

from jaxtraffic import ConvergenceWarning, InputWarning, pdue
from jaxtraffic.grid import Disc, Grid
from tests.pdue.own_schemes import LocalLaxFriedrichs
from tests.pdue.towns import (
    JAM,
    PAPERS,
    PROFILE,
    SPEED,
    crowding,
    papers_profile,
    solved_town,
    star,
    town,
    twin_town,
)


def near(value, share):
    return pytest.approx(float(value), rel=share)


@pytest.fixture(scope="module")
def solved():
    return solved_town()


@pytest.fixture(scope="module")
def twins():
    return pdue.solve(twin_town(scheme=LocalLaxFriedrichs()), tolerance=1e-8)


def test_each_group_keeps_its_vehicles_at_all_times_and_none_is_negative(twins):
    problem, density = twins.problem, np.asarray(twins.density)
    present = density.sum(axis=(2, 3)) * problem.grid.spacing**2
    gained = problem.time_step * np.asarray(twins.departures - twins.arrivals).reshape(len(density) - 1, -1, 2).sum(1)
    np.testing.assert_allclose(np.diff(present, axis=0), gained, atol=1e-12 * twins.trips)
    by_profile = np.asarray(problem.demand).sum(axis=(1, 2)) @ [0.75, 0.75]
    assert twins.trips == pytest.approx((by_profile + problem.initial_density.sum()) * problem.grid.spacing**2)
    assert twins.mass_error < 1e-13
    assert density.min() == 0
    assert not density[:, :, ~problem.is_open].any()


def test_the_total_cost_is_what_the_potential_promised(twins):
    problem, potential = twins.problem, np.where(twins.problem.is_open, twins.potential, 0)
    demand, area = np.asarray(problem.demand), problem.grid.spacing**2
    mean_cost = (potential * demand).sum(axis=(2, 3)) / demand.sum(axis=(1, 2))
    ends = problem.time_step * np.arange(1, len(twins.departures) + 1)
    promised = area * (potential[0] * problem.initial_density).sum()
    for costs, departures in zip(mean_cost.T, twins.departures.T, strict=True):
        promised += problem.time_step * np.interp(ends, problem.times, costs) @ departures
    assert twins.total_cost == pytest.approx(float(promised), rel=0.01)


def test_the_inflow_reaches_the_capacity_and_never_exceeds_it(solved):
    normals, angles = np.linspace(0, 2 * np.pi, 720, endpoint=False), np.linspace(-np.pi, np.pi, 4001)
    support = (papers_profile(angles) * np.cos(normals[:, None] - angles)).max(axis=1)
    capacity = SPEED * JAM / 4 * 2 * np.pi * support.mean()
    assert solved.departures.max() > 1.2 * capacity
    assert 0.999 < solved.arrivals.max() / capacity < 1.0001  # two quadratures


@pytest.mark.slow
@pytest.mark.parametrize(
    ("turn", "unturn"), [(lambda x, y: (-x, y), lambda x, y: (-x, y)), (lambda x, y: (-y, x), lambda x, y: (y, -x))]
)
def test_a_mirrored_or_quarter_turned_city_costs_the_same(twins, turn, unturn):
    assert pdue.solve(twin_town(turn, unturn, scheme=LocalLaxFriedrichs()), tolerance=1e-8).objective == near(
        twins.objective, 1e-7
    )


def test_other_units_give_the_same_answer_in_as_many_iterations(solved):
    grid, profile = Grid.of_cells((12e3, 9e3), 500.0), np.multiply(PROFILE, [3600, 1])
    group = pdue.Group(Disc(4e3, 4e3, 1e3), float(solved.problem.demand.max()) / 3.6e9, profile)
    options = {"speed": SPEED / 3.6, "jam_density": JAM / 1e6, "value_of_time": 1 / 3600, "direction": papers_profile}
    other = pdue.solve(
        pdue.Problem.build(grid, [group], horizon=4 * 3600, snapshots=40, **PAPERS | options), tolerance=1e-9
    )
    assert other.objective == near(solved.objective, 1e-8)
    assert abs(other.iterations - solved.iterations) <= 1


@pytest.mark.slow
def test_the_papers_averages_reach_the_same_equilibrium(solved):
    averaged = pdue.solve(solved.problem, method="msa")
    assert averaged.objective == near(solved.objective, 1e-4)
    assert averaged.history["step"][:7].tolist() == [1, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05]


@pytest.mark.slow
def test_the_papers_table_agrees_with_the_ellipses(solved):
    assert pdue.solve(town(angle_table=True)).objective == near(solved.objective, 1e-3)


@pytest.mark.slow
def test_a_profile_that_is_not_convex_is_driven_as_its_hull():
    angles = np.linspace(0, 2 * np.pi, 4000)
    x, y, offset = ConvexHull((star(angles) * [np.cos(angles), np.sin(angles)]).T).equations.T

    def hull(angle):
        return 1 / ((np.outer(np.cos(angle), x) + np.outer(np.sin(angle), y)) / -offset).max(axis=1)

    assert pdue.solve(town(direction=star)).objective == near(pdue.solve(town(direction=hull)).objective, 0.01)


@pytest.mark.slow
def test_a_constant_discomfort_is_paid_for_the_length_and_a_rising_one_thins_the_crowd():
    def discomfort(density, weights):
        return weights[0] + crowding(density, weights[1])

    problem = town(direction=None, discomfort=discomfort, parameters=jnp.zeros(2))
    plain, crowded = (pdue.solve(replace(problem, parameters=jnp.array([0, weight]))) for weight in (0.0, 1.0))
    assert crowded.density.max() < 0.98 * plain.density.max()
    assert crowded.objective > plain.objective
    light = replace(problem, demand=1e-6 * problem.demand)
    free, tolled = (pdue.solve(replace(light, parameters=jnp.array([toll, 0]))).objective for toll in (0, 0.5 / SPEED))
    assert tolled / free == pytest.approx(1.5, rel=1e-3)


def test_an_even_entry_cost_is_added_to_every_trip(solved):
    tolled = pdue.solve(replace(solved.problem, entry_cost=700.0), tolerance=1e-8)
    assert tolled.objective == near(solved.objective + 700 * solved.trips, 1e-8)


def test_the_residual_and_the_gap_expose_an_unfinished_solve(solved):
    with pytest.warns(ConvergenceWarning):
        early = pdue.solve(solved.problem, max_iterations=2)
    assert not early.converged
    assert early.gap > 100 * solved.gap
    error = np.sqrt(
        np.mean(
            (
                np.asarray(early.potential)[..., solved.problem.is_open]
                - np.asarray(solved.potential)[..., solved.problem.is_open]
            )
            ** 2
        )
    )
    assert 0.3 < early.potential_error / error < 10


def test_a_city_that_does_not_clear_is_warned_of(solved):
    with pytest.warns((InputWarning, ConvergenceWarning)) as caught:
        found = pdue.solve(replace(solved.problem, demand=6 * solved.problem.demand), max_iterations=30)
    messages = " ".join(str(warning.message) for warning in caught)
    assert f"not empty at the horizon: {float(found.remaining_vehicles / found.trips):.1%}" in messages
    assert "Lengthen the horizon" in messages
    assert found.waiting[-1].max() > 0
    assert found.mass_error < 1e-13


def test_a_vehicle_of_the_second_group_reaches_its_own_centre_and_pays_its_potential(twins):
    found = twins.trajectories([[-3.75, -3.75]], twins.problem.times[20], group=1)
    np.testing.assert_array_less(np.abs(np.asarray(found.position)[0, -1] - [2.75, 3]), [0.76, 1.01])
    assert found.cost[0] == near(np.asarray(twins.potential)[20, 1, 2, 2], 0.15)
