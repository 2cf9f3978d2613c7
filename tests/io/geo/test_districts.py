"""Districts are named by one property, and keep their trips however the grid resolves them."""

import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError
from jaxtraffic.core.fields import layout_of
from tests.io.geo.maps import feature, ring, write_geojson, write_scenario

GRID = 'grid = { outline = "zones.geojson", size = [2000, 1200], spacing = 100, crs = "none" }\n'
DISTRICTS = 'districts = "zones.geojson"\n'


def write_zones(folder, ids=(), **columns):
    """Write four strips of 500 m, from west to east."""
    strips = [
        feature("Polygon", [ring(500 * k, 0, 500 * k + 500, 1200)], **{key: own[k] for key, own in columns.items()})
        | ({"id": ids[k]} if ids else {})
        for k in range(4)
    ]
    write_geojson(folder / "zones.geojson", *strips)


def strips_of_trip(folder, origin, destination, form, **changes):
    """Return the strips in which a trip starts and ends, and check that each end is a single strip."""
    trips = f"trips = [{{ origin = {origin!r}, destination = {destination!r}, volume = 1 }}]\n"
    if form != "list":
        trips = 'trips = "trips.csv"\n'
        table = f"origin,destination,volume\n{origin},{destination},1\n"
        matrix = f",{origin},{destination}\n{origin},0,1\n{destination},0,0\n"
        (folder / "trips.csv").write_text(table if form == "table" else matrix)
    layout = layout_of(jaxtraffic.load(write_scenario(folder, trips + DISTRICTS + GRID), changes).problem)
    ends = [layout.nodes_of(place) for place in layout.trip_places[0]]
    assert [len(nodes) for nodes in ends] == [6 * 13] * 2
    return tuple(nodes[:, 0].min() // 5 for nodes in ends)


@pytest.mark.parametrize("form", ["list", "table", "matrix"])
@pytest.mark.parametrize(
    ("ids", "columns", "ends"),
    [
        ("0123", {"zone_id": [1, 2, 3, 4]}, (1, 3)),  # GeoPandas numbers the rows.
        ((), {"id": [0, 1, 2, 3], "ZONE": [1.0, 5.0, 4.0, 2.0]}, (1, 4)),
        ((), {"id": [1, 2, 3, 4], "zone_id": [1, 2, 3, 4]}, (1, 3)),
        ((1, 2, 3, 4), {"name": "abcd"}, (1, 3)),
        ((1, 2, 3, 4), {"name": "abcd"}, ("a", "c")),
    ],
)
def test_the_property_that_holds_all_the_names_is_used(tmp_path, form, ids, columns, ends):
    write_zones(tmp_path, ids, **columns)
    assert strips_of_trip(tmp_path, *ends, form) == (0, 2)


@pytest.mark.parametrize("form", ["list", "table", "matrix"])
def test_two_properties_that_disagree_are_refused_until_one_is_chosen(tmp_path, form):
    write_zones(tmp_path, id=[0, 1, 2, 3], zone_id=[1, 2, 3, 4])
    with pytest.raises(InputError, match=r'districts = "zones\.geojson:zone_id" or districts = "zones\.geojson:id"'):
        strips_of_trip(tmp_path, 1, 3, form)
    assert strips_of_trip(tmp_path, 1, 3, form, districts="zones.geojson:zone_id") == (0, 2)
    assert strips_of_trip(tmp_path, 1, 3, form, districts="zones.geojson:id") == (1, 3)


@pytest.mark.parametrize(
    ("key", "ends"), [("TAZ", (11, 13)), ("feature id", (0, 2))], ids=["an unusual property", "numbers of rows"]
)
def test_a_property_that_is_not_tried_is_offered(tmp_path, key, ends):
    write_zones(tmp_path, "0123", TAZ=[11, 12, 13, 14], zone_id=[1, 2, 3, 4])
    with pytest.raises(InputError, match=f'no feature named.*districts = "zones.geojson:{key}"'):
        strips_of_trip(tmp_path, *ends, "table")
    assert strips_of_trip(tmp_path, *ends, "table", districts=f"zones.geojson:{key}") == (0, 2)


def test_an_accent_may_be_stored_apart_from_its_letter(tmp_path):
    write_zones(tmp_path, name=["Su\u0308d", "b", "c", "d"])
    assert strips_of_trip(tmp_path, "S\u00fcd", "c", "list") == (0, 2)


def test_names_are_not_pooled_from_several_properties(tmp_path):
    write_zones(tmp_path, name="abcd", zone_id=[1, 2, 3, 4])
    with pytest.raises(InputError, match="no feature named '3' by its name"):
        strips_of_trip(tmp_path, "a", 3, "list")


def dynamic_town(folder, destination, demand="1e-6", **changes):
    text = f"""{GRID}horizon = 200
    speed = {{ free = 10, jam_density = 0.01 }}
    groups = [{{ destination = "{destination}", demand = "{demand}", profile = [[0, 1], [20, 1]] }}]
    """
    return jaxtraffic.load(write_scenario(folder, text, "pdue"), changes).problem


def test_a_reference_to_a_feature_may_name_its_property(tmp_path):
    write_zones(tmp_path, id=[0, 1, 2, 3], zone_id=[1, 2, 3, 4])
    with pytest.raises(InputError, match=r'"zones\.geojson:zone_id=1" or "zones\.geojson:id=1"'):
        dynamic_town(tmp_path, "zones.geojson:1")
    homes = {"fields.homes": "zones.geojson:id=3"}
    problem = dynamic_town(tmp_path, "zones.geojson:zone_id=1", "1e-6 * homes", **homes)
    assert np.flatnonzero(~problem.is_open[:, 0]).tolist() == [0, 1, 2, 3, 4]
    assert np.flatnonzero(problem.demand[0, :, 0]).tolist() == [15, 16, 17, 18, 19]


def write_harbour(folder, pier_start):
    """Write a town with two tiny districts, and a pier that passes between the nodes but for one at its end."""
    shore = [[0, 0], [1500, 0], [1500, 1200], [0, 1200], [0, 0]]
    pier = [ring(pier_start, 615, 1860, 635), ring(1790, 590, 1860, 660)]
    write_geojson(
        folder / "zones.geojson",
        feature("Polygon", [shore], name="town"),
        *(feature("Polygon", [part], name="town") for part in pier),
        feature("Polygon", [ring(210, 310, 230, 330)], name="kiosk"),
        feature("Polygon", [ring(1010, 810, 1040, 830)], name="school"),
    )


@pytest.mark.parametrize("model", ["wardrop", "pdue"])
def test_the_end_of_a_pier_is_dropped_and_an_island_is_refused(tmp_path, model):
    def nodes_with_trips():
        if model == "pdue":
            return np.argwhere(dynamic_town(tmp_path, "zones.geojson:kiosk").demand[0])
        trips = 'trips = [{ origin = "kiosk", destination = "town", volume = 1 }]\n'
        return layout_of(jaxtraffic.load(write_scenario(tmp_path, trips + DISTRICTS + GRID)).problem).nodes_of(1)

    write_harbour(tmp_path, pier_start=1490)
    assert len(nodes_with_trips()) == {"wardrop": 16 * 13, "pdue": 15 * 12 - 1}[model]
    write_harbour(tmp_path, pier_start=1520)
    with pytest.raises(InputError, match=r"cannot reach|is cut off"):
        nodes_with_trips()


def test_a_district_that_is_smaller_than_a_cell_has_its_nearest_node(tmp_path):
    write_harbour(tmp_path, pier_start=1490)
    trips = """trips = [
        { origin = "kiosk", destination = "school", volume = 1 },
        { origin = "kiosk", destination = { density = "zones.geojson:school" }, volume = 1 },
    ]
    """
    problem = jaxtraffic.load(write_scenario(tmp_path, trips + DISTRICTS + GRID)).problem
    layout = layout_of(problem)
    assert (layout.end_node.tolist(), layout.trip_places.tolist()) == ([[2, 3], [10, 8]], [[0, 1]] * 2)

    problem = dynamic_town(tmp_path, "zones.geojson:kiosk", "1e-6 * homes", **{"fields.homes": "zones.geojson:school"})
    assert np.argwhere(layout_of(problem).domain.centres[0]).tolist() == [[2, 3]]
    assert problem.demand[0, 10, 8] * 100**2 == pytest.approx(1e-6 * 30 * 20)
