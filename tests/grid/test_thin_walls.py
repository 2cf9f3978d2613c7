"""A wall that is thinner than a cell stops the traffic, and changes nothing else."""

import numpy as np
import pytest
from scipy import ndimage

from jaxtraffic import InputError
from jaxtraffic.grid import Box, Disc, Grid, Polygon
from jaxtraffic.grid.snapping import snap

both_grids = pytest.mark.parametrize("make", [Grid.build, Grid.of_cells])


def wall(centre, angle, start, end, width):
    """Return the part from `start` to `end` of a straight wall through a point."""
    along = np.array([np.cos(angle), np.sin(angle)])
    across = width / 2 * np.array([-along[1], along[0]])
    return Polygon(
        [centre + length * along + side * across for length, side in [(start, 1), (end, 1), (end, -1), (start, -1)]]
    )


def random_lines(count):
    return [(np.array([x, y]), angle) for x, y, angle in np.random.default_rng(0).uniform(8, 12, (count, 3))]


def parts(grid):
    return ndimage.label(grid.mask)[1]


@both_grids
@pytest.mark.parametrize("width", [0, 0.3, 0.9])
def test_a_wall_of_two_pieces_parts_its_two_sides(make, width):
    for centre, angle in [*random_lines(10), (np.array([10, 10.5]), np.pi / 4), (np.array([10.25, 10]), np.pi / 2)]:
        grid = make((20, 20), 1, obstacles=[wall(centre, angle, -30, 0, width), wall(centre, angle, 0, 30, width)])
        x, y = grid.coordinates()
        is_left = (y - centre[1]) * np.cos(angle) > (x - centre[0]) * np.sin(angle)
        labels, count = ndimage.label(grid.mask)
        assert count == 2
        assert not set(labels[grid.mask & is_left]) & set(labels[grid.mask & ~is_left])


@both_grids
@pytest.mark.parametrize(("width", "door"), [(0.1, 0.3), (0.3, 0.2), (0.6, 1.1), (0.9, 1.5)])
def test_a_door_stays_open(make, width, door):
    for centre, angle in [*random_lines(25), (np.array([10, 9.5]), 0.75 * np.pi)]:
        walls = [wall(centre, angle, -30, -door / 2, width), wall(centre, angle, door / 2, 30, width)]
        assert parts(make((20, 20), 1, obstacles=walls)) == 1


def test_a_door_keeps_its_width_in_a_wall_between_two_rows_of_cells():
    grid = Grid.of_cells((12, 6), 0.25, obstacles=[Box(10, 0, 10, 2.5), Box(10, 3.5, 10, 6)])
    assert (~grid.mask).sum() == 20
    assert np.flatnonzero(grid.mask.all(axis=0)).tolist() == [10, 11, 12, 13]


def test_the_walls_of_a_corridor_are_widened_outwards():
    grid = Grid.of_cells((10, 30), 1, obstacles=[Box(0, 14, 10, 14), Box(0, 16, 10, 16)])
    assert np.flatnonzero(~grid.mask.all(axis=0)).tolist() == [13, 16]


@pytest.mark.filterwarnings("ignore:the obstacle")
@both_grids
def test_shapes_that_touch_make_a_wall(make):
    assert parts(make((6, 6), 1, obstacles=[Disc(3.25, y, 0.2) for y in np.arange(0, 6.3, 0.4)])) == 2
    assert parts(make((6, 6), 1, obstacles=[Box(0, 0, 6, 2.2), Box(3.2, 2.2, 3.3, np.inf)])) == 2
    assert parts(make((6, 6), 1, obstacles=[Disc(3.2, 1.2, 1.8), Disc(3.2, 4.8, 1.8)])) == 2


def test_a_wall_blocks_a_large_grid_far_from_the_origin():
    corner = np.array([500_000, 5_000_000])
    assert parts(Grid.build((120, 120), 0.1, corner=corner, obstacles=[wall(corner + 60, 1, -99, 99, 0)])) == 2


@both_grids
def test_thick_shapes_block_only_the_nodes_that_they_cover(make):
    for centre, angle in random_lines(40):
        for shape in Disc(*centre, angle - 7.2), wall(centre, angle, 0, 4, 1.5):
            grid = make((20, 20), 1, obstacles=[shape])
            np.testing.assert_array_equal(grid.mask, ~grid.covered_by(shape))


def test_walls_that_leave_no_room_for_the_passage_between_them_are_refused():
    walls = [Box(0, y, 30, y) for y in (0.5, 1.5)]
    with pytest.raises(InputError, match=r"without shutting a passage.*smaller spacing.*widen_walls"):
        Grid.build((30, 2), 1, obstacles=[Box(5, y, 25, y) for y in (0.5, 1.5)])
    assert parts(Grid.build((30, 2), 0.2, obstacles=walls)) == 3


def test_a_point_stays_on_its_own_side_of_a_widened_wall():
    grid = Grid.build((10, 10), 1, obstacles=[Box(5.4, 0, 5.45, 8)])
    assert not grid.mask[5, 3]
    assert snap(grid, np.array([[5.3, 3], [5.48, 3]]), str).tolist() == [[4, 3], [6, 3]]
    with pytest.raises(InputError, match="inside an obstacle or wall"):
        snap(grid, np.array([[5.42, 3]]), str)
