"""The links of a network as lines on a plane, and their spreading over a grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy import ndimage, sparse

from jaxtraffic.errors import InputError
from jaxtraffic.grid import Grid
from jaxtraffic.network import Network
from jaxtraffic.network.geometry import line_vertices
from jaxtraffic.network.roads import closed_links, notes_of, with_notes

# A line is spread from this many points for each cell's width.
_SAMPLES_PER_CELL = 4
# The roads are smoothed over this many cells.
BLUR = 1.0

Projection = Callable[[NDArray], NDArray]


class Streets(NamedTuple):
    """The straight segments of the links whose course is known.

    Attributes:
        link: The link that each belongs to.
        ends: The x and y of each one's two ends.
        links: The number of all links.
    """

    link: Int[np.ndarray, " segment"]
    ends: Float[np.ndarray, "segment 2 2"]
    links: int

    @classmethod
    def of(cls, network: Network, project: Projection) -> "Streets":
        """Return the segments of each link's geometry, or the one between its nodes if it has none."""
        link = np.arange(len(network.link_id))
        ends = network.coordinates[np.stack([network.from_node, network.to_node], axis=1)]
        if (geometry := notes_of(network).geometry) is not None:
            vertices = line_vertices(geometry.tolist())
            first = vertices.segments
            is_straight = ~np.isin(link, vertices.row[first])
            link = np.concatenate([link[is_straight], vertices.row[first]])
            ends = np.concatenate([ends[is_straight], vertices.xy[np.stack([first, first + 1], axis=1)]])
        is_known = np.isfinite(ends).all(axis=(1, 2))
        return cls(link[is_known], project(ends[is_known]), len(network.link_id))

    @property
    def offsets(self) -> Float[np.ndarray, "segment 2"]:
        """The vector along each segment."""
        return self.ends[:, 1] - self.ends[:, 0]

    def lengths(self) -> Float[np.ndarray, " link"]:
        """Return the length of each link on the plane, which is 0 if its course is not known."""
        return np.bincount(self.link, np.hypot(*self.offsets.T), self.links)

    def only(self, is_kept: NDArray) -> "Streets":
        """Return the segments of some of the links."""
        return Streets(self.link[is_kept[self.link]], self.ends[is_kept[self.link]], self.links)

    def per_area(self, grid: Grid, values: Float[np.ndarray, " link"], blur: float) -> Float[np.ndarray, "nx ny"]:
        """Return Σ value × length per area, smoothed by a Gaussian whose deviation is `blur` cells."""
        lengths = np.hypot(*self.offsets.T)
        counts = np.ceil(_SAMPLES_PER_CELL * lengths / grid.spacing).astype(int)
        segment = np.repeat(np.arange(len(counts)), counts)
        along = (np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment] + 0.5) / counts[segment]
        points = self.ends[segment, 0] + along[:, None] * self.offsets[segment]
        total = np.zeros(grid.shape)
        np.add.at(total, tuple(nearest_node(grid, points).T), (values[self.link] * lengths)[segment] / counts[segment])
        return ndimage.gaussian_filter(total, blur) / grid.spacing**2


def connected_nodes(network: Network) -> Int[np.ndarray, " node"]:
    """Return the nodes that have coordinates, of the largest part of the network in which each can reach all others."""
    is_open = ~closed_links(network) & network.passable[network.from_node] & network.passable[network.to_node]
    count = len(network.node_id)
    graph = sparse.csr_array(
        (np.ones(is_open.sum()), (network.from_node[is_open], network.to_node[is_open])), (count,) * 2
    )
    _, part = sparse.csgraph.connected_components(graph, connection="strong")
    nodes = np.flatnonzero((part == np.bincount(part).argmax()) & np.isfinite(network.coordinates).all(axis=1))
    if len(nodes) < 2:
        raise InputError(
            "no two nodes that have coordinates can each be reached from the other. Give the nodes x and y, and check "
            "the links' directions."
        )
    return nodes


def with_zones(network: Network, node_zone: Int[np.ndarray, " node"]) -> Network:
    """Return the network with other zones, whose ids are their indices. A node of no zone has −1."""
    zoned = replace(network, zone_id=np.arange(node_zone.max() + 1), node_zone=node_zone)
    return with_notes(zoned, zones=None, ends_are_centroids=False)


def nearest_node(grid: Grid, points: Float[np.ndarray, "point 2"]) -> Int[np.ndarray, "point 2"]:
    """Return the indices of the node that is nearest to each point on the grid, whether it is open or not."""
    return np.rint((points - grid.corner) / grid.spacing).astype(int)
