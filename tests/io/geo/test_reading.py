import sys

import numpy as np
import pytest
from pyproj import CRS
from rasterio.control import GroundControlPoint

import jaxtraffic
from jaxtraffic import InputError
from tests.io.geo.maps import (
    CORNER,
    MASK,
    SHAPE,
    SPACING,
    SPEED,
    UTM,
    degrees,
    feature,
    ring,
    write_city,
    write_geojson,
    write_scenario,
    write_tif,
)

IS_OPEN = MASK.astype(bool)
TRIP = f"trips = [{{ origin = {degrees([200, 200])}, destination = {degrees([1800, 200])}, volume = 1 }}]\n"


def speed_of(problem):
    return np.asarray(problem.parameters["speed"])


def test_geotiffs_give_the_grid_its_place_and_keep_their_values(tmp_path):
    problem = jaxtraffic.load(write_city(tmp_path)).problem
    assert CRS(problem.grid.crs) == CRS(UTM)
    assert (problem.grid.spacing, problem.grid.corner.tolist()) == (SPACING, CORNER.tolist())
    np.testing.assert_array_equal(problem.grid.mask, IS_OPEN)
    np.testing.assert_array_equal(speed_of(problem)[IS_OPEN], SPEED[IS_OPEN])
    assert problem.origins.tolist() == [[2, 10]]


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "float64", "compress": "lzw"},
        {"dtype": "float32", "bigtiff": "yes", "tiled": True},
        {"dtype": "int32", "compress": "zstd", "endianness": "big"},
    ],
)
def test_any_storage_of_a_geotiff_reads_the_same(tmp_path, options):
    path = write_city(tmp_path)
    write_tif(tmp_path / "speed.tif", SPEED.astype(options["dtype"]), nodata=-9999, **options)
    np.testing.assert_array_equal(speed_of(jaxtraffic.load(path).problem)[IS_OPEN], SPEED[IS_OPEN])


def test_a_grid_takes_its_own_part_of_a_larger_map_and_interpolates_it(tmp_path):
    place = {"grid.corner": (CORNER + 100).tolist(), "grid.size": [1800, 1000], "grid.spacing": 50}
    problem = jaxtraffic.load(write_city(tmp_path), place).problem
    x, y = problem.grid.coordinates()
    expected = 30 + (x - CORNER[0]) / 100 + (y - CORNER[1]) / 50
    np.testing.assert_allclose(speed_of(problem)[:16], expected[:16])
    assert not problem.grid.mask[18, 8:].any()


def test_a_map_in_degrees_is_projected_onto_the_grid(tmp_path):
    path = write_city(tmp_path)
    corner = np.array(degrees([-500, -500]))
    latitude = corner[1] + 5e-4 * np.arange(100)
    write_tif(tmp_path / "speed.tif", np.tile(latitude, (100, 1)), corner, 5e-4, "EPSG:4326")
    problem = jaxtraffic.load(path).problem
    nodes = np.stack(problem.grid.coordinates(), axis=-1) - CORNER
    np.testing.assert_allclose(speed_of(problem), np.array(degrees(nodes))[..., 1], rtol=1e-10)


def test_nodata_on_an_open_node_is_refused_unless_it_is_given_a_value(tmp_path):
    path = write_city(tmp_path)
    write_tif(tmp_path / "speed.tif", np.where(SPEED == 30, -9999, SPEED), nodata=-9999)
    with pytest.raises(InputError, match=r"speed\.tif has no data at 1 open node.*grid\.nodata"):
        jaxtraffic.load(path)
    assert speed_of(jaxtraffic.load(path, {"grid.nodata": 7}).problem)[0, 0] == 7
    assert not jaxtraffic.load(path, {"grid.mask": "speed.tif"}).problem.grid.mask[0, 0]
    by_formula = {"grid.mask": "speed == speed", "grid.size": [2000, 1200], "grid.corner": CORNER.tolist()}
    grid = jaxtraffic.load(path, by_formula | {"grid.spacing": SPACING, "grid.widen_walls": False}).problem.grid
    np.testing.assert_array_equal(grid.mask, SPEED > 30)


@pytest.mark.parametrize("stretch", [False, True])
def test_a_geotiff_that_does_not_meet_the_grid_is_refused(tmp_path, stretch):
    plain = {"grid.size": [2000, 1200], "grid.spacing": SPACING, "grid.stretch": stretch}
    with pytest.raises(InputError, match=r"does not meet the grid.*grid\.corner"):
        jaxtraffic.load(write_city(tmp_path), plain)
    problem = jaxtraffic.load(write_city(tmp_path), plain | {"grid.corner": CORNER.tolist()}).problem
    np.testing.assert_array_equal(speed_of(problem)[IS_OPEN], SPEED[IS_OPEN])


