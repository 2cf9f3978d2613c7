"""Closed links, where first-in, first-out blocking hides the way round from the gradient."""

from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import Status, ctm
from jaxtraffic.ctm.preprocessing import routes
from jaxtraffic.io.checkpoints.checkpointer import CheckpointsToTheEnd
from jaxtraffic.network import Network


def simple_paths(ends, node, destination, visited=()):
    if node == destination:
        return [[]]
    onward = [(link, b) for link, (a, b) in enumerate(ends, start=1) if a == node and b not in visited]
    return [[link, *rest] for link, b in onward for rest in simple_paths(ends, b, destination, (*visited, node))]


def random_closures(graph_seed, seed):
    """Return a network, one to three trips, all their paths, and closures on the links that they would take.

    Networks of the same graph differ in their capacities, demand and closures, and share the solver's kernels.
    """
    random = np.random.default_rng(graph_seed)
    nodes = random.integers(4, 8)
    ends = [(node, node + 1) for node in range(nodes - 1)]
    ends += [tuple(sorted(random.choice(nodes, 2, replace=False))) for _ in range(nodes)]
    ends += [tuple(random.choice(nodes, 2, replace=False)) for _ in range(2)]
    length = np.array([random.integers(1, 4) * abs(b - a) + random.choice([0, 0, 0, 8]) for a, b in ends])
    pairs = [(random.integers(2), nodes - 1 - random.integers(2)) for _ in range(1 + graph_seed % 3)]
    paths = [sorted(simple_paths(ends, *pair), key=lambda path: length[np.array(path) - 1].sum()) for pair in pairs]

    random = np.random.default_rng([graph_seed, seed])
    links = {"length": length, "speed": 1, "capacity": random.choice([8, 15, 30], len(ends))}
    network = Network.build(links | dict(zip(["from_node_id", "to_node_id"], np.transpose(ends), strict=True)))
    trips = [
        ctm.Trip(*pair, [random.uniform(2, 10)], period=12, controlled_share=random.choice([1, 1, 0.6]))
        for pair in pairs
    ]
    usual = [link for own in paths for path in own[:2] for link in path]
    incidents = [
        ctm.Incident(link, start := random.integers(6), start + random.uniform(8, 40), random.choice([0, 0, 0.05, 1]))
        for link in random.choice(usual, random.integers(1, 4))
    ]
    return network, trips, paths, {"time_step": 1, "horizon": 110, "incidents": incidents}


def best_plain_rerouting(problem, trips, paths, options):
    """Return the least cost with each trip's advised vehicles on one path, by trying all combinations."""
    listed = [ctm.Trip(**vars(trip) | {"paths": own}) for trip, own in zip(trips, paths, strict=True)]
    whole = ctm.Problem.build(problem.network, listed, baseline="equal", **options)
    unadvised = np.zeros(whole.shares.shape)
    for trip, own in enumerate(problem.paths):
        unadvised[:, trip, [paths[trip].index(path) for path in own]] = problem.shares[:, trip, : len(own)]
    advice = np.eye(unadvised.shape[2])[np.array(list(product(*(range(len(own)) for own in paths))))]
    controlled = np.asarray(problem.controlled_share)[:, None]
    shares = controlled * advice[:, None] + (1 - controlled) * unadvised
    return float(jax.vmap(ctm.objective, (None, 0))(whole, shares).min())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*still on the road")
def test_the_advice_is_never_worse_than_the_best_plain_rerouting():
    """This graph has three trips. `closed_road` has one."""
    for seed in range(6):
        network, trips, paths, options = random_closures(5, seed)
        problem = ctm.Problem.build(network, trips, **options)
        solution = ctm.solve(problem, bound="free-flow")
        assert solution.converged
        assert float(solution.objective) <= best_plain_rerouting(problem, trips, paths, options) * (1 + 1e-9), seed
        assert float(ctm.objective(solution.problem, solution.shares)) == pytest.approx(float(solution.objective))


def parallel_roads(*lengths, capacity=60):
    """A link that all share, and then one of each length."""
    links = {"from_node_id": [0] + [1] * len(lengths), "to_node_id": [1] + [2] * len(lengths), "length": [2, *lengths]}
    return Network.build(links | {"speed": 1, "capacity": [60] + [capacity] * len(lengths)})


def closed_road(capacity=0, end=40, **options):
    """For 30 steps, 20 vehicles set out. They take 6 steps by link 2, or 15 by link 3."""
    options = {"time_step": 1, "horizon": 70, "incidents": [ctm.Incident(2, 0, end, capacity)]} | options
    return ctm.Problem.build(parallel_roads(3, 12), [ctm.Trip(0, 2, [20], period=30)], **options)


