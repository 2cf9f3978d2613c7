"""Regions of the plane and lines, for obstacles and for the ends of trips."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.grid.thin_walls import Segments, ring_segments
from jaxtraffic.numerics.pytrees import is_traced

# A side or a quarter circle of an outline is cut into a number of pieces between these two.
_MIN_PIECES = 4
_MAX_PIECES = 10**5


class Shape(ABC):
    """A region of the plane. It is a `Box`, a `Disc`, a `Polygon` or a `Line`."""

    def __post_init__(self) -> None:
        if is_traced(vars(self)):
            raise InputError(
                f"a {type(self).__name__} has no derivative, and cannot be made of traced numbers: it covers a node or "
                "it does not. To design a region, give the cost or the speed a smooth field that depends on its "
                "position and size."
            )

    @abstractmethod
    def contains(self, x: NDArray, y: NDArray, margin: float = 0.0) -> NDArray[np.bool_]:
        """Return whether each point lies in the shape, or within `margin` of its edge."""

    @abstractmethod
    def _outline(self, spacing: float) -> tuple[NDArray, NDArray, NDArray]:
        """Cut the edge into pieces no longer than `spacing`. Return their middles, outward normals and lengths."""

    @abstractmethod
    def _boundary(self, spacing: float) -> Segments:
        """Return the edge as straight segments, which follow a curve to a small share of `spacing`."""


@dataclass(frozen=True)
class Box(Shape):
    """The rectangle with the opposite corners (`x0`, `y0`) and (`x1`, `y1`)."""

    x0: float
    y0: float
    x1: float
    y1: float

    def contains(self, x: NDArray, y: NDArray, margin: float = 0.0) -> NDArray[np.bool_]:
        west, east = sorted((self.x0, self.x1))
        south, north = sorted((self.y0, self.y1))
        return (x >= west - margin) & (x <= east + margin) & (y >= south - margin) & (y <= north + margin)

    def _outline(self, spacing: float) -> tuple[NDArray, NDArray, NDArray]:
        return self._polygon()._outline(spacing)

    def _boundary(self, spacing: float) -> Segments:
        return self._polygon()._boundary(spacing)

    def _polygon(self) -> "Polygon":
        return Polygon([(self.x0, self.y0), (self.x1, self.y0), (self.x1, self.y1), (self.x0, self.y1)])


@dataclass(frozen=True)
class Disc(Shape):
    """The disc with the centre (`x`, `y`) and the given `radius`."""

    x: float
    y: float
    radius: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.radius >= 0:
            raise InputError(f"a disc has the radius {self.radius}. Give its centre's x and y, then a positive radius.")

    def contains(self, x: NDArray, y: NDArray, margin: float = 0.0) -> NDArray[np.bool_]:
        return np.hypot(x - self.x, y - self.y) <= self.radius + margin

    def _outline(self, spacing: float) -> tuple[NDArray, NDArray, NDArray]:
        count = 4 * _pieces(np.pi / 2 * self.radius, spacing)
        angles = 2 * np.pi * (np.arange(count) + 0.5) / count
        normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        return (
            np.array([self.x, self.y]) + self.radius * normals,
            normals,
            np.full(count, 2 * np.pi * self.radius / count),
        )

    def _boundary(self, spacing: float) -> Segments:
        angles = np.linspace(0, 2 * np.pi, 16 * _pieces(np.pi / 2 * self.radius, spacing), endpoint=False)
        return ring_segments([self.x, self.y] + self.radius * np.stack([np.cos(angles), np.sin(angles)], axis=1))


@dataclass(frozen=True)
class Polygon(Shape):
    """The polygon through `vertices`, (x, y) pairs in either order of rotation. It need not be convex."""

    vertices: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.vertices) < 3 or any(len(vertex) != 2 for vertex in self.vertices):
            raise InputError("a polygon has too few vertices, or one that is not a pair. Give three or more [x, y].")

    def contains(self, x: NDArray, y: NDArray, margin: float = 0.0) -> NDArray[np.bool_]:
        inside = np.zeros(np.broadcast_shapes(np.shape(x), np.shape(y)), bool)
        on_edge = inside.copy()
        corners = np.asarray(self.vertices, float)
        for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            dx = x1 - x0
            dy = y1 - y0
            if dy != 0:  # This is the even–odd rule, on a ray that runs east.
                inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * dx / dy)
            along = np.clip(((x - x0) * dx + (y - y0) * dy) / (dx**2 + dy**2 or 1.0), 0, 1)
            on_edge |= np.hypot(x - x0 - along * dx, y - y0 - along * dy) <= margin
        return inside | on_edge

    def _outline(self, spacing: float) -> tuple[NDArray, NDArray, NDArray]:
        corners = np.asarray(self.vertices, float)
        sides = np.roll(corners, -1, axis=0) - corners
        lengths = np.hypot(*sides.T)
        counts = np.array([_pieces(length, spacing) for length in lengths])
        side = np.repeat(np.arange(len(sides)), counts)
        along = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
        is_anticlockwise = corners[:, 0] @ sides[:, 1] >= corners[:, 1] @ sides[:, 0]
        normals = (
            sides[:, ::-1] * ([1, -1] if is_anticlockwise else [-1, 1]) / np.where(lengths > 0, lengths, 1)[:, None]
        )
        return corners[side] + along[:, None] * sides[side], normals[side], (lengths / counts)[side]

    def _boundary(self, spacing: float) -> Segments:
        return ring_segments(np.asarray(self.vertices, float))


@dataclass(frozen=True)
class Line(Shape):
    """The straight segments that join `vertices`, (x, y) pairs, such as a door or a thin wall."""

    vertices: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(len(vertex) != 2 for vertex in self.vertices) or len({tuple(own) for own in self.vertices}) < 2:
            raise InputError("a line has no length, or a vertex that is not a pair. Give two or more different [x, y].")

    def contains(self, x: NDArray, y: NDArray, margin: float = 0.0) -> NDArray[np.bool_]:
        return self._there_and_back().contains(x, y, margin)

    def _outline(self, spacing: float) -> tuple[NDArray, NDArray, NDArray]:
        return self._there_and_back()._outline(spacing)

    def _boundary(self, spacing: float) -> Segments:
        return self._there_and_back()._boundary(spacing)

    def _there_and_back(self) -> Polygon:
        return Polygon([*self.vertices, *self.vertices[::-1]])


@dataclass(frozen=True, eq=False)
class AnyOf:
    """Several facilities or exits, of which each traveller takes the one that costs least to reach and enter.

    Attributes:
        places: A shape for each. In `wardrop` it may also be a point (x, y).
        entry_costs: The cost of entering each, which is 0 by default.
        names: The name of each, for the results.
    """

    places: Sequence[Any]
    entry_costs: Sequence[float] = ()
    _: KW_ONLY
    names: Sequence[str] = ()

    def __post_init__(self) -> None:
        if is_traced(vars(self)):
            raise InputError("`AnyOf` takes no traced numbers. Build the problem first, and replace its `entry_cost`.")
        places = [] if isinstance(self.places, Shape | str) else list(self.places)
        if not places or not all(isinstance(own, Shape) or np.shape(own) == (2,) for own in places):
            raise InputError(f"the places to choose from are {self.places!r}. Give a list of shapes or points (x, y).")
        costs = tuple(map(float, np.ravel(self.entry_costs))) or (0.0,) * len(places)
        names = tuple(map(str, self.names)) or ("",) * len(places)
        if not len(places) == len(costs) == len(names):
            raise InputError(f"there are {len(places)} places to choose from. Give as many entry costs, and names.")
        for number, cost in enumerate(costs, start=1):
            if not 0 <= cost < np.inf:
                raise InputError(f"place {number} has the entry cost {cost}. Give a finite one, of 0 or more.")
        vars(self).update(places=tuple(places), entry_costs=costs, names=names)


def _pieces(length: float, spacing: float) -> int:
    return int(np.clip(np.ceil(length / spacing), _MIN_PIECES, _MAX_PIECES))