def test_a_map_that_only_seems_to_meet_the_grid_is_refused_whatever_nodata_is(tmp_path):
    path = write_city(tmp_path)
    write_tif(tmp_path / "speed.tif", np.ones((2, 2)), CORNER + 40, 5)
    with pytest.raises(InputError, match="no data at any node"):
        jaxtraffic.load(path, {"grid.nodata": 30})
    write_geojson(
        tmp_path / "swapped.geojson", feature("Polygon", np.flip(degrees([ring(0, 0, 900, 900)]), -1).tolist())
    )
    with pytest.raises(InputError, match=r"does not meet the grid.*longitude comes before"):
        jaxtraffic.load(path, {"fields.speed": "swapped.geojson"})


@pytest.mark.parametrize("profile", ["GeoTIFF", "BASELINE"])  # The second keeps the points in a file beside it.
def test_a_geotiff_that_has_only_control_points_is_refused(tmp_path, profile):
    path = write_city(tmp_path)
    points = [GroundControlPoint(j, i, *(CORNER + SPACING * np.array([i, 12 - j]))) for i in (0, 20) for j in (0, 12)]
    write_tif(tmp_path / "speed.tif", SPEED.astype(np.float32), transform=None, gcps=points, profile=profile)
    with pytest.raises(InputError, match=r"speed\.tif has only control points.*gdalwarp"):
        jaxtraffic.load(path, {"grid.stretch": True})


@pytest.mark.parametrize("crs", [UTM, 32633, "32633", "+proj=utm +zone=33 +datum=WGS84"])
def test_the_key_gives_a_crs_to_maps_that_have_none(tmp_path, crs):
    path = write_city(tmp_path)
    write_tif(tmp_path / "mask.tif", MASK, crs=None)
    write_tif(tmp_path / "speed.tif", SPEED, crs=None, nodata=-9999)
    assert CRS(jaxtraffic.load(path, {"grid.crs": crs}).problem.grid.crs).to_epsg() == 32633


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid.crs": "Berlin, roughly"}, "no coordinate reference system"),
        ({"units.length": "km"}, "the maps and the grid are in m"),
        ({"grid.corner": [0, 0]}, "corner goes with size"),
        ({"grid.mask": "x > 0"}, "size is missing"),
        ({"grid.corner": degrees([0, 0]), "grid.size": [0.02, 0.01], "grid.spacing": 0.001}, "looks like degrees"),
    ],
)
def test_a_grid_that_cannot_be_placed_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        jaxtraffic.load(write_city(tmp_path), changes)


def test_a_geotiff_is_refused_by_name_without_the_extra(tmp_path, monkeypatch):
    path = write_city(tmp_path)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"mask\.tif is a GeoTIFF.*extra geo"):
        jaxtraffic.load(path)


def test_a_damaged_geotiff_is_refused(tmp_path):
    path = write_city(tmp_path)
    (tmp_path / "speed.tif").write_bytes((tmp_path / "speed.tif").read_bytes()[:-200])
    with pytest.raises(InputError, match=r"speed\.tif.*damaged"):
        jaxtraffic.load(path)


def write_layers(folder, project=degrees, **members):
    """Write the city's outline, with a lake in it; its river; and two districts."""
    outline = feature("Polygon", project([ring(0, 0, 2000, 1200), ring(350, 450, 650, 750)]))
    write_geojson(folder / "outline.geojson", outline, **members)
    write_geojson(folder / "river.geojson", feature("LineString", project([[1000, 400], [1000, 1300]])), **members)
    write_geojson(
        folder / "districts.geojson",
        feature("Polygon", project([ring(50, 850, 350, 1150)]), name="Homes", speed=20),
        feature("Polygon", project([ring(1550, 750, 1950, 950)]), name="Works", speed=45),
        **members,
    )


LAYERS = """
obstacles = ["river.geojson"]
districts = "districts.geojson"
grid = { outline = "outline.geojson", spacing = 100 }
"""


@pytest.mark.parametrize("is_projected", [False, True])
def test_geojson_gives_the_outline_the_obstacles_and_the_districts(tmp_path, is_projected):
    if is_projected:
        stated = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
        write_layers(tmp_path, lambda points: (CORNER + points).tolist(), crs=stated)
    else:
        write_layers(tmp_path)
    text = f"""{LAYERS}
    trips = [{{ origin = "Homes", destination = "Works", volume = 2 }}]
    cost = "intensity + speed"
    fields.speed = "districts.geojson:speed"
    """
    problem = jaxtraffic.load(write_scenario(tmp_path, text)).problem
    expected = IS_OPEN.copy()
    expected[4:7, 5:8] = False
    assert CRS(problem.grid.crs) == CRS(UTM)
    np.testing.assert_array_equal(problem.grid.corner, CORNER)
    np.testing.assert_array_equal(problem.grid.mask, expected)
    assert problem.origins.tolist() == [[2, 10]]
    assert [(speed_of(problem) == value).sum() for value in (20, 45)] == [9, 8]


