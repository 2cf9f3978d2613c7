"""Equilibria by the upwind scheme, with all that the model has."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from jaxtraffic import InputError, pdue
from jaxtraffic.grid import Disc, Grid
from tests.pdue.towns import (
    JAM,
    PROFILE,
    SPEED,
    corridor,
    crowding,
    free_flow_cost,
    lopsided,
    papers_profile,
    solved_town,
    star,
    town,
    twin_town,
    two_humps,
)

upwind_town = partial(town, scheme="upwind")


@pytest.fixture(scope="module")
def solved():
    return solved_town("upwind")


@pytest.mark.slow
def test_a_queue_keeps_its_vehicles_between_0_and_the_jam_density(solved):
    assert solved.mass_error < 1e-13
    assert solved.density.min() == 0
    assert JAM / 2 < solved.density.max() < JAM
    assert solved.mean_cost[0] * solved.trips == pytest.approx(float(solved.total_cost), rel=1e-12)


@pytest.mark.slow
def test_in_the_empty_city_velocities_point_to_the_centre_and_are_those_of_free_flow(solved):
    x, y = solved.problem.grid.coordinates()
    east, north = np.asarray(solved.velocity())[-1, 0]
    is_open = solved.problem.is_open
    assert (east * (4 - x) + north * (4 - y) > 0)[is_open].all()
    is_clear = np.hypot(x - 4, y - 4) > 2
    expected = SPEED * papers_profile(np.arctan2(north, east))
    np.testing.assert_allclose(np.hypot(east, north)[is_clear], expected[is_clear], rtol=5e-3)


@pytest.mark.parametrize("narrowing", ["a slow stretch", "a bridge"])
def test_a_bottleneck_passes_its_capacity_within_five_percent(narrowing):
    solution = pdue.solve(corridor(narrowing))
    capacity = 1.5 * SPEED * JAM / 4
    assert solution.departures.max() > 1.4 * capacity
    assert solution.arrivals.max() == pytest.approx(capacity, rel=0.05)


@pytest.mark.slow
def test_the_papers_averages_reach_the_same_equilibrium():
    problem = upwind_town(demand=300.0)
    assert pdue.solve(problem, method="msa").objective == pytest.approx(float(pdue.solve(problem).objective), rel=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_mirrored_or_quarter_turned_city_costs_the_same():
    moves = [(), (lambda x, y: (-x, y),) * 2, (lambda x, y: (-y, x), lambda x, y: (y, -x))]
    first, *others = (pdue.solve(twin_town(*move, scheme="upwind"), tolerance=1e-8).objective for move in moves)
    np.testing.assert_allclose(others, first, rtol=1e-6)


def rotated(angle):
    return 1 / np.hypot(np.cos(angle - 0.6), 2 * np.sin(angle - 0.6))


@pytest.mark.slow
@pytest.mark.parametrize("profile", [rotated, lopsided, star])
def test_in_any_profile_the_free_flow_cost_converges_to_that_of_the_best_way(profile):
    """The cost from a point is the largest p · (way to the centre) / σ(p), over the normals p of the disc."""
    normals = np.exp(2j * np.pi * np.arange(720) / 720)
    support = (profile(np.angle(normals)) * (normals[:, None] / normals).real).max(axis=1)
    errors = []
    for spacing in 0.25, 0.0625:
        grid = Grid.of_cells((8, 8), spacing)
        options = {"horizon": 0.01, "speed": SPEED, "jam_density": JAM, "snapshots": 1, "scheme": "upwind"}
        problem = pdue.Problem.build(
            grid, [pdue.Group(Disc(4, 4, 1), 1.0, [[0, 1], [0.01, 1]])], direction=profile, **options
        )
        x, y = (coordinate[problem.is_open] for coordinate in grid.coordinates())
        exact = ((((4 + 4j - x - 1j * y)[:, None] / normals).real - 1) / (SPEED * support)).max(axis=1)
        found = free_flow_cost(problem)
        errors.append(np.abs(found - exact).mean() / exact.mean())
    assert errors[1] < 0.03
    assert errors[1] < 0.45 * errors[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxtraffic.grid.refinement.GridWarning")
def test_both_schemes_extrapolate_to_the_same_cost_with_a_discomfort_and_a_flow_with_two_maxima():
    """This is a quarter of a city, whose centre is in the corner."""
    group = pdue.Group(Disc(0, 0, 1), 110.0, PROFILE)
    options = {"horizon": 3.0, "speed": SPEED, "jam_density": JAM, "snapshots": 30, "dtype": "float32"}
    options |= {"congestion": two_humps, "discomfort": crowding, "parameters": 0.5}
    limits = []
    for scheme in "lax-friedrichs", "upwind":
        grids = (Grid.of_cells((5, 4), spacing) for spacing in (0.25, 0.125))
        problems = (pdue.Problem.build(grid, [group], scheme=scheme, **options) for grid in grids)
        coarse, fine = (float(pdue.solve(problem, tolerance=1e-4).objective) for problem in problems)
        limits.append(2 * fine - coarse)
    assert limits[0] == pytest.approx(limits[1], rel=0.02)


def test_a_law_that_needs_more_viscosity_than_was_built_is_refused():
    with pytest.raises(InputError, match="several maxima"):
        pdue.solve(replace(upwind_town(), congestion=two_humps))
