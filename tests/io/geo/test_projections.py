"""A city whose projection distorts lengths is solved in one that keeps them."""

import numpy as np
import pytest
from PIL import Image
from pyproj import CRS, Transformer
from scipy import ndimage

import jaxtraffic
from jaxtraffic.core.fields import layout_of
from jaxtraffic.grid.lattice import positions
from tests.io.geo.maps import (
    CORNER,
    UTM,
    degrees,
    feature,
    grid_and_fields,
    ring,
    write_geojson,
    write_scenario,
    write_tif,
)

MERCATOR = "EPSG:3857"
# This rectangle of Web Mercator has its corner at that of the usual city.
LOW = np.array(degrees([0, 0], MERCATOR))
SIZE = [3300, 2000]
RECTANGLE = {"crs": MERCATOR, "corner": LOW.tolist(), "size": SIZE, "spacing": 50}


def in_mercator(grid):
    """Return the coordinates of the nodes from the rectangle's corner."""
    x, y = Transformer.from_crs(grid.crs, MERCATOR, always_xy=True).transform(*grid.coordinates())
    return x - LOW[0], y - LOW[1]


def write_outline(folder, crs, is_stated=True):
    members = {"crs": {"type": "name", "properties": {"name": crs}}} if is_stated else {}
    write_geojson(folder / "city.geojson", feature("Polygon", degrees([ring(10, 10, 1990, 1190)], crs)), **members)


# These are Web Mercator, the plate carrée, Mollweide's projection, and a UTM zone that is far away.
@pytest.mark.parametrize("crs", [MERCATOR, "EPSG:4087", "ESRI:54009", "EPSG:32629"])
@pytest.mark.parametrize("stated_by", ["file", "key"])
def test_an_outline_gives_the_same_grid_in_any_projection(tmp_path, crs, stated_by):
    write_outline(tmp_path, crs, stated_by == "file")
    grid, _ = grid_and_fields(tmp_path, outline="city.geojson", spacing=100, crs=crs if stated_by == "key" else None)
    assert CRS(grid.crs) == CRS(UTM)
    np.testing.assert_array_equal(grid.corner, CORNER)
    np.testing.assert_array_equal(grid.mask, np.pad(np.ones((19, 11)), 1))


def test_a_projection_that_keeps_lengths_stays_and_so_does_the_unit_of_one_that_does_not(tmp_path):
    write_outline(tmp_path, "EPSG:25832")
    assert CRS(grid_and_fields(tmp_path, outline="city.geojson", spacing=100)[0].crs).to_epsg() == 25832
    write_outline(tmp_path, "+proj=merc +datum=WGS84 +units=km")
    grid, _ = grid_and_fields(tmp_path, outline="city.geojson", spacing=0.1)
    np.testing.assert_allclose(grid.corner, CORNER / 1000)
    assert grid.mask.sum() == 19 * 11


@pytest.mark.parametrize("of_cells", [False, True])
def test_a_geotiff_in_web_mercator_has_its_true_area_and_keeps_its_thin_wall(tmp_path, of_cells):
    land = np.ones((165, 100), np.uint8)
    land[80] = 0
    write_tif(tmp_path / "land.tif", land, LOW + 10, 20, MERCATOR)
    true_area = np.prod(SIZE) * np.cos(np.radians(degrees([1000, 600])[1])) ** 2
    grid, _ = grid_and_fields(tmp_path, of_cells=of_cells, mask="land.tif")
    assert grid.spacing == pytest.approx(12.2, abs=0.05)
    assert grid.mask.sum() * grid.spacing**2 == pytest.approx(true_area, rel=0.01)
    assert ndimage.label(grid_and_fields(tmp_path, of_cells=of_cells, mask="land.tif", spacing=50)[0].mask)[1] == 2


def test_a_scenario_in_web_mercator_keeps_the_meaning_of_its_coordinates(tmp_path):
    i, j = np.indices((330, 200))
    Image.fromarray(((i > 100) | (j < 100)).T[::-1]).save(tmp_path / "screenshot.png")
    np.save(tmp_path / "north.npy", np.tile(np.linspace(0, 2000, 3), (4, 1)))
    wall = {"box": [LOW[0] + 2000, 0, LOW[0] + 2010, LOW[1] + 2000]}
    named = {"east": f"x - {LOW[0]}", "north": "north.npy"}
    grid, fields = grid_and_fields(tmp_path, named, obstacles=[wall], mask="screenshot.png", **RECTANGLE)
    x, y = in_mercator(grid)
    is_open = (abs(x - 1650) < 1650) & (abs(y - 1000) < 1000) & ((x > 1010) | (y < 1000))
    np.testing.assert_array_equal(grid.mask[abs(x - 2005) > 85], is_open[abs(x - 2005) > 85])
    assert ndimage.label(grid.mask)[1] == 2
    np.testing.assert_allclose(fields["east"], x, atol=1e-6)
    np.testing.assert_allclose(fields["north"][is_open], y[is_open], atol=1e-6)


@pytest.mark.parametrize(
    ("corner", "crs"), [*((LOW.tolist(), crs) for crs in (MERCATOR, UTM, "EPSG:4326")), (degrees([0, 0]), UTM)]
)
def test_trips_have_their_true_length_however_their_points_are_written(tmp_path, corner, crs):
    origin, destination = degrees([[200, 200], [1800, 900]], crs)
    path = write_scenario(tmp_path, f"trips = [{{ origin = {origin}, destination = {destination}, volume = 1 }}]")
    problem = jaxtraffic.load(path, {"grid": RECTANGLE | {"spacing": 100, "corner": corner}}).problem
    ends = positions(problem.grid, layout_of(problem).end_node)
    np.testing.assert_allclose(ends - CORNER, [[200, 200], [1800, 900]], atol=1e-3)