@pytest.mark.parametrize("capacity", [0, 1e-6, 0.1])
def test_all_are_sent_round_a_closure_however_long_the_way(capacity):
    solution = ctm.solve(closed_road(capacity), bound="free-flow")
    assert solution.converged
    assert solution.objective <= 600 * 15 * (1 + 1e-12)
    summary = jaxtraffic.to_dataset(solution).attrs
    assert (summary["baseline"], summary["normal_objective"]) == ("equilibrium", 600 * 6)
    assert summary["incident_cost"] == summary["initial_objective"] - 600 * 6 > summary["saving"] > 0


def test_they_go_back_to_the_road_when_it_opens():
    """Of those who set out in the first 18 steps, each takes the detour or waits. The rest need not."""
    assert ctm.solve(closed_road(end=20), bound="free-flow").objective <= 360 * 15 + 240 * 6


@pytest.mark.slow
def test_also_under_jit_and_vmap_where_each_case_has_its_own_status():
    problem = jax.device_get(closed_road())
    capacities = np.stack([problem.capacity, *np.full((2, *problem.capacity.shape), 60)])
    solve = jax.jit(jax.vmap(lambda capacity, speed: ctm.solve(replace(problem, capacity=capacity, speed=speed))))
    solutions = jax.device_get(solve(capacities, np.array([1, 1, 1.5])))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID]
    np.testing.assert_allclose(solutions.objective, [600 * 15, 600 * 6, np.nan])


def test_the_ways_round_each_incident_and_round_their_combinations():
    links = {"from_node_id": [0, 0, 0, 1, 1], "to_node_id": [1, 1, 1, 2, 2], "length": [1, 20, 50, 1, 30]}
    network = Network.build(links | {"speed": 1, "capacity": 10})
    options = {"time_step": 1, "horizon": 5, "incidents": [ctm.Incident(link, 0, 3, 0) for link in (1, 2, 4)]}

    def paths(**more):
        return ctm.Problem.build(network, [ctm.Trip(0, 2, [1])], baseline="shortest", **options, **more).paths[0]

    assert sorted(paths()) == [[1, 4], [1, 5], [2, 4], [2, 5], [3, 4], [3, 5]]
    assert paths(add_paths=False) == [[1, 4]]


def narrow_roads(**options):
    """Each road takes a third of the 30 vehicles that set out in a step. The last is of no use."""
    network = parallel_roads(2, 2, 2, 30, capacity=10)
    options = {"time_step": 1, "horizon": 60, "baseline": "shortest", "path_count": 1} | options
    return ctm.Problem.build(network, [ctm.Trip(0, 2, [30], period=10)], **options)


@pytest.mark.slow
@pytest.mark.parametrize("spare", [160, 0], ids=["of a small problem", "of a large one"])
def test_new_paths_are_added_while_they_lower_the_cost(spare, monkeypatch, tmp_path):
    monkeypatch.setattr(routes, "_MAX_SPARE", spare)
    problem = narrow_roads()
    solution = ctm.solve(problem, bound="free-flow", checkpoints=CheckpointsToTheEnd(tmp_path / "state.npz"))
    assert solution.problem.paths == [[[1, 2], [1, 3], [1, 4]]]
    assert float(solution.objective) == pytest.approx(300 * 5, rel=5e-3)
    assert float(ctm.objective(solution.problem, solution.shares)) == pytest.approx(float(solution.objective))

    steps = []
    checkpoints = jaxtraffic.Checkpoints(tmp_path / "state.npz", resume=True)
    resumed = ctm.solve(problem, bound="free-flow", checkpoints=checkpoints, progress=steps.append)
    assert not steps
    np.testing.assert_array_equal(resumed.advice, solution.advice)


@pytest.mark.slow
def test_a_solution_with_new_paths_has_a_gradient_and_serves_as_a_start():
    problem = narrow_roads()

    def cost(scale):
        solution = ctm.solve(replace(problem, demand=scale * problem.demand))
        return solution.objective, solution

    gradient, solution = jax.grad(cost, has_aux=True)(0.7)
    assert float(gradient) == pytest.approx(300 * 5, rel=0.03)
    again = ctm.solve(replace(problem, demand=0.7 * problem.demand), start=solution, bound="free-flow")
    assert again.history["objective"][0] == pytest.approx(float(solution.objective))


@pytest.mark.slow
def test_the_equilibrium_takes_new_paths_too():
    links = {"from_node_id": [0, 0, 1, 2], "to_node_id": [1, 2, 3, 3], "length": [4, 5, 1, 1]}
    network = Network.build(links | {"speed": 1, "capacity": [40, 40, 10, 40]})
    problem = ctm.Problem.build(network, [ctm.Trip(0, 3, [20], period=20)], time_step=1, horizon=60, path_count=1)
    assert problem.paths == [[[1, 3], [2, 4]]]
    assert float(ctm.objective(problem)) == pytest.approx(400 * 7, rel=0.02)
