"""A choice among facilities, each with an entry cost."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import InputError, check_gradient, wardrop
from jaxtraffic.grid import AnyOf, Box, Disc, Grid, Line
from tests.wardrop.conic import conic_optimum
from tests.wardrop.test_areas import BPR
from tests.wardrop.towns import CELLS, build

GRID = Grid.build((1, 1), 1 / CELLS)
X, Y = GRID.coordinates()
SIDES = Line([(0, 0), (0, 1)]), Box(1, 0, 1, 1)


def strip(entry_cost, weight=0.0, grid=GRID):
    ends = AnyOf(SIDES, [0.1, entry_cost])
    cost = {"cost": lambda intensity, weight: 1 + weight * intensity, "parameters": weight}
    return wardrop.Problem.build(grid, [np.ones(grid.shape)], [ends], [1.0], **cost)


@pytest.mark.parametrize("entry_cost", [0.1, 0.4])
def test_a_congested_strip_divides_where_both_ends_cost_the_same(entry_cost):
    """With g = 1 + 2i, the home at the divide s pays s + s² to the west, and the same of 1 − s to the east."""
    divide = 0.5 + (entry_cost - 0.1) / 4
    solution = wardrop.solve(strip(entry_cost, weight=2.0))
    np.testing.assert_allclose(solution.facility_share, [divide, 1 - divide], atol=0.01)
    np.testing.assert_array_equal(
        solution.catchment[0][np.abs(X - divide) > 0.05], (divide < X)[np.abs(X - divide) > 0.05]
    )
    costs = [entry * s + s**2 / 2 + 2 * s**3 / 3 for entry, s in ((0.1, divide), (entry_cost, 1 - divide))]
    finer = wardrop.solve(strip(entry_cost, weight=2.0, grid=Grid.build((1, 1), 0.5 / CELLS)))
    assert 2 * finer.total_cost - solution.total_cost == pytest.approx(sum(costs), rel=0.01)  # The order is 1.
    assert solution.od_cost[0] == pytest.approx(float(solution.total_cost))


def test_a_facility_that_costs_too_much_is_not_used_even_from_within():
    solution = wardrop.solve(strip(1e3, weight=1e-9))
    np.testing.assert_allclose(solution.facility_volume, [1, 0], atol=1e-9)
    assert solution.total_cost == pytest.approx(0.1 + 0.5, rel=1e-6)


def car_parks(entry_costs):
    """All come from the east, and pass the dear car park on their way to the cheap one."""
    grid = Grid.build((1, 1), 1 / CELLS, obstacles=[Box(0.45, 0, 0.55, 0.3), Box(0.45, 0.7, 0.55, 1)])
    choice = AnyOf([Disc(0.1, 0.5, 0.1), Box(0.45, 0.35, 0.6, 0.65), (0.9, 0.1)], entry_costs)
    return build(grid, [1.0 * (X > 0.7) * (1 + Y), (0.2, 0.9)], [choice, Disc(0.2, 0.1, 0.1)], [0.8, 0.1], **BPR)


# In the second case the middle car park takes some of those who pass it, which is a tie on its nodes.
ENTRY_COSTS = [0.2, 0.3, 0.8], [0.0, 0.42, 1.0]


@pytest.mark.slow
@pytest.mark.parametrize("entry_costs", ENTRY_COSTS)
def test_the_bounds_hold_the_optimum_of_a_conic_solver(entry_costs):
    problem = car_parks(entry_costs)
    optimum, intensity = conic_optimum(problem, lambda i: i + 0.5 * i**3 / 3)
    for options in {}, {"devices": 3, "wide": True}:
        solution = wardrop.solve(problem, **options)
        assert solution.lower_bound * (1 - 1e-7) <= optimum <= solution.objective * (1 + 1e-7)
        assert solution.gap <= 1e-6
        np.testing.assert_allclose(solution.intensity[problem.grid.mask], intensity, atol=0.02 * intensity.max())
        assert solution.facility_volume.sum() == pytest.approx(0.8)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("entry_costs", ENTRY_COSTS)
def test_derivatives_against_differences(entry_costs):
    problem = car_parks(np.add(entry_costs, 0.01))

    def solved(point):
        demand, entry_cost, spacing = point
        varied = replace(problem, demand=demand, entry_cost=entry_cost, grid=replace(problem.grid, spacing=spacing))
        solution = wardrop.solve(varied, tolerance=1e-11)
        return solution.objective, solution.total_cost, solution.od_cost, solution.facility_share, solution.intensity

    report = check_gradient(
        solved, (problem.demand, problem.entry_cost, np.float64(1 / CELLS)), step=1e-4, tolerance=1e-3
    )
    assert report, report


@pytest.mark.slow
def test_the_objective_has_a_second_derivative_by_the_entry_costs():
    problem = strip(0.4, weight=2.0)
    hessian = jax.hessian(lambda own: wardrop.solve(replace(problem, entry_cost=own), tolerance=1e-9).objective)
    found = np.asarray(hessian(problem.entry_cost))
    np.testing.assert_allclose(found, found[0, 0] * np.array([[1, -1], [-1, 1]]), rtol=1e-5)
    assert found[0, 0] < 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(GRID, [Disc(0.5, 0.5, 0.1)], [AnyOf(SIDES)], [1.0]), "would choose both.*density"),
        (lambda: build(GRID, [X], [AnyOf([(0.5, 0.5), (0.51, 0.5)])], [1.0]), "facility 2 has no node of its own"),
        (lambda: build(GRID, [X], [AnyOf([(0.5, 0.5), (5, 5)])], [1.0]), "facility 2 .* is outside the grid"),
        (lambda: AnyOf(SIDES, [1.0]), "as many entry costs"),
        (lambda: AnyOf(SIDES, [1.0, -1.0]), "place 2 has the entry cost -1"),
        (lambda: AnyOf([]), "Give a list of shapes"),
        (lambda: wardrop.solve(replace(strip(0.1), entry_cost=None)), "cannot be added or taken away"),
        (lambda: wardrop.solve(replace(strip(0.1), entry_cost=np.array([0, -1.0]))), "entry_cost is -1 for facility 2"),
    ],
)
def test_a_bad_choice_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
