"""A few short and distinct paths between two nodes: the best ones by way of each link (Abraham et al. 2013)."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from jaxtraffic.network.roads import Network

# An alternative costs at most this many times as much as the shortest path.
_STRETCH = 3.0
# It shares at most this part of its cost with any other.
_OVERLAP = 0.8
# The search for one pair of nodes gives up after trying this many links to go by.
_MAX_CANDIDATES = 200


class Alternatives:
    """Finds paths in a network in which each link has a positive `cost`. It caches the shortest-path trees."""

    def __init__(self, network: Network, cost: NDArray) -> None:
        self._network = network
        self._cost = cost.astype(float)
        self._tree = lru_cache(maxsize=2**24 // len(network.node_id))(self._grow_tree)

    def connects(self, origin: int, destination: int) -> bool:
        """Return whether there is a path between the nodes of these indices."""
        return bool(self._tree(origin, True)[0][destination] < np.inf)

    def between(self, origin: int, destination: int, count: int) -> list[tuple[int, ...]]:
        """Return up to `count` paths without loops, as indices of links, the shortest first."""
        start = self._network.from_node
        end = self._network.to_node
        passable = self._network.passable
        before, inward = self._tree(origin, True)
        after, onward = self._tree(destination, False)
        is_usable = (passable[start] | (start == origin)) & (passable[end] | (end == destination))
        through = np.where(is_usable, before[start] + self._cost + after[end], np.inf)
        is_untried = through <= _STRETCH * through.min() if np.isfinite(through.min()) else np.zeros(len(start), bool)

        paths: list[tuple[int, ...]] = []
        for _ in range(_MAX_CANDIDATES):
            if len(paths) == count or not is_untried.any():
                break
            path = [via := int(np.where(is_untried, through, np.inf).argmin())]
            while start[path[0]] != origin:
                path.insert(0, int(inward[start[path[0]]]))
            while end[path[-1]] != destination:
                path.append(int(onward[end[path[-1]]]))
            is_untried[path] &= through[path] < through[via]
            most_shared = max((self._cost[np.intersect1d(path, other)].sum() for other in paths), default=0)
            if len({origin, *end[path]}) > len(path) and most_shared <= _OVERLAP * through[via]:
                paths.append(tuple(path))
        return paths

    def _grow_tree(self, root: int, is_outward: bool) -> tuple[NDArray, NDArray]:
        """Return the cost between the root and each node, and the link that joins the node to the tree."""
        network = self._network
        near, far = (network.from_node, network.to_node)[:: 1 if is_outward else -1]
        nodes = len(network.node_id)
        links = np.flatnonzero(network.passable[near] | (near == root))
        links = links[np.argsort(self._cost[links], kind="stable")]
        _, cheapest = np.unique(near[links] * nodes + far[links], return_index=True)  # Of parallel links, one is kept.
        links = links[cheapest]
        ends = (near[links].astype(np.int32), far[links].astype(np.int32))
        cost, parent = csgraph.dijkstra(
            sparse.csr_array((self._cost[links], ends), (nodes, nodes)), indices=root, return_predecessors=True
        )
        joining = np.full(nodes, -1)
        links = links[parent[far[links]] == near[links]]
        joining[far[links]] = links
        return cost, joining
