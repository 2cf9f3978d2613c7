"""The keys for districts, facilities, doors and charges give the problems that Python's objects do."""

import csv

import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError
from tests.cli.test_commands import assert_foreseen, command, summary
from tests.io.geo.maps import feature, ring, write_geojson, write_scenario

STRIP = 'cost = "1 + 1e-6 * intensity"\ngrid = { size = [10, 2], spacing = 0.25, crs = "none" }\n'
CORRIDOR = "horizon = 40\ngrid = { size = [10, 2], spacing = 0.5 }\nspeed = { free = 1, jam_density = 4 }\n"


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


@pytest.mark.parametrize(("kind", "cost"), [("spread", 8.0), ("facilities", 7.0)])
def test_a_named_district_is_spread_unless_it_is_said_to_be_a_facility(tmp_path, kind, cost):
    zones = [feature("Polygon", [ring(x, 0, x + 2, 2)], name=name) for name, x in (("west", 0), ("east", 8))]
    write_geojson(tmp_path / "zones.geojson", *zones)
    trips = 'districts = "zones.geojson"\ntrips = [{ origin = "west", destination = "east", volume = 1 }]\n'
    solution = jaxtraffic.load(write_scenario(tmp_path, STRIP + trips), {"district_origins": kind}).solve()
    assert solution.od_cost[0] == pytest.approx(cost, rel=0.025)


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice",
    [
        '"shops.geojson"',
        '[{ line = [[0, 0], [0, 2]], name = "old" }, { feature = "shops.geojson:=new", entry_cost = 4 }]',
    ],
)
def test_the_result_gives_each_facilitys_share_and_catchment(tmp_path, choice):
    shops = [
        feature("LineString", [[x, 0], [x, 2]], name=name, entry_cost=cost)
        for name, x, cost in (("old", 0, 0), ("=new", 10, 4))
    ]
    write_geojson(tmp_path / "shops.geojson", *shops)
    trips = f"trips = [{{ origin = {{ density = 1 }}, destination = {{ any = {choice} }}, volume = 100 }}]\n"
    path = write_scenario(tmp_path, STRIP + trips.replace(":=new", ":name==new"))
    assert command("run", path, "--out", tmp_path / "out").exit_code == 0
    assert summary(tmp_path / "out")["facility_shares"] == pytest.approx([0.7, 0.3], abs=0.02)
    old, new = rows(tmp_path / "out/facilities.csv")
    assert (old["name"], new["name"][0]) == ("old", "'" if choice[0] == '"' else "n")
    assert float(old["catchment_area"]) / float(new["catchment_area"]) == pytest.approx(7 / 3, rel=0.1)
    assert_foreseen(tmp_path / "out", path)
    for kind in "geotiff", "geojson":
        assert command("export", tmp_path / "out", "--format", kind).exit_code == 0


def test_charges_are_formulas_of_the_time(tmp_path):
    group = '[[groups]]\ndestination = { line = [[10, 0], [10, 2]] }\ninitial_density = 1\nentry_cost = "t / 2"\n'
    path = write_scenario(tmp_path, f'{CORRIDOR}toll = "(x < 5) * t"\n{group}', "pdue")
    problem = jaxtraffic.load(path).problem
    np.testing.assert_allclose(problem.toll[:, 0, 0], problem.times, atol=problem.times[1] / 2)
    np.testing.assert_array_equal(problem.toll[:, -1], 0)
    np.testing.assert_allclose(problem.entry_cost[:, 0, -1, 0], problem.times / 2, atol=problem.times[1] / 2)


@pytest.mark.slow
def test_the_result_gives_the_flow_by_exit(tmp_path):
    group = """[[groups]]
destination = { any = [{ line = [[10, 0], [10, 2]], name = "far" }, { line = [[0, 0], [0, 2]], name = "near" }] }
entrances = [{ line = [[1, 0], [3, 0]], flow = [[0, 0.5], [10, 0.5]] }]
"""
    path = write_scenario(tmp_path, f"{CORRIDOR}demand_scale = 2\n{group}", "pdue")
    assert command("run", path, "--out", tmp_path / "out").exit_code == 0
    found = summary(tmp_path / "out")
    assert found["exit_volumes"] == pytest.approx([0, 10], abs=0.05)
    assert 12 < found["clearance_time"] < 17
    near = sum(float(row["flow"]) for row in rows(tmp_path / "out/exits.csv") if row["name"] == "near")
    assert near * found["time_step"] == pytest.approx(found["exit_volumes"][1], rel=1e-4)
    assert_foreseen(tmp_path / "out", path)
    assert command("export", tmp_path / "out", "--format", "geotiff").exit_code == 0


def test_a_line_among_the_obstacles_is_a_wall(tmp_path):
    trips = "trips = [{ origin = [1, 1], destination = [9, 1], volume = 1 }]\n"
    with pytest.raises(InputError, match="reach"):
        jaxtraffic.load(write_scenario(tmp_path, f"{STRIP}{trips}obstacles = [{{ line = [[5.1, 0], [5.1, 2]] }}]"))
