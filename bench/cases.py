"""Problems that several benchmarks use."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import jaxtraffic
from jaxtraffic import ctm, eikonal, wardrop
from jaxtraffic.network import Network

CHICAGO = {"toll_factor": 0.02, "distance_factor": 0.04}
CHICAGO_LOGIT = CHICAGO | {"through_zones": False, "choice.beta": 2.0}
# Sioux Falls is in minutes. Its demand is this share of the hourly table, and lasts for 100 of the 240 steps.
STEP, HORIZON, LOADING, SCALE = 0.6, 144.0, 60.0, 0.3
PATHS = 3


def river_with_a_bridge(nodes: int, origins: int) -> tuple[np.ndarray, np.ndarray]:
    """A smooth metric on the unit square, and the nodes of sources on one bank."""
    x, y = np.meshgrid(*[np.linspace(0, 1, nodes)] * 2, indexing="ij")
    is_river = (abs(y - 0.5) < 0.05) & (abs(x - 0.5) > 0.1)
    sources = [(nodes // 5 + number * nodes // 25, nodes // 5) for number in range(origins)]
    return np.where(is_river, np.inf, 1 + 0.5 * np.sin(6 * x) * np.cos(5 * y)), np.array(sources, np.int32)


def maps_across_a_river(metric: jax.Array, sources: jax.Array, **hardware: Any) -> jax.Array:
    """The mean distance from the sources to two places on the other bank."""
    nodes = len(metric)
    maps = eikonal.distance(metric, sources, 1 / (nodes - 1), **hardware)
    return maps[:, [nodes // 5, 4 * nodes // 5], 4 * nodes // 5].mean()


def chicago_continuum(folder: Path) -> wardrop.Problem:
    grid = {"size": [162, 209], "spacing": 1, "mask": str(folder / "mask.png")}
    changes = {"grid": grid, "trips": str(folder / "demand.csv"), "cost": "1 + 0.02 * sqrt(intensity)"}
    return jaxtraffic.load("one-pair", changes).problem


def sioux_falls(folder: Path) -> ctm.Problem:
    """Three shortest paths a pair, waves at a third of the speed, and buffers as wide as their widest link."""
    static = jaxtraffic.load(folder).problem
    roads, start, end = static.network, static.network.from_node, static.network.to_node
    cells, capacity = np.round(roads.columns["free_flow_time"] / STEP), roads.columns["capacity"] / 60
    links = {"from_node_id": start, "to_node_id": end, "length": STEP * cells, "capacity": capacity}
    network = Network.build(links | {"speed": 1.0, "wave_speed": 1 / 3})
    matrix = sparse.csr_array((cells, (start.astype(np.int32), end.astype(np.int32))))
    link_id = {pair: number for number, pair in enumerate(zip(start, end, strict=True), start=1)}

    def shortest_paths(origin: int, destination: int) -> list[list[int]]:
        found = []
        for length, before in zip(
            *csgraph.yen(matrix, origin, destination, 4 * PATHS, return_predecessors=True), strict=True
        ):
            nodes = [destination]
            while nodes[0] != origin:
                nodes.insert(0, before[nodes[0]])
            found.append((length, nodes))
        return [[link_id[pair] for pair in pairwise(nodes)] for _, nodes in sorted(found)[:PATHS]]

    pairs = zip(
        roads.node_index(static.origins), roads.node_index(static.destinations), static.demand.tolist(), strict=True
    )
    trips = [ctm.Trip(a, b, SCALE * volume / 60, period=LOADING, paths=shortest_paths(a, b)) for a, b, volume in pairs]
    origins = [ctm.Origin(node, capacity=capacity[start == node].max()) for node in np.unique(start)]
    return ctm.Problem.build(network, trips, time_step=STEP, horizon=HORIZON, origins=origins, baseline="equal")
