"""A continuum city that is made from roads has their pace, their capacity and their delays."""

from dataclasses import replace

import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError, assignment, pdue, wardrop
from jaxtraffic.city.links import Links
from jaxtraffic.grid import Disc
from jaxtraffic.network import Network
from tests.cli.test_commands import assert_foreseen, command, summary
from tests.io.geo.maps import write_scenario

ROADS = "roads = { network = { grid = [9, 9], zones = 16 } }\ngrid = { spacing = 0.5 }\n"


def lattice(side=9, unit=1.0, **columns):
    """Return streets that are 1 km apart, take 2 minutes for each km, and carry 1,000 an hour in each direction."""
    ids = np.arange(side**2).reshape(side, side)
    start = np.concatenate([ids[:-1].ravel(), ids[:, :-1].ravel()])
    end = np.concatenate([ids[1:].ravel(), ids[:, 1:].ravel()])
    ones = np.ones(2 * len(start))
    links = {"from_node_id": np.r_[start, end], "to_node_id": np.r_[end, start], "length": ones}
    links |= {"free_flow_time": 2 * ones, "capacity": 1000 * ones}
    links |= {name: value * ones for name, value in columns.items()}
    x, y = unit * np.array(np.divmod(ids.ravel(), side))
    return Network.build(links, {"node_id": ids.ravel(), "x": x, "y": y})


def uniform_trips(network, volume):
    origins, destinations = np.nonzero(~np.eye(81, dtype=bool))
    return assignment.Problem.build(network, origins, destinations, np.full(len(origins), volume))


@pytest.fixture(scope="module")
def city():
    return jaxtraffic.city_from_roads(uniform_trips(lattice(), 5.0), 1.0)


def test_a_lattice_has_the_pace_of_its_streets_with_their_detour(city):
    """A way along the streets is 4/π times the straight one on average, and is best along the axes."""
    assert city.free_flow.total_cost_error == pytest.approx(0, abs=0.02)
    assert 2 < np.median(city.fields["pace"][city.grid.mask]) < 2 * 4 / np.pi
    assert city.direction(np.array(0.0)) > 1.05 * city.direction(np.array(np.pi / 4))
    assert (city.fields["b"], city.fields["exponent"]) == (0.15, 4)


@pytest.mark.parametrize("scale", [1, 1.5])
def test_the_city_has_the_networks_total_cost(city, scale):
    problem = city.wardrop_problem()
    comparison = city.compare(wardrop.solve(replace(problem, demand=scale * problem.demand), tolerance=1e-4))
    network = assignment.solve(replace(city.network, demand=scale * city.network.demand))
    assert comparison.network_total_cost == pytest.approx(float(network.total_cost), rel=1e-3)
    assert network.total_cost > 1.05 * scale * city.free_flow.network_total_cost
    assert abs(comparison.total_cost_error) < 0.04
    assert abs(comparison.total_cost_error) < comparison.mean_trip_error < 0.15


def test_a_network_that_is_nearly_empty_gives_the_same_capacity(city):
    quiet = jaxtraffic.city_from_roads(uniform_trips(lattice(), 0.5), 1.0)
    np.testing.assert_allclose(quiet.fields["capacity"], city.fields["capacity"], rtol=0.1)


@pytest.mark.slow
def test_a_large_city_is_fitted_in_batches_and_on_a_coarser_grid(city, monkeypatch):
    monkeypatch.setattr("jaxtraffic.city.build._MOST_MAP_NODES", 81 * city.grid.mask.size)
    monkeypatch.setattr("jaxtraffic.city.fitting._NODES_AT_ONCE", 1)
    fine = jaxtraffic.city_from_roads(city.network, 0.5)
    assert fine.free_flow.mean_trip_error < 0.1
    assert abs(fine.compare(wardrop.solve(fine.wardrop_problem(), tolerance=1e-4)).total_cost_error) < 0.05


def test_the_unit_of_the_coordinates_does_not_matter(city):
    in_metres = jaxtraffic.city_from_roads(uniform_trips(lattice(unit=1000.0), 5.0), 1.0)
    for name, values in city.fields.items():
        np.testing.assert_allclose(in_metres.fields[name], values, rtol=1e-3)


