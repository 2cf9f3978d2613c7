"""Paths between two nodes: short and distinct ones, the ways round given links, and all in the order of their cost."""

import heapq
from collections import deque
from collections.abc import Iterator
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
# Ways round this many combinations of obstructed links are sought, besides those round each one and round all.
_MAX_COMBINATIONS = 12
# The listing of paths gives up after extending this many partial ones, most of which may be dead ends.
_MAX_EXTENSIONS = 20_000

Path = tuple[int, ...]


def ends_of(network: Network, path: Path) -> tuple[int, int]:
    """Return the indices of the nodes at which a path starts and ends."""
    return int(network.from_node[path[0]]), int(network.to_node[path[-1]])


class Alternatives:
    """Finds paths in a network in which each link has a positive `cost`. It caches the shortest-path trees."""

    def __init__(self, network: Network, cost: NDArray) -> None:
        self._network = network
        self._cost = cost.astype(float)
        self._tree = lru_cache(maxsize=2**24 // len(network.node_id))(self._grow_tree)

    def connects(self, origin: int, destination: int) -> bool:
        """Return whether there is a path between the nodes of these indices."""
        return bool(self._tree(origin, True)[0][destination] < np.inf)

    def between(self, origin: int, destination: int, count: int) -> list[Path]:
        """Return up to `count` short and distinct paths without loops, as indices of links, the shortest first.

        They are the best ones by way of each link (Abraham et al. 2013).
        """
        start = self._network.from_node
        end = self._network.to_node
        passable = self._network.passable
        before, inward = self._tree(origin, True)
        after, onward = self._tree(destination, False)
        is_usable = (passable[start] | (start == origin)) & (passable[end] | (end == destination))
        through = np.where(is_usable, before[start] + self._cost + after[end], np.inf)
        is_untried = through <= _STRETCH * through.min() if np.isfinite(through.min()) else np.zeros(len(start), bool)

        paths: list[Path] = []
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

    def shortest(self, origin: int, destination: int, avoided: frozenset[int] = frozenset()) -> Path:
        """Return the shortest path that takes none of the `avoided` links. It is empty if there is none."""
        cost, inward = self._tree(origin, True, avoided)
        path: list[int] = []
        while destination != origin and cost[destination] < np.inf:
            path.append(int(inward[destination]))
            destination = self._network.from_node[path[-1]]
        return tuple(reversed(path))

    def ways_round(self, path: Path, obstructed: frozenset[int]) -> list[Path]:
        """Return the shortest paths round each obstructed link of a path, round combinations of them, and round all.

        A combination is tried if the way round some of its links meets the last one. No way is too long.
        """
        origin, destination = ends_of(self._network, path)
        pending = deque(frozenset([link]) for link in path if link in obstructed)
        seen = set(pending)
        ways = []
        for _ in range(len(pending) + _MAX_COMBINATIONS):
            if not pending:
                break
            avoided = pending.popleft()
            ways.append(self.shortest(origin, destination, avoided))
            combinations = [avoided | {link} for link in ways[-1] if link in obstructed]
            pending.extend(links for links in combinations if links not in seen)
            seen.update(combinations)
        if pending:
            ways.append(self.shortest(origin, destination, obstructed))
        return [way for way in dict.fromkeys(ways) if way]

    def in_order(self, origin: int, destination: int) -> Iterator[Path]:
        """Yield the paths without loops in the order of their cost, by a best-first search."""
        network = self._network
        remaining = self._tree(destination, False)[0]
        is_usable = network.passable[network.to_node] | (network.to_node == destination)
        is_usable &= remaining[network.to_node] < np.inf
        onward = lru_cache(None)(lambda node: np.flatnonzero(is_usable & (network.from_node == node)).tolist())
        # Among partial paths that promise the same cost, the one that has come furthest is extended first.
        heap: list[tuple[float, float, Path, tuple[int, ...]]] = [(0.0, 0.0, (), (origin,))]
        for _ in range(_MAX_EXTENSIONS):
            if not heap:
                return
            _, negative_cost, path, nodes = heapq.heappop(heap)
            if nodes[-1] == destination:
                yield path
                continue
            for link in onward(nodes[-1]):
                if (node := int(network.to_node[link])) not in nodes:
                    cost = self._cost[link] - negative_cost
                    heapq.heappush(heap, (cost + remaining[node], -cost, (*path, link), (*nodes, node)))

    def _grow_tree(self, root: int, is_outward: bool, avoided: frozenset[int] = frozenset()) -> tuple[NDArray, NDArray]:
        """Return the cost between the root and each node, and the link that joins the node to the tree."""
        network = self._network
        near, far = (network.from_node, network.to_node)[:: 1 if is_outward else -1]
        nodes = len(network.node_id)
        is_usable = network.passable[near] | (near == root)
        is_usable[list(avoided)] = False
        links = np.flatnonzero(is_usable)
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
