"""The few points that stand for a district at which distance maps must start. This runs on the host.

A district that is n nodes wide gets a number of points in proportion to n, with equal volumes. The error of its trips'
mean distance is then of the grid's own order, and the traffic next to a point stays bounded as the grid is refined. So
the objective converges at the first order under any law.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxtraffic.wardrop.places import Place

# A district has one point for this many nodes of its width. The traffic that leaves a point by its four edges is then
# about as intense as that which leaves the district by one side.
_NODES_PER_POINT = 3
# Where a wall divides the nodes of one point, the other side gets a point of its own if it has this share of them.
_LEAST_SIDE = 0.1


def point_count(place: Place, wanted: int | None) -> int:
    """Return the number of points that stand for a place, which is the `wanted` one if that is given."""
    if place.is_chosen:
        return 1
    width = np.sum(place.shares**2) ** -0.5  # For equal shares this is the root of the number of nodes.
    return min(wanted or max(1, round(width / _NODES_PER_POINT)), len(place.nodes))


def quadrature(
    place: Place, count: int, mask: Bool[np.ndarray, "nx ny"]
) -> tuple[Int[np.ndarray, "point 2"], Float[np.ndarray, " point"]]:
    """Return about that many nodes of a place, and the share of its travellers that each stands for."""
    parts = [side for part in _bisect(place.nodes, place.shares, count) for side in _sides(*part, mask)]
    return np.array([middle_node(*part) for part in parts]), np.array([shares.sum() for _, shares in parts])


def middle_node(nodes: Int[np.ndarray, "node 2"], shares: Float[np.ndarray, " node"]) -> Int[np.ndarray, "2"]:
    """Return the one of the nodes that is nearest to their centre of mass."""
    offsets = nodes - np.average(nodes, axis=0, weights=shares).round(9)  # Rounding is not to decide a tie.
    return nodes[np.linalg.norm(offsets, axis=1).argmin()]


def _bisect(nodes: np.ndarray, shares: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield that many compact parts of about equal shares, by cutting across the longer axis again and again."""
    if count == 1:
        yield nodes, shares
        return
    variances = np.average((nodes - np.average(nodes, axis=0, weights=shares)) ** 2, axis=0, weights=shares)
    axis = variances.round(9).argmax()
    order = np.lexsort((nodes[:, 1 - axis], nodes[:, axis]))
    first = count // 2
    below = np.cumsum(shares[order]) - shares[order] / 2
    cut = np.clip(np.searchsorted((below / shares.sum()).round(9), first / count), first, len(nodes) - (count - first))
    yield from _bisect(nodes[order[:cut]], shares[order[:cut]], first)
    yield from _bisect(nodes[order[cut:]], shares[order[cut:]], count - first)


def _sides(nodes: np.ndarray, shares: np.ndarray, mask: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the pieces into which the walls within its bounding box divide a part."""
    low, high = nodes.min(axis=0), nodes.max(axis=0) + 1
    side = ndimage.label(mask[low[0] : high[0], low[1] : high[1]])[0][tuple((nodes - low).T)]
    totals = np.bincount(side, shares)
    kept = np.flatnonzero(totals >= _LEAST_SIDE * totals.max())
    for own in kept:
        yield nodes[side == own], shares[side == own] * (totals.sum() / totals[kept].sum())