def test_greenshields_law_has_the_citys_capacity_and_its_trips_are_kept(city):
    np.testing.assert_allclose(60 * city.speed * city.jam_density / 4, city.fields["capacity"])
    assert 60 * city.demand().sum() == pytest.approx(81 * 80 * 5.0)
    assert 60 * city.demand(Disc(4, 4, 0.5)).sum() == pytest.approx(80 * 5.0)


def test_a_network_without_trips_gives_its_road_space():
    bare = jaxtraffic.city_from_roads(lattice(), 1.0)
    assert bare.fields["capacity"][5, 5] == pytest.approx(0.7 * 4 * 1000, rel=0.01)
    with pytest.raises(InputError, match="the roads have no trips"):
        bare.wardrop_problem()


def test_links_with_other_laws_get_the_capacity_at_which_they_have_the_citys_delay():
    network = lattice(alpha=np.where(np.arange(288) < 10, 0.15 / 16, 0.15))
    links = Links.of(uniform_trips(network, 1.0))
    np.testing.assert_allclose(links.capacity, np.where(np.arange(288) < 10, 2000, 1000), rtol=1e-6)


@pytest.mark.parametrize(
    ("roads", "spacing", "message"),
    [
        (lambda: uniform_trips(lattice(), 1.0), 100.0, "all trips start and end on one node"),
        (lambda: uniform_trips(lattice(), 1.0), 1e-5, "in the unit of the links' lengths"),
        (lambda: uniform_trips(lattice(), 1.0), -1.0, "Give a positive number"),
        (lambda: "one-pair", 1.0, "a scenario of wardrop"),
        (lambda: "elastic-city", 1.0, "fixed demand"),
        (lambda: 3, 1.0, "Give an `assignment.Problem`"),
    ],
)
def test_bad_roads_are_refused(roads, spacing, message):
    with pytest.raises(InputError, match=message):
        jaxtraffic.city_from_roads(roads(), spacing)


def test_a_scenario_changes_the_fields_by_name_and_its_demand_leaves_them(tmp_path):
    path = write_scenario(tmp_path, ROADS)
    base = jaxtraffic.load(path).problem
    changed = jaxtraffic.load(path, {"demand_scale": 2, "fields.pace": "3 * pace"}).problem
    np.testing.assert_allclose(changed.demand, 2 * base.demand)
    np.testing.assert_array_equal(changed.parameters["capacity"], base.parameters["capacity"])
    np.testing.assert_allclose(changed.parameters["pace"], 3 * base.parameters["pace"])


@pytest.mark.slow
def test_a_run_sets_the_city_beside_its_network(tmp_path):
    path = write_scenario(tmp_path, ROADS)
    assert command("run", path, "--out", tmp_path / "out").exit_code == 0
    found = summary(tmp_path / "out")
    assert found["total_cost"] / found["network_total_cost"] - 1 == pytest.approx(found["total_cost_error"])
    assert abs(found["total_cost_error"]) < 0.05
    assert (tmp_path / "out/network.png").exists()
    assert_foreseen(tmp_path / "out", path)


@pytest.mark.slow
def test_a_light_rush_hour_has_the_costs_of_the_network(city):
    centre = Disc(4, 4, 0.6)
    group = pdue.Group(centre, 0.1 * city.demand(centre), [[0, 1], [30, 1]])
    solution = pdue.solve(city.pdue_problem([group], horizon=90.0))
    assert solution.trips == pytest.approx(0.1 * 80 * 5.0 / 2, rel=1e-3)
    assert abs(city.compare(solution).total_cost_error) < 0.15


@pytest.mark.data
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "spacing"), [("tntp/Chicago-Sketch", 2.0), ("gmns/Anaheim", 1000.0)])
def test_public_networks_keep_their_total_cost_at_a_demand_that_was_not_fitted(public_data, name, spacing):
    city = jaxtraffic.city_from_roads(public_data / name, spacing)
    problem = city.wardrop_problem()
    solution = wardrop.solve(replace(problem, demand=1.4 * problem.demand), tolerance=1e-4)
    assert abs(city.compare(solution).total_cost_error) < 0.05
