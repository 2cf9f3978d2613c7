from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputWarning, ctm
from jaxtraffic.core.fields import check_fields
from jaxtraffic.ctm.baseline import baseline_gap, baseline_of, travel_times
from jaxtraffic.ctm.discretisation import discretise
from jaxtraffic.network import Network
from tests.ctm.towns import random_problem, random_shares


def roads(*rows):
    names = "link_id", "from_node_id", "to_node_id", "length", "capacity"
    return Network.build(dict(zip(names, zip(*rows, strict=True), strict=True)) | {"speed": 1})


def bottleneck(*trips, horizon=50, **options):
    """A short way that passes 10 vehicles in a step, and one that takes 4 steps longer."""
    network = roads(("approach", "A", "N", 4, 30), ("neck", "N", "B", 1, 10), ("detour", "A", "B", 9, 30))
    return ctm.Problem.build(
        network, trips or [ctm.Trip("A", "B", [20], period=20)], time_step=1, horizon=horizon, **options
    )


def test_drivers_fill_the_short_way_until_its_queue_costs_the_detour_and_know_of_no_incident():
    problem = bottleneck(baseline="equal")
    assert (baseline_of(problem), float(ctm.objective(problem))) == ("equal", 3200)
    assert (ctm.with_baseline(problem, "shortest").shares == np.array([[[1, 0]]])).all()
    selfish = bottleneck()
    np.testing.assert_array_equal(selfish.shares, ctm.with_baseline(problem, "equilibrium").shares)
    assert baseline_gap(selfish) <= 1e-3 < 0.1 < baseline_gap(problem)
    # As a fluid, the first 80 vehicles take 8 steps on average, and the other 320 take 10.
    assert float(ctm.objective(selfish)) == pytest.approx(80 * 8 + 320 * 10, rel=0.025)
    surprised = bottleneck(incidents=[ctm.Incident("neck", 5, 15, 2)])
    np.testing.assert_array_equal(surprised.shares, selfish.shares)


def test_a_trip_keeps_its_own_shares_unless_all_have_some():
    paths = [["approach", "neck"], ["detour"]]
    fixed = ctm.Trip("A", "B", [5], period=20, paths=paths, shares=[0.25, 0.75])
    both = ctm.with_baseline(bottleneck(fixed, replace(fixed, shares=None), baseline="equal"), "shortest")
    assert both.shares[0].tolist() == [[0.25, 0.75], [1, 0]]
    assert baseline_of(bottleneck(fixed, fixed)) == baseline_of(replace(both, shares=both.shares[..., ::-1])) == "given"
    assert ctm.with_baseline(bottleneck(fixed, fixed), "shortest").shares[0].tolist() == [[1, 0], [1, 0]]


@pytest.mark.slow
def test_the_travellers_times_add_up_to_the_total_behind_a_chain_of_buffers():
    problem = random_problem(2, 4)
    problem = replace(problem, shares=random_shares(problem), background=0.0, initial_density=0.0)
    shares = jnp.swapaxes(problem.shares, 1, 2)
    times = travel_times(discretise(check_fields(problem)), shares, np.ones(5, bool))
    total = problem.time_step**2 * (times.steps * shares * problem.demand[:, None]).sum()
    assert float(total) == pytest.approx(float(ctm.objective(problem)), rel=1e-12)


def test_a_gridlock_is_named_and_no_longer_horizon_is_advised():
    ring = roads(("ab", "A", "B", 2, 30), ("bc", "B", "C", 2, 30), ("ca", "C", "A", 2, 30), ("spur", "D", "A", 2, 30))
    trips = [ctm.Trip(a, b, [20], period=60) for a, b in ("AC", "BA", "CB", "DB")]
    origins = [ctm.Origin(node, priority=90) for node in "ABC"]
    problem = ctm.Problem.build(ring, trips, time_step=1, horizon=200, origins=origins)
    with pytest.warns(InputWarning, match="gridlock: the 3 links ab, bc, ca are full") as caught:
        solution = ctm.solve(problem, method="simulate")
    assert "Lengthen" not in str(caught[0].message)
    assert jaxtraffic.to_dataset(solution).attrs["gridlock_links"] == '["ab", "bc", "ca"]'


@pytest.mark.parametrize(("capacity", "words"), [(0, "the link neck, which is still closed"), (1, "Lengthen the hor")])
def test_other_causes_of_remaining_vehicles(capacity, words):
    with pytest.warns(InputWarning, match=words):
        ctm.solve(
            bottleneck(incidents=[ctm.Incident("neck", 5, np.inf, capacity)]), method="simulate", bound="free-flow"
        )


@pytest.mark.data
def test_the_gap_on_sioux_falls(public_data):
    keys = {"model": "ctm", "time_step": 1, "horizon": 200, "demand_duration": 60, "demand_scale": 0.4}
    keys |= {"units.time": "min"}
    assert 0 < baseline_gap(jaxtraffic.load(public_data / "tntp/SiouxFalls", keys).problem) <= 0.01
