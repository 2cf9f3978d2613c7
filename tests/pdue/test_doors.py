"""Exits and entrances that are lines, groups with several exits, and the clearance time."""

import numpy as np
import pytest

from jaxtraffic import InputError, pdue
from jaxtraffic.grid import AnyOf, Box, Grid, Line, Polygon
from jaxtraffic.pdue.direction_profile import fit_profile
from jaxtraffic.pdue.domain import Doors, build_domain

SPEED, JAM = 1.4, 5.6
CAPACITY = SPEED * JAM / 4
WEST, EAST = Line([(0, 0), (0, 1)]), Line([(20, 0), (20, 1)])


def corridor(destination, density=0.0, entrances=(), **options):
    grid = Grid.of_cells((20, 1), 0.125)
    group = pdue.Group(destination, initial_density=density, entrances=entrances)
    return pdue.solve(pdue.Problem.build(grid, [group], horizon=70, speed=SPEED, jam_density=JAM, **options))


@pytest.mark.slow
@pytest.mark.parametrize("information", ["predictive", "reactive"])
def test_a_full_corridor_clears_at_the_capacity_of_its_door(information):
    """A crowd above the critical density leaves at the capacity until the last has gone."""
    solution = corridor(EAST, 4.0, information=information)
    assert solution.arrivals.max() == pytest.approx(CAPACITY)
    assert solution.clearance_time == pytest.approx(0.99 * 4 * 20 / CAPACITY, rel=0.005)
    assert solution.total_travel_time == pytest.approx(float(solution.total_cost), rel=1e-9)


@pytest.mark.slow
def test_a_crowd_divides_between_two_doors_so_that_the_last_pay_the_same():
    """A door's last user pays the time in which all of its users pass, and its entry cost."""
    solution = corridor(AnyOf([WEST, EAST], [0, 6]), 4.0)
    west = (80 + 6 * CAPACITY) / 2
    np.testing.assert_allclose(
        solution.exit_flow.sum(axis=0) * solution.problem.time_step, [west, 80 - west], rtol=0.02
    )
    np.testing.assert_allclose(solution.exit_flow.sum(axis=1), solution.arrivals[:, 0])
    walkers = solution.trajectories([[2, 0.5], [18, 0.5]])
    np.testing.assert_allclose(walkers.position[:, -1, 0], [0, 20], atol=1e-9)
    np.testing.assert_allclose(walkers.cost - walkers.arrival, [0, 6], atol=1e-9)


@pytest.mark.slow
def test_those_who_come_in_too_fast_wait_at_the_entrance():
    """Twice the capacity comes for 10 s, so the last gets in after 20 s, and the mean wait is 5 s."""
    entrance = pdue.Entrance(WEST, [[0, 2 * CAPACITY], [10, 2 * CAPACITY]])
    solution = corridor(EAST, entrances=[entrance])
    assert solution.trips == pytest.approx(20 * CAPACITY)
    assert solution.mass_error < 1e-12
    waits = np.trapezoid(solution.waiting.sum(axis=(1, 2, 3)), solution.problem.times) * 0.125**2
    assert waits / solution.trips == pytest.approx(5, rel=0.1)
    assert np.isfinite(solution.trajectories([[0.05, 0.5]], 5.0).arrival).all()


def test_the_clearance_time_is_nan_if_the_horizon_comes_first():
    grid = Grid.of_cells((20, 1), 1.0)
    problem = pdue.Problem.build(grid, [pdue.Group(EAST, initial_density=4.0)], horizon=9, speed=SPEED, jam_density=JAM)
    with pytest.warns(match="not empty at the horizon"):
        assert np.isnan(pdue.solve(problem).clearance_time)


def domain(exits, obstacles=(), spacing=0.25, entrances=()):
    grid = Grid.of_cells((10, 6), spacing, obstacles=obstacles)
    group = pdue.Group(AnyOf(exits), entrances=[pdue.Entrance(own, []) for own in entrances])
    return build_domain(grid, Doors.of([group]), fit_profile(None, False, False), grid.mask)


@pytest.mark.parametrize("spacing", [0.25, 0.4, 1.0])
@pytest.mark.parametrize(
    ("vertices", "obstacles", "width"),
    [
        ([(10, 1.13), (10, 1.9)], [], 0.77),
        ([(10, 5.9), (10, 6), (9, 6)], [], 1.1),
        ([(10, -4), (10, 20)], [], 6),
        ([(10, 0), (10, 6)], [Box(8, 0, 10, 2)], 4),
        ([(4, 2), (4, 3)], [Box(4, 0, 6, 4)], 1),
        ([(7, 1), (9, 3)], [Polygon([(6, 0), (10, 4), (10, 0)])], 8**0.5),
    ],
)
def test_a_door_has_its_true_width_on_any_grid(vertices, obstacles, width, spacing):
    found = domain([Line(vertices)], obstacles, spacing)
    assert found.sink.sum() * spacing == pytest.approx(width, rel=0.02)
    assert not found.centres.any()


def test_a_door_in_a_thin_wall_opens_to_the_side_that_it_is_on():
    found = domain([Line([(5, 2), (5, 3)])], [Box(5, 0, 5.25, 5)])
    assert np.unique(np.nonzero(found.sink)[2]).tolist() == [19]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exits": [Line([(5, 2), (5, 3)])]}, "open cells on both of its sides"),
        ({"exits": [Line([(5.125, 2), (5.125, 3)])], "obstacles": [Box(5, 0, 5.25, 5)]}, "both of its sides"),
        ({"exits": [Line([(12, 2), (12, 3)])]}, "borders on no open cell"),
        ({"exits": [WEST], "entrances": [Box(20, 20, 21, 21)]}, "covers no open cell"),
        ({"exits": [WEST], "entrances": [Line([(10, 0), (10, 1)])], "obstacles": [Box(5, 0, 6, 6)]}, "cut off"),
    ],
)
def test_a_door_in_the_wrong_place_is_refused(arguments, message):
    with pytest.raises(InputError, match=f"group 1: .*{message}"):
        domain(**arguments)
