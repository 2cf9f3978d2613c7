"""Closed links, where first-in, first-out blocking hides the way round from the gradient."""

from itertools import product

import numpy as np
import pytest

from jaxtraffic import ctm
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
    """Return the least cost with each trip's advised vehicles on one path, by trying all. The rest keep their shares."""
    listed = [ctm.Trip(**vars(trip) | {"paths": own}) for trip, own in zip(trips, paths, strict=True)]
    whole = ctm.Problem.build(problem.network, listed, baseline="equal", **options)
    unadvised = np.zeros(whole.shares.shape)
    for trip, own in enumerate(problem.paths):
        unadvised[:, trip, [paths[trip].index(path) for path in own]] = problem.shares[:, trip, : len(own)]
    advice = np.eye(unadvised.shape[2])[np.array(list(product(*(range(len(own)) for own in paths))))]
    controlled = np.asarray(problem.controlled_share)[:, None]
    shares = controlled * advice[:, None] + (1 - controlled) * unadvised
    return min(float(ctm.objective(whole, own)) for own in shares)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*still on the road")
@pytest.mark.parametrize("graph_seed", range(5))
def test_the_advice_is_never_worse_than_the_best_plain_rerouting(graph_seed):
    for seed in range(6):
        network, trips, paths, options = random_closures(graph_seed, seed)
        problem = ctm.Problem.build(network, trips, **options)
        solution = ctm.solve(problem, bound="free-flow")
        assert solution.converged
        assert float(solution.objective) <= best_plain_rerouting(problem, trips, paths, options) * (1 + 1e-9), seed
        assert float(ctm.objective(solution.problem, solution.shares)) == pytest.approx(float(solution.objective))
