from dataclasses import replace

import numpy as np
import pytest

from jaxtraffic import InputError, InputWarning, pdue
from jaxtraffic.core.fields import layout_of
from jaxtraffic.grid import Box, Disc, Grid, Polygon
from tests.pdue.towns import JAM, PROFILE, SPEED, crowding, town

WALL = [Box(8, 0, 9, 9)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centre": Disc(30, 4, 1)}, "group 1: the centre .* is outside the city"),
        ({"centre": Disc(8.5, 4, 0.4), "obstacles": WALL}, "all its cells are blocked"),
        ({"centre": (4, 4)}, "Give a Box, Disc, Polygon or Line"),
        ({"obstacles": WALL}, r"group 1: the traffic that starts at \(9.25, 0.25\) is cut off"),
        ({"speed": 0}, "the speed is 0 at"),
        ({"speed": np.ones((3, 3))}, r"speed has the shape \(3, 3\)"),
        ({"speed": 1e9}, "consistent units"),
        ({"direction": np.cos}, "must be positive at every angle"),
        ({"congestion": lambda density, _: 1 + density}, "congestion law .* rises"),
        ({"congestion": lambda density: 1}, "function of two arguments"),
        ({"discomfort": crowding, "parameters": -1.0}, "discomfort is negative"),
        ({"demand": -1.0}, "the demand is -1"),
        ({"demand": 0.0}, "nobody travels"),
        ({"group": {"initial_density": 2 * JAM}}, "more than the jam_density"),
        ({"group": {"profile": [[1, 1], [0, 1]]}}, "goes back in time"),
        ({"group": {"profile": [1, 2]}}, r"\[\[time, value\]"),
        ({"group": {"entry_cost": np.pad([[5.0]], ((8, 15), (8, 9)))}}, "entry_cost is given within the centre"),
        ({"horizon": 0}, "horizon is 0"),
        ({"snapshots": 10**9}, "memory"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        town(**options)


def test_an_island_with_no_demand_is_no_fault():
    x, _ = Grid.of_cells((12, 9), 0.5).coordinates()
    assert town(demand=100.0 * (x < 8), obstacles=WALL).is_open[-1].all()


def test_demand_after_the_horizon_is_warned_of():
    with pytest.warns(InputWarning, match="after the horizon"):
        town(horizon=0.8)


def test_a_changed_problem_is_checked_again():
    problem = town()
    with pytest.raises(InputError, match="CFL"):
        pdue.solve(replace(problem, speed=2 * SPEED))
    with pytest.raises(InputError, match="built with no discomfort"):
        pdue.solve(replace(problem, discomfort=crowding, parameters=1.0))
    assert town(top_speed=2 * SPEED).time_step == pytest.approx(problem.time_step / 2, rel=0.1)


@pytest.mark.parametrize(
    ("centre", "perimeter"),
    [
        (Disc(4.1, 4.2, 1.3), 2.6 * np.pi),
        (Disc(4, 4, 0.02), 0.04 * np.pi),  # it covers the middle of no cell
        (Box(3, 3, 6, 5), 10),
        (Box(0, 0, 2, 3), 5),  # two sides are on the city's edge
        (Box(0.02, 0.02, 2, 3), 5),  # or all but
        (Polygon([(3, 2), (3, 5), (7, 2)]), 12),
    ],
)
def test_a_centre_takes_traffic_over_its_true_outline(centre, perimeter):
    problem = town(centre=centre, spacing=0.125, direction=None)
    assert 0.125 * layout_of(problem).domain.sink.sum() == pytest.approx(perimeter, rel=0.01)


@pytest.mark.parametrize("spacing", [0.5, 0.25, 0.125])
@pytest.mark.parametrize(
    ("centre", "walls", "width"),
    [
        (Box(10, 0, 12, 9), [Box(10, 0, 12, 4), Box(10, 5, 12, 9)], 1),  # the walls lie on the centre
        (Box(10, 0, 12, 9), [Box(9.5, 0, 10, 4), Box(9.5, 5, 10, 9)], 1),  # or before it
        (Box(10, 0, 12, 9), [Box(10, 0, 10.5, 2), Box(10, 2.5, 10.5, 7), Box(10, 8, 10.5, 9)], 1.5),
        (Box(10, -5, 20, 20), [], 9),
        (Disc(6, 4.5, 2), [Box(6, 0, 12, 9)], 2 * np.pi),
    ],
)
def test_the_outline_that_walls_hide_takes_no_traffic(centre, walls, width, spacing):
    problem = town(centre=centre, obstacles=walls, spacing=spacing, direction=None)
    assert spacing * layout_of(problem).domain.sink.sum() == pytest.approx(width, rel=0.005)


def test_the_steps_of_every_grid_hold_the_whole_profile():
    levels = layout_of(town(spacing=0.125)).levels
    assert len(levels) == 3
    for level in levels:
        assert level.profile.sum() * level.time_step == pytest.approx(np.trapezoid(*np.transpose(PROFILE)[::-1]))
        assert level.alpha.sum() <= 0.83


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"congestion": lambda density, _: (1 - density / JAM) ** 0.5}, "law has waves"),
        ({"top_speed": 3 * SPEED}, "3 times the median"),
    ],
)
def test_what_would_distort_the_costs_is_warned_of(options, message):
    with pytest.warns(InputWarning, match=message):
        town(**options)
