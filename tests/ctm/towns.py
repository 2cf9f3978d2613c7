"""Seeded random networks with every feature, busy enough to jam."""

import warnings
from functools import cache

import numpy as np

import jaxtraffic
from jaxtraffic import ctm
from jaxtraffic.network import Network

STEP, STEPS = 0.5, 40


@cache
def random_problem(seed, fifo_buffers):
    random, nodes = np.random.default_rng(seed), 6
    pairs = [(node, (node + 1) % nodes) for node in range(nodes)]
    pairs += [tuple(random.choice(nodes, 2, replace=False)) for _ in range(9)]
    start, end = np.transpose(pairs)
    speed, capacity = random.uniform(1, 2, len(pairs)), random.uniform(4, 12, len(pairs))
    links = {
        "from_node_id": start,
        "to_node_id": end,
        "length": STEP * speed * random.integers(1, 4, len(pairs)),
        "speed": speed,
        "wave_speed": speed * random.uniform(0.3, 0.9, len(pairs)),
        "capacity": capacity,
        "jam_density": capacity / speed * random.uniform(1.8, 3, len(pairs)),
        "priority": random.uniform(0.5, 2, len(pairs)),
        "initial_density": random.uniform(0.1, 3, len(pairs)),
    }

    def split(node, **approach):
        onward = 1 + np.flatnonzero(start == node)
        *shares, leaving = random.dirichlet(np.ones(len(onward) + 1), 3).T
        return ctm.Split(**approach, to=dict(zip(onward, shares, strict=True)), exit=leaving, period=4.0)

    ends = [(0, 3), (0, 4), (2, 1), (4, 3), (5, 2)]
    with warnings.catch_warnings():  # random diagrams need not reach their capacity
        warnings.filterwarnings("ignore", ".* can carry only")
        return ctm.Problem.build(
            Network.build(links),
            [ctm.Trip(a, b, random.uniform(3, 11, 4), period=1.75, controlled_share=0.7) for a, b in ends],
            time_step=STEP,
            horizon=STEP * STEPS,
            incidents=[ctm.Incident(2, 3.0, 7.0, 1.3), ctm.Incident(8, 1.0, 5.0, 2.1)],
            background=[ctm.Background(node, random.uniform(1, 6, 2), period=4.0) for node in (0, 1)],
            splits=[split(node, link=link) for link, node in enumerate(end, start=1)]
            + [split(n, origin=n) for n in (0, 1)],
            origins=[ctm.Origin(2, capacity=5.3, priority=0.7), ctm.Origin(0, priority=1.1)],
            baseline="equal",
            add_paths=False,
            fifo_buffers=fifo_buffers,
        )


def random_shares(problem, seed=0):
    weights = np.random.default_rng(seed).uniform(0.2, 1, problem.shares.shape) * (np.asarray(problem.shares) > 0)
    return weights / weights.sum(axis=2, keepdims=True)


@cache
def example(name):
    return jaxtraffic.load(name).problem
