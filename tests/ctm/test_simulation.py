from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import ctm
from jaxtraffic.core.fields import layout_of
from jaxtraffic.network import Network
from tests.ctm import plain
from tests.ctm.towns import STEP, example, random_problem, random_shares


@pytest.mark.parametrize(("seed", "buffers"), [(1, 1), (2, 4)])
def test_random_networks_obey_the_model_and_equal_the_plain_twin(seed, buffers):
    problem = jax.device_get(random_problem(seed, buffers))
    closed = problem.capacity.copy()
    closed[5:20, 3] = 0
    slower = replace(problem, speed=problem.speed * np.linspace(0.8, 1, len(problem.speed)))
    for case in problem, slower, replace(problem, capacity=closed):
        shares = random_shares(case)
        traffic, twin = jax.device_get(ctm.simulate(case, shares)), plain.simulate(case, shares)
        for name in "vehicles", "outflow", "queue":
            np.testing.assert_allclose(getattr(traffic, name)[:-1], getattr(twin, name), atol=1e-9)

        link, density = case.cell_link, traffic.vehicles / case.cell_length[None]
        assert density.min() >= 0
        assert 0.6 < (density / case.jam_density[None, link]).max() <= 1 + 1e-12
        assert np.all(
            traffic.outflow[:-1] <= np.minimum(case.capacity[:, link], case.speed[None, link] * density[:-1]) + 1e-11
        )
        inflow = np.diff(traffic.vehicles, axis=0) / STEP + traffic.outflow[:-1]
        room = case.wave_speed[None, link] * (case.jam_density[None, link] - density[:-1])
        assert np.all(inflow <= np.minimum(case.capacity[:, link], room) + 1e-10)
        entered = traffic.vehicles[0].sum() + STEP * (case.demand.sum() + case.background.sum())
        assert float(traffic.vehicles[-1].sum() + traffic.queue[-1].sum()) == pytest.approx(
            float(entered) - twin.left.sum()
        )
    assert buffers == 1 or np.max(traffic.queue / np.asarray(layout_of(problem).cells.buffer_size)) > buffers


@pytest.mark.parametrize(
    ("name", "vehicles", "cost"),
    [
        ("ten-cell", [[6, 0, 2], [8, 0, 8], [4, 0, 4]], 178),
        ("ten-cell-incident", [[6, 0, 2], [8, 0, 8], [4, 0, 4]], 244),
        ("ten-cell-incident", [[3, 0, 9], [5, 0, 7], [5, 0, 7]], 211),
        ("ten-cell-incident", [[0, 1, 3], [1, 0, 3], [1, 0, 3]], 207),
        ("ten-cell-incident", [[0, 2, 6], [0, 8, 8], [3, 1, 4]], 204),
    ],
)
def test_the_papers_costs(name, vehicles, cost):
    shares = np.array(vehicles) / np.sum(vehicles, axis=1, keepdims=True)
    assert float(ctm.objective(example(name), shares[:, None])) == pytest.approx(cost, rel=1e-13)


def test_a_chain_of_buffers_lets_vehicles_out_in_their_order():
    links = {"from_node_id": [0, 0], "to_node_id": [1, 2], "length": 1.0, "speed": 1.0, "capacity": 2.0}
    trips = [ctm.Trip(0, 1, [6, 0], paths=[[1]], shares=[1]), ctm.Trip(0, 2, [0, 4], paths=[[2]], shares=[1])]

    def arrivals(buffers):
        options = {"origins": [ctm.Origin(0, capacity=2)], "fifo_buffers": buffers}
        return (
            ctm.simulate(ctm.Problem.build(Network.build(links), trips, time_step=1, horizon=6, **options))
            .outflow[1:6]
            .T
        )

    np.testing.assert_allclose(arrivals(4), [[2, 2, 2, 0, 0], [0, 0, 0, 2, 2]], atol=1e-14)
    np.testing.assert_allclose(arrivals(1), [[2, 1, 1, 1, 1], [0, 1, 1, 1, 1]], atol=1e-14)


def test_paths_that_end_alike_share_their_slots():
    assert layout_of(example("ten-cell")).cells.topology.suffixes == 11  # of the 15 links of the three paths


def test_float32():
    problem = random_problem(1, 1)
    single = ctm.objective(jax.tree.map(lambda leaf: leaf.astype(np.float32), problem))
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(float(ctm.objective(problem)), rel=1e-5)


def test_under_jit_an_invalid_problem_costs_nan():
    assert np.isnan(jax.jit(ctm.objective)(replace(example("ten-cell-incident"), speed=1.5)))
