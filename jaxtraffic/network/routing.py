"""The graph on which trips are routed, worked out on the host from a network and the zones that are in use.

A node that may not be passed is split into one that links leave and one that they enter. A zone of several nodes gains
a source and a sink, joined to them by *connectors* that cost nothing. The *arcs* are the links, in their own order, and
then the connectors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from jaxtraffic.network.roads import Network

# Dijkstra's tables are made for this many pairs of a destination and a node at a time.
_TABLE_ENTRIES = 2**22


class RoutingGraph(NamedTuple):
    """The arcs and nodes on which trips are routed. An arc that is not to be used loops at the dummy node.

    Attributes:
        tail: The node where each arc starts.
        head: The node where it ends.
        network_node: For each node, the network's node that it stands for.
        zone_source: The node where each zone's trips start.
        zone_sink: The node where they end.
    """

    tail: NDArray
    head: NDArray
    network_node: NDArray
    zone_source: NDArray
    zone_sink: NDArray

    @property
    def dummy(self) -> int:
        """The index of the last node, which nothing reaches."""
        return len(self.network_node) - 1

    def without(self, arcs: NDArray) -> "RoutingGraph":
        """Return the graph with the arcs of this mask made into loops at the dummy."""
        return self._replace(tail=np.where(arcs, self.dummy, self.tail), head=np.where(arcs, self.dummy, self.head))


def build_routing_graph(network: Network, zones: NDArray, closed: NDArray) -> RoutingGraph:
    """Return the graph for trips between the `zones` of these indices, without the links that are `closed`."""
    nodes = len(network.node_id)
    blocked = np.flatnonzero(~network.passable)
    entrance = np.arange(nodes)
    entrance[blocked] = nodes + np.arange(len(blocked))
    tail = [network.from_node]
    head = [entrance[network.to_node]]
    network_node = [*range(nodes), *blocked]
    zone_source, zone_sink = np.full((2, len(network.zone_id)), -1)

    members = np.flatnonzero(np.isin(network.node_zone, zones))
    zone_source[network.node_zone[members]] = members
    zone_sink[network.node_zone[members]] = entrance[members]
    for zone in np.flatnonzero(np.bincount(network.node_zone[members]) > 1):
        zone_nodes = members[network.node_zone[members] == zone]
        source, sink = zone_source[zone], zone_sink[zone] = len(network_node), len(network_node) + 1
        network_node += [zone_nodes[0], zone_nodes[0]]
        tail += [np.full(len(zone_nodes), source), entrance[zone_nodes]]
        head += [zone_nodes, np.full(len(zone_nodes), sink)]
    routing = RoutingGraph(
        np.concatenate(tail), np.concatenate(head), np.array([*network_node, 0]), zone_source, zone_sink
    )
    return routing.without(np.pad(closed, (0, len(routing.tail) - len(closed))))


def shortest_hops(routing: RoutingGraph, link_cost: NDArray, origin: NDArray, destination: NDArray) -> NDArray:
    """Return the number of arcs on a shortest path between each pair of nodes, or −1 if there is none."""
    cost = np.pad(link_cost.astype(float), (0, len(routing.tail) - len(link_cost)))
    cost = np.where((cost > 0) & (cost < np.inf), cost, 0)
    cost += 1e-9 * (cost.mean() or 1)  # SciPy takes a zero for no arc.
    order = np.argsort(cost)
    _, cheapest = np.unique(np.stack([routing.head, routing.tail])[:, order], axis=1, return_index=True)
    arcs = order[cheapest]  # SciPy would add up the costs of parallel arcs.
    backward = _matrix(routing.head[arcs], routing.tail[arcs], cost[arcs], routing)

    hops = np.full(len(origin), -1)
    targets, target = np.unique(destination, return_inverse=True)
    batch = max(1, _TABLE_ENTRIES // len(routing.network_node))
    for first in range(0, len(targets), batch):
        _, onward = csgraph.dijkstra(backward, indices=targets[first : first + batch], return_predecessors=True)
        pairs = np.flatnonzero((target >= first) & (target < first + batch))
        node = origin[pairs]
        steps = 0
        while len(pairs):
            hops[pairs[node == destination[pairs]]] = steps
            node = onward[target[pairs] - first, node]
            steps = steps + 1
            pairs = pairs[node >= 0]
            node = node[node >= 0]
    return hops


def prune(routing: RoutingGraph, origin: NDArray, destination: NDArray) -> RoutingGraph:
    """Return the graph without the arcs that lie on no path from an origin to a destination."""
    if len(np.unique(destination)) == 1:
        routing = routing.without(routing.tail == destination[0])
    matrix = _matrix(routing.tail, routing.head, np.ones(len(routing.tail)), routing)
    is_reached = np.isfinite(csgraph.dijkstra(matrix, indices=np.unique(origin), min_only=True))
    leads_on = np.isfinite(csgraph.dijkstra(matrix.T, indices=np.unique(destination), min_only=True))
    return routing.without(~(is_reached[routing.tail] & leads_on[routing.head]))


def find_cycle(routing: RoutingGraph, links: NDArray) -> list[int]:
    """Return the links of a cycle among those where `links` is true, in order. The list is empty if there is none."""
    arcs = np.flatnonzero(links & (routing.tail[: len(links)] != routing.dummy))
    tail = routing.tail[arcs]
    head = routing.head[arcs]
    matrix = _matrix(tail, head, np.ones(len(arcs)), routing)
    _, component = csgraph.connected_components(matrix, connection="strong")
    on_cycles = np.flatnonzero(component[tail] == component[head])
    if not len(on_cycles):
        return []
    cycle = [on_cycles[0]]
    _, onward = csgraph.breadth_first_order(matrix.T, tail[cycle[0]])
    while (node := head[cycle[-1]]) != tail[cycle[0]]:
        cycle.append(np.argmax((tail == node) & (head == onward[node])))
    return arcs[cycle].tolist()


def _matrix(row: NDArray, column: NDArray, values: NDArray, routing: RoutingGraph) -> sparse.csr_array:
    return sparse.csr_array((values, (row.astype(np.int32), column.astype(np.int32))), (routing.dummy + 1,) * 2)
