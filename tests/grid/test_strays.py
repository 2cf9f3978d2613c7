import numpy as np
import pytest
from scipy import ndimage

from jaxtraffic import InputError
from jaxtraffic.grid import Box, Disc, Grid, Polygon
from jaxtraffic.grid.lattice import land_boundary
from jaxtraffic.grid.snapping import nearest_shares
from jaxtraffic.grid.strays import clear_strays, find_strays
from jaxtraffic.wardrop.build import build_layout


def strays_of(grid):
    return np.argwhere(find_strays(grid.mask, land_boundary(grid))).tolist()


def town_with(*headland):
    """Return a town to the west of x = 10.5, whose shore runs north through these points."""
    sea = Polygon([(10.5, -1), *headland, (10.5, 21), (61, 21), (61, -1)])
    return Grid.build((60, 20), 1, obstacles=[sea])


PIER = town_with((10.5, 3.1), (50.5, 16.1), (50.5, 16.4), (10.5, 3.4))


@pytest.mark.parametrize(
    "grid",
    [PIER, town_with((10.5, 8.2), (16.01, 10), (16.01, 10.005), (10.5, 8.8))],
    ids=["a long pier", "a sharp tip"],
)
def test_all_nodes_on_narrow_land_are_strays(grid):
    parts, count = ndimage.label(grid.mask)
    assert count > 1
    assert strays_of(grid) == np.argwhere(parts > 1).tolist()


@pytest.mark.parametrize("wall", [Box(18.5, -1, 19.5, 1.5), Box(18.4, -1, 18.4, 1.5)], ids=["thick", "thin"])
def test_a_walled_corner_is_no_stray(wall):
    grid = Grid.build((20, 20), 1, obstacles=[wall, Box(18.4, 1.4, 21, 2.4)])
    assert (ndimage.label(grid.mask)[1], strays_of(grid)) == (2, [])


def test_a_large_part_is_no_stray_though_a_narrow_bridge_leads_to_it():
    grid = Grid.build((60, 20), 1, obstacles=[Box(56.5, -1, 58.5, 10.2), Box(56.5, 10.6, 58.5, 21)], widen_walls=False)
    assert (ndimage.label(grid.mask)[1], strays_of(grid)) == (2, [])


def test_a_pixel_is_a_stray_if_it_touches_the_town_by_a_corner():
    mask = np.zeros((10, 10))
    mask[:5, :5] = mask[5, 5] = mask[0, 6] = 1
    assert strays_of(Grid.build((9, 9), 1, mask=mask)) == [[5, 5]]


def test_a_density_loses_a_small_share_on_strays_and_a_large_one_moves_if_it_can():
    grid = Grid.build((9, 9), 1)
    usable = np.indices(grid.shape)[0] < 5
    density = 1.0 * usable
    density[6, 2] = 1
    assert clear_strays(grid, density, usable, "it").sum() == 50
    density[6, 2] = 20
    assert clear_strays(grid, density, usable, "it")[4, 2] == 21
    density[9, 2] = 20
    with pytest.raises(InputError, match=r"\(9, 2\).*smaller spacing"):
        clear_strays(grid, density, usable, "it")


def test_a_point_on_a_stray_node_moves_to_the_town():
    grid = town_with((10.5, 8.2), (12.3, 8.8), (12.3, 9.2), (10.5, 8.6))
    assert strays_of(grid) == [[12, 9]]
    assert build_layout(grid, [(12, 9)], [(1, 1)], 1)[0].origins[0, 0] == 10


def test_a_point_at_the_end_of_a_bent_pier_does_not_move_to_the_other_bank():
    def origin_of(east_bank, tip):
        pier = [(10.5, 8.2), (tip - 0.2, 8.2), (tip + 0.2, 8.2), (tip + 0.2, 9.3), (tip - 0.2, 9.3), (tip - 0.2, 8.6)]
        river = Polygon([(10.5, 2), *pier, (10.5, 8.6), (10.5, 21), (east_bank, 21), (east_bank, 2)])
        return build_layout(Grid.build((20, 20), 1, obstacles=[river]), [(tip, 9)], [(1, 1)], 1)[0].origins[0, 0]

    assert origin_of(east_bank=13.5, tip=12) == 10
    with pytest.raises(InputError, match="too narrow for this spacing"):
        origin_of(east_bank=15.5, tip=14)


def test_a_small_shape_has_one_node_and_a_long_one_has_those_along_it():
    grid = Grid.build((9, 9), 1)
    assert np.argwhere(nearest_shares(grid, Disc(3.45, 5.6, 0.3)) == 1).tolist() == [[3, 6]]
    street = nearest_shares(grid, Box(1.5, 4.2, 6.5, 4.3))
    np.testing.assert_allclose(street[2:7, 4], 0.2, atol=0.01)
    assert not nearest_shares(grid, Disc(13, 5.6, 0.3)).any()
