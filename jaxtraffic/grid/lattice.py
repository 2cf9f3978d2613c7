"""The square lattice on which a continuum city is discretised."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.core.memory import require_memory
from jaxtraffic.errors import InputError, warn
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.thin_walls import NO_BOUNDARY, Segments, WidenedWalls, widen_walls
from jaxtraffic.numerics.pytrees import is_traced

# A node within this many cells of a shape's edge is inside the shape, since 24 × 0.025 exceeds 0.6 in floating point.
EDGE_MARGIN = 1e-9
# A size may be this far from a whole number of cells, which admits a spacing that is typed as 0.00333333.
_SIZE_MARGIN = 1e-3
# Testing the nodes against a shape takes this much memory in temporary arrays.
_BYTES_PER_NODE = 48
# These limits let the kernels' indices fit in 32 bits.
MAX_SIDE = 40_000
MAX_NODES = 10**9
# A node that stands for a thin wall lies within this many cells of it.
_BESIDE_WALL = 1.001


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["spacing", "mask", "corner"],
    meta_fields=["crs"],
    drop_fields=["_walls"],  # They serve only to place the trips, and no kernel reads them.
)
@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at `corner + (i, j) * spacing`, boundary included. Arrays on the grid are indexed [i, j].

    Attributes:
        spacing: The distance h between neighbouring nodes. Each open node stands for an area of h².
        mask: True where traffic may pass.
        corner: The position of node [0, 0], in the south-west.
        crs: The projected coordinate reference system of the positions, such as "EPSG:32633", or None. It is only
            passed on to the results, which then need the extra `geo`.
    """

    spacing: float
    mask: Bool[np.ndarray, "nx ny"]
    corner: Float[np.ndarray, "2"]
    crs: str | None = None
    _walls: WidenedWalls | None = field(default=None, repr=False)

    @classmethod
    def build(
        cls,
        size: Sequence[float],
        spacing: float,
        *,
        mask: ArrayLike | None = None,
        obstacles: Iterable[Shape] = (),
        corner: Sequence[float] = (0.0, 0.0),
        crs: str | None = None,
        widen_walls: bool = True,
    ) -> "Grid":
        """Make a grid with a node at each corner of each cell, as `wardrop` needs.

        Args:
            size: The width and the height of the city. Each must be a whole number of cells.
            spacing: The side of a cell.
            mask: An array with a value for each node, which is above ½ where the city is open.
            obstacles: Shapes whose nodes are blocked.
            corner: The position of the city's south-west corner.
            crs: The projected coordinate reference system of the positions, if they have one.
            widen_walls: Whether an obstacle that is thinner than a cell also blocks a row of nodes beside it. If it
                does not, traffic steps over it.
        """
        boundary = NO_BOUNDARY if widen_walls else None
        return make_grid(size, spacing, mask, obstacles, corner, crs, boundary, of_cells=False)

    @classmethod
    def of_cells(
        cls,
        size: Sequence[float],
        spacing: float,
        *,
        mask: ArrayLike | None = None,
        obstacles: Iterable[Shape] = (),
        corner: Sequence[float] = (0.0, 0.0),
        crs: str | None = None,
        widen_walls: bool = True,
    ) -> "Grid":
        """Make a grid with a node in the middle of each cell, as `pdue` needs. The arguments are those of `build`."""
        boundary = NO_BOUNDARY if widen_walls else None
        return make_grid(size, spacing, mask, obstacles, corner, crs, boundary, of_cells=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along x and along y."""
        return self.mask.shape

    def coordinates(self) -> tuple[NDArray, NDArray]:
        """Return the x and the y of every node, each as an array [nx, ny]."""
        x, y = np.asarray(self.corner)[:, None, None] + float(self.spacing) * np.indices(self.shape)
        return x, y

    def covered_by(self, shape: Shape) -> Bool[np.ndarray, "nx ny"]:
        """Return a mask of the nodes in a shape or on its edge, whether they are open or not."""
        return shape.contains(*self.coordinates(), margin=EDGE_MARGIN * float(self.spacing))


def make_grid(
    size: Sequence[float],
    spacing: float,
    mask: ArrayLike | None,
    obstacles: Iterable[Shape],
    corner: Sequence[float],
    crs: str | None,
    mask_boundary: Segments | None,
    of_cells: bool,
) -> Grid:
    """Act as `Grid.build` or `Grid.of_cells`, for a mask whose true boundary is known. None widens no walls."""
    _require_concrete(size, spacing, mask, corner)
    shape = tuple(count - of_cells for count in node_counts(size, spacing))
    require_memory(_BYTES_PER_NODE * math.prod(shape), describe_shape(shape), "Use a larger spacing.")
    if max(shape) > MAX_SIDE or math.prod(shape) > MAX_NODES:
        raise InputError(
            f"{describe_shape(shape)} is past the limit of {MAX_SIDE:,} along a side and {MAX_NODES:,} in all. "
            "Use a larger spacing."
        )
    is_open = np.ones(shape, bool) if mask is None else np.asarray(mask) > 0.5
    if is_open.shape != shape:
        raise InputError(f"the mask has the shape {is_open.shape}. Give one value for each node: {shape}.")
    grid = Grid(float(spacing), is_open, np.array(corner, float) + of_cells * spacing / 2, crs)
    obstacles = list(obstacles)
    between_nodes = []
    for obstacle in obstacles:
        covered = grid.covered_by(obstacle)
        is_open &= ~covered
        if not covered.any():
            between_nodes.append(obstacle)
    if mask_boundary is not None:
        boundary = np.concatenate([mask_boundary, *(obstacle._boundary(grid.spacing) for obstacle in obstacles)])
        grid = _with_widened_walls(grid, boundary, rim=of_cells / 2)
    x, y = positions(grid, np.argwhere(is_open & ~grid.mask)).T
    for obstacle in between_nodes:
        if not obstacle.contains(x, y, _BESIDE_WALL * grid.spacing).any():
            warn(f"the obstacle {obstacle} covers no node and blocks nothing. Widen it, or use a smaller spacing.")
    if not grid.mask.any():
        raise InputError("every node is blocked. Check the obstacles, and that the mask is white (true) where open.")
    return grid


def _with_widened_walls(grid: Grid, boundary: Segments, rim: float) -> Grid:
    walls = widen_walls((boundary - grid.corner) / grid.spacing, grid.mask, rim)
    if len(walls.unresolved):
        others = f", and in {len(walls.unresolved) - 1:,} more places" if len(walls.unresolved) > 1 else ""
        raise InputError(
            f"a wall that is thinner than a cell of {grid.spacing:g} cannot be made to block the grid without shutting "
            f"a passage beside it, at {describe_point(positions(grid, walls.unresolved[0]))}{others}. Use a smaller "
            "spacing. If traffic may cross such walls, set widen_walls to false (grid.widen_walls in a scenario)."
        )
    return replace(grid, mask=walls.mask, _walls=walls) if walls.widened.any() else grid


def _require_concrete(*arguments: Any) -> None:
    if is_traced(arguments):
        raise InputError(
            "a grid cannot be built of traced numbers, and its mask has no derivative. Build it outside `jit`, `vmap` "
            "and `grad`. To open or close a place by degrees, give the cost or the speed a field."
        )


def node_counts(size: Sequence[float], spacing: float) -> tuple[int, int]:
    """Return the number of nodes along x and y without allocating them, or raise an `InputError`."""
    if len(size) != 2 or not all(0 < length < math.inf for length in (*size, spacing)):
        raise InputError(
            f"the size is {list(size)} and the spacing {spacing}. Give a positive width, height and spacing."
        )
    cells = [length / spacing for length in size]
    if max(cells) >= 2**31:
        raise InputError(f"a spacing of {spacing:g} gives more nodes than any memory holds. Use a larger spacing.")
    if any(round(count) < 1 or abs(count - round(count)) > _SIZE_MARGIN for count in cells):
        fitting = ", ".join(f"{max(1, round(count)) * spacing:.12g}" for count in cells)
        raise InputError(
            f"the size {list(size)} is not a whole number of cells of {spacing:g}. "
            f"Choose a spacing that divides it, or the size [{fitting}]."
        )
    return round(cells[0]) + 1, round(cells[1]) + 1


def describe_shape(shape: Sequence[int]) -> str:
    """Return the size of a grid in words, for a message."""
    return f"a grid of {shape[0]:,} × {shape[1]:,} nodes"


def positions(grid: Grid, nodes: Int[np.ndarray, "... 2"]) -> Float[np.ndarray, "... 2"]:
    """Return the coordinates (x, y) of the nodes with these indices."""
    return np.asarray(grid.corner) + float(grid.spacing) * np.asarray(nodes)


def describe_point(point: Sequence[float] | NDArray) -> str:
    """Return a point's coordinates as text, for a message."""
    return f"({point[0]:.9g}, {point[1]:.9g})"
