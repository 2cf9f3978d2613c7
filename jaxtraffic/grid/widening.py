"""Widen the walls that are thinner than a cell, until they block the grid.

The schemes know only open and blocked nodes, so one end of each edge that leads through a wall is blocked. That is the
end nearer to the wall, unless the other has more room to spare, or blocking it would shut a passage. A door in
such a wall stays open, even if it lies between two nodes that the wall covers.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage

from jaxtraffic.grid.thin_walls import Leaks, Segments, find_leaks, label_parts, ring_segments

# The room beside a wall is counted up to this many nodes.
_AMPLE_ROOM = 16
# If neither end of an edge can be blocked without a change of topology, the grid may lose a niche of this many nodes,
# or a gap that has a way round it within this many nodes.
_MAX_NICHE = 8
_MAX_DETOUR = 3
# The city's edge is taken to lie this many cells further out, so that it does not touch the nodes on it.
_BEYOND_EDGE = 1e-6
# A boundary is cut off this many cells from the grid, since a box may be infinite.
_FAR = 1e9
# A node is opened for a door within this many cells of it. The grid is padded by as many blocked nodes.
_DOOR_REACH = 2
_FOUR_NEIGHBOURS = ndimage.generate_binary_structure(2, 1)


class WidenedWalls(NamedTuple):
    """The result of `widen_walls`.

    Attributes:
        mask: True at the nodes that are open once the walls are widened.
        widened: True at the nodes that lie on open land, but are blocked to stand for a wall.
        unresolved: A node [i, j] at each place where a wall cannot be widened without shutting a passage.
        boundary: The true boundary of the blocked land, in cells.
    """

    mask: Bool[np.ndarray, "nx ny"]
    widened: Bool[np.ndarray, "nx ny"]
    unresolved: Int[np.ndarray, "place 2"]
    boundary: Segments


def widen_walls(boundary: Segments, is_open: Bool[np.ndarray, "nx ny"], rim: float) -> WidenedWalls:
    """Choose the nodes that stand for the thin walls. The city reaches `rim` cells beyond the outermost nodes."""
    boundary = np.clip(np.nan_to_num(boundary), -_FAR, _FAR)
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    city = ring_segments(corners * (np.array(is_open.shape) - 1) + (2 * corners - 1) * (rim + _BEYOND_EDGE))
    padded = np.pad(is_open, _DOOR_REACH)
    padded_boundary = np.concatenate([boundary, city]) + _DOOR_REACH
    leaks = find_leaks(padded_boundary, padded)
    graph = _Graph(padded, leaks)
    ends = [graph.ends_by_preference(*leak) for leak in zip(graph.edges, leaks.position.tolist(), strict=True)]

    through_walls = [pair for pair, has_way_round in zip(ends, leaks.has_way_round, strict=True) if not has_way_round]
    for reach in 1, 1, _MAX_DETOUR:
        through_walls = [pair for pair in through_walls if not graph.block_either(pair, reach)]
    for pair in ends:  # The end of a wall is left short where it would shut a door.
        graph.block_either(pair, reach=1)

    unresolved = (
        np.array([divmod(pair[0], padded.shape[1]) for pair in through_walls], int).reshape(-1, 2) - _DOOR_REACH
    )
    mask = graph.mask[_DOOR_REACH:-_DOOR_REACH, _DOOR_REACH:-_DOOR_REACH]
    widened = is_open & ~mask
    if widened.any():
        walls, _ = ndimage.label(~mask, np.ones((3, 3)))
        is_rim = ~is_open & ndimage.binary_dilation(mask) & np.isin(walls, walls[widened])
        jambs = np.argwhere(is_rim) + _DOOR_REACH
        jambs = jambs[[graph.parts_its_neighbours(*jamb) for jamb in jambs.tolist()]]
        for reach in 1, _DOOR_REACH:  # The node nearest to a door is tried first.
            labels = label_parts(padded_boundary, padded.shape, jambs - reach, size=(2 * reach, 2 * reach))
            for (i, j), parts in zip(jambs.tolist(), labels, strict=True):
                graph.open_if_at_door(i, j, parts[reach - 1 : reach + 2, reach - 1 : reach + 2])
    return WidenedWalls(mask.copy(), widened, unresolved, boundary)


class _Graph:
    """The open nodes by their flat indices, joined wherever there is a short way from one to its neighbour."""

    def __init__(self, is_open: Bool[np.ndarray, "nx ny"], leaks: Leaks) -> None:
        self._is_open = bytearray(is_open.tobytes())
        self.mask = np.frombuffer(self._is_open, bool).reshape(is_open.shape)  # The two share their memory.
        self._stride = is_open.shape[1]
        starts = leaks.node @ [self._stride, 1]
        self.edges = list(zip(starts.tolist(), (starts + np.where(leaks.axis, 1, self._stride)).tolist(), strict=True))
        walls = [edge for edge, has_way in zip(self.edges, leaks.has_way_round, strict=True) if not has_way]
        self._walls = {*walls, *(edge[::-1] for edge in walls)}

    def ends_by_preference(self, edge: tuple[int, int], position: float) -> tuple[int, int]:
        """Return the ends of an edge, and first the one whose loss changes the widths on the two sides by less."""
        low, high = edge
        low_room = self._room(low, low - high)
        high_room = self._room(high, high - low)
        offset = round(position - 0.5, 5)  # Rounding must not decide for a wall midway between two rows of nodes.
        low_error = (1 + offset) / low_room + abs(offset) / high_room
        high_error = abs(offset) / low_room + (1 - offset) / high_room
        return edge if low_error <= high_error else (high, low)

    def block_either(self, ends: tuple[int, int], reach: int) -> bool:
        """Block an end whose neighbours stay joined within `reach` nodes of it. Return whether an end is blocked."""
        if not (self._is_open[ends[0]] and self._is_open[ends[1]]):
            return True
        for node in sorted(ends, key=lambda end: any(self._neighbours(end))):  # No node is left open alone.
            parts = self._parts_around(node, reach)
            parts.sort(key=lambda part: (not self._is_niche(part, node), len(part)))
            if len(parts) < 2 or (reach > 1 and self._is_niche(parts[-2], node)):
                for lost in {node}.union(*parts[:-1]):
                    self._is_open[lost] = False
                return True
        return False

    def parts_its_neighbours(self, i: int, j: int) -> bool:
        """Return whether a node is blocked, and has open neighbours that no short way joins."""
        return not self.mask[i, j] and len(self._parts_around(i * self._stride + j, _MAX_DETOUR)) > 1

    def open_if_at_door(self, i: int, j: int, parts: Int[np.ndarray, "3 3"]) -> None:
        """Open a node whose open neighbours the land joins and the grid does not. `parts` labels the land around it."""
        beside = parts[self.mask[i - 1 : i + 2, j - 1 : j + 2] & _FOUR_NEIGHBOURS]
        if len(set(beside)) == 1 and self.parts_its_neighbours(i, j):
            self.mask[i, j] = True

    def _is_joined(self, node: int, other: int) -> bool:
        return bool(self._is_open[other]) and (node, other) not in self._walls

    def _neighbours(self, node: int) -> list[int]:
        around = node - self._stride, node + self._stride, node - 1, node + 1
        return [other for other in around if self._is_joined(node, other)]

    def _room(self, node: int, step: int) -> int:
        """Return the number of nodes in a straight line from this one to the next wall."""
        for count in range(1, _AMPLE_ROOM):
            if not self._is_joined(node + (count - 1) * step, node + count * step):
                return count
        return _AMPLE_ROOM

    def _parts_around(self, centre: int, reach: int) -> list[set[int]]:
        """Return the parts into which the open nodes within reach of a node fall without it."""
        steps = range(-reach, reach + 1)
        i, j = divmod(centre, self._stride)
        unseen = {(i + di) * self._stride + j + dj for di in steps for dj in steps if 0 <= j + dj < self._stride}
        unseen.remove(centre)
        parts = []
        for start in self._neighbours(centre):
            if start in unseen:
                part = [start]
                unseen.remove(start)
                for node in part:
                    found = unseen.intersection(self._neighbours(node))
                    unseen -= found
                    part += found
                parts.append(set(part))
        return parts

    def _is_niche(self, part: set[int], entrance: int) -> bool:
        """Return whether some nodes are few, and have no other way out."""
        return len(part) <= _MAX_NICHE and all(
            other in part or other == entrance for node in part for other in self._neighbours(node)
        )