@pytest.mark.parametrize(
    "table", ["origin,destination,volume\nWorks,Homes,5\n", ",Homes,Works\nHomes,0,0\nWorks,5,0\n"]
)
def test_trips_between_districts_may_be_a_table_or_a_matrix(tmp_path, table):
    write_layers(tmp_path)
    (tmp_path / "trips.csv").write_text(table)
    problem = jaxtraffic.load(write_scenario(tmp_path, f'trips = "trips.csv"\n{LAYERS}')).problem
    assert problem.demand.tolist() == [5]
    layout = problem._layout
    assert layout.nodes_of(layout.trip_places[0, 0])[:, 0].mean() == pytest.approx(17.5, abs=0.5)
    assert [layout.names[number] for number in layout.trip_names[0]] == ["Works", "Homes"]


@pytest.mark.parametrize("has_districts", [True, False])
@pytest.mark.parametrize("column", ["period", "when"])
def test_the_periods_of_a_continuum_city_are_not_summed(tmp_path, has_districts, column):
    write_layers(tmp_path)
    header = "origin,destination" if has_districts else "origin_x,origin_y,destination_x,destination_y"
    ends = "Works,Homes" if has_districts else "0.2,0.2,0.8,0.8"
    (tmp_path / "trips.csv").write_text(f"{header},volume,{column}\n{ends},5,AM\n{ends},7,PM\n")
    source = write_scenario(tmp_path, LAYERS) if has_districts else "one-pair"
    keys = {"trips": str(tmp_path / "trips.csv")}
    for period in {}, {"demand_period": "night"}:
        with pytest.raises(InputError, match='demand_period = "AM"'):
            jaxtraffic.load(source, keys | period)
    assert jaxtraffic.load(source, keys | {"demand_period": "pm"}).problem.demand.tolist() == [7]
    (tmp_path / "trips.csv").write_text(f"{header},volume\n{ends},5\n")
    with pytest.raises(InputError, match="no column of periods"):
        jaxtraffic.load(source, keys | {"demand_period": "pm"})


@pytest.mark.parametrize("order", [1, -1])
def test_a_field_is_a_named_feature_or_the_property_of_the_smallest_feature_that_has_it(tmp_path, order):
    write_layers(tmp_path)
    features = [
        feature("Polygon", degrees([ring(-50, -50, 2050, 1250)]), name="town"),
        feature("Polygon", degrees([ring(-50, -50, 550, 550)]), name="ward", speed=3),
        feature("Polygon", degrees([ring(50, 50, 250, 250)]), name="block", speed=7),
    ]
    write_geojson(tmp_path / "nested.geojson", *features[::order])
    scenario = write_scenario(tmp_path, f'cost = "sqrt(intensity) + speed"\n{TRIP}{LAYERS}')
    by_name = speed_of(jaxtraffic.load(scenario, {"fields.speed": "nested.geojson:block"}).problem)
    assert by_name.sum() == by_name[1:3, 1:3].sum() == 4
    with pytest.raises(InputError, match=r"no data.*grid\.nodata = 0"):
        jaxtraffic.load(scenario, {"fields.speed": "nested.geojson:speed"})
    speed = speed_of(jaxtraffic.load(scenario, {"fields.speed": "nested.geojson:speed", "grid.nodata": 1}).problem)
    assert np.diag(speed)[[0, 1, 2, 3, 8]].tolist() == [3, 7, 7, 3, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trips.0.origin": "Home"}, "no feature named 'Home'.*Homes"),
        ({"grid.outline": "river.geojson"}, "has no polygon"),
        ({"grid.outline": "city.toml.json"}, "city.toml.json"),
        ({"fields.speed": "districts.geojson:name"}, "not a number"),
        ({"fields.speed": "districts.geojson:sped"}, "no property 'sped'.*speed"),
    ],
)
def test_a_wrong_reference_to_a_layer_is_refused(tmp_path, changes, message):
    write_layers(tmp_path)
    with pytest.raises(InputError, match=message):
        jaxtraffic.load(write_scenario(tmp_path, TRIP + LAYERS), changes)


def test_a_dynamic_city_has_a_cell_on_each_pixel(tmp_path):
    write_city(tmp_path)
    write_layers(tmp_path)
    text = """
    horizon = 200
    grid.mask = "mask.tif"
    speed = { free = "speed.tif", jam_density = 0.01 }
    groups = [{ destination = "districts.geojson:Works", demand = 1e-6, profile = [[0, 1], [20, 1]] }]
    """
    problem = jaxtraffic.load(write_scenario(tmp_path, text, "pdue")).problem
    assert problem.grid.shape == SHAPE
    np.testing.assert_array_equal(problem.grid.corner, CORNER)
    assert (IS_OPEN & ~problem.is_open).sum() == 8
    np.testing.assert_array_equal(np.asarray(problem.speed)[problem.is_open], SPEED[problem.is_open])
