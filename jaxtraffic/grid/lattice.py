"""The square lattice on which a continuum city is discretised."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.core.memory import require_memory
from jaxtraffic.errors import InputError, warn
from jaxtraffic.grid.projection import require_true_lengths
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.thin_walls import NO_BOUNDARY, Segments, WidenedWalls, pixel_boundary, widen_walls, with_city_edge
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


class _Land(NamedTuple):
    """A grid's mask as it was built, and the true boundary of its open land, in cells."""

    mask: Bool[np.ndarray, "nx ny"]
    boundary: Segments


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["spacing", "mask", "corner"],
    meta_fields=["crs"],
    drop_fields=["_walls", "_land"],  # They serve only to place the trips, and no kernel reads them.
)
@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at `corner + (i, j) * spacing`, boundary included. Arrays on the grid are indexed [i, j].

    Attributes:
        spacing: The distance h between neighbouring nodes. Each open node stands for an area of h².
        mask: True where traffic may pass.
        corner: The position of node [0, 0], in the south-west.
        crs: The projected coordinate reference system of the positions, such as "EPSG:32633", or None. It is
            passed on to the results, which then need the extra `geo`.
    """

    spacing: float
    mask: Bool[np.ndarray, "nx ny"]
    corner: Float[np.ndarray, "2"]
    crs: str | None = None
    _walls: WidenedWalls | None = field(default=None, repr=False)
    _land: _Land | None = field(default=None, repr=False)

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
            crs: The projected coordinate reference system of the positions, if they have one. One that distorts
                lengths, as Web Mercator does, is refused.
            widen_walls: Whether an obstacle that is thinner than a cell also blocks a row of nodes beside it. If it
                does not, traffic steps over it.
        """
        return make_grid(size, spacing, mask, obstacles, corner, crs, widen_walls, of_cells=False)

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
        return make_grid(size, spacing, mask, obstacles, corner, crs, widen_walls, of_cells=True)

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
        is_covered = np.zeros(self.shape, bool)
        is_covered[*covered_nodes(self, shape).T] = True
        return is_covered


def covered_nodes(grid: Grid, shape: Shape) -> Int[np.ndarray, "node 2"]:
    """Return the indices of the nodes in `covered_by`. Only those within the shape's bounding box are tested."""
    spacing = float(grid.spacing)
    cells = (shape._boundary(spacing).reshape(-1, 2) - np.asarray(grid.corner)) / spacing
    low = np.clip(np.nan_to_num(cells.min(axis=0, initial=np.inf)) - 1, 0, grid.shape).astype(int)
    high = np.clip(np.nan_to_num(cells.max(axis=0, initial=-np.inf), nan=np.inf) + 2, low, grid.shape).astype(int)
    x, y = (start + spacing * np.arange(*ends) for start, *ends in zip(np.asarray(grid.corner), low, high, strict=True))
    x, y = np.meshgrid(x, y, indexing="ij")
    return low + np.argwhere(shape.contains(x, y, margin=EDGE_MARGIN * spacing))


def make_grid(
    size: Sequence[float],
    spacing: float,
    mask: ArrayLike | None,
    obstacles: Iterable[Shape],
    corner: Sequence[float],
    crs: str | None,
    widens_walls: bool,
    of_cells: bool,
    mask_boundary: Segments | None = None,
) -> Grid:
    """Act as `Grid.build` or `Grid.of_cells`, and take the mask's true boundary into account if it is given."""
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
    if crs is not None:
        require_true_lengths(crs, np.add(corner, np.divide(size, 2)))
    grid = Grid(float(spacing), is_open, np.array(corner, float) + of_cells * spacing / 2, crs)
    of_pixels = _boundary_of_nodes(is_open) if mask_boundary is None and mask is not None else NO_BOUNDARY
    boundaries = [NO_BOUNDARY if mask_boundary is None else mask_boundary]
    between_nodes = []
    for obstacle in obstacles:
        covered = grid.covered_by(obstacle)
        is_open &= ~covered
        boundaries.append(obstacle._boundary(grid.spacing))
        if not covered.any():
            _require_on_grid(obstacle, boundaries[-1], grid)
            between_nodes.append(obstacle)
    boundary = (np.concatenate(boundaries) - grid.corner) / grid.spacing
    if widens_walls:
        grid = _with_widened_walls(grid, boundary, rim=of_cells / 2)
    x, y = positions(grid, np.argwhere(is_open & ~grid.mask)).T
    for obstacle in between_nodes:
        if not obstacle.contains(x, y, _BESIDE_WALL * grid.spacing).any():
            warn(f"the obstacle {obstacle} covers no node and blocks nothing. Widen it, or use a smaller spacing.")
    if not grid.mask.any():
        raise InputError("every node is blocked. Check the obstacles, and that the mask is white (true) where open.")
    boundary = with_city_edge(np.concatenate([boundary, of_pixels]), shape, rim=of_cells / 2)
    return replace(grid, _land=_Land(grid.mask, boundary))


def land_boundary(grid: Grid) -> Segments:
    """Return the boundary of the open land, in cells. If only the mask is known, each node stands for a square."""
    if grid._land is not None and np.array_equal(grid._land.mask, grid.mask):
        return grid._land.boundary
    return with_city_edge(_boundary_of_nodes(np.asarray(grid.mask)), grid.shape, rim=0)


def _boundary_of_nodes(is_open: Bool[np.ndarray, "nx ny"]) -> Segments:
    return pixel_boundary(is_open, *(np.arange(count + 1) - 0.5 for count in is_open.shape))


def _require_on_grid(obstacle: Shape, boundary: Segments, grid: Grid) -> None:
    """Refuse an obstacle that lies more than a cell beyond the outermost nodes."""
    low, high = positions(grid, np.array([[-1, -1], grid.shape]))
    if not ((boundary >= low).any(axis=(0, 1)) & (boundary <= high).any(axis=(0, 1))).all():
        raise InputError(f"the obstacle {obstacle} is outside the grid. Check its coordinates, or leave it out.")


def _with_widened_walls(grid: Grid, boundary: Segments, rim: float) -> Grid:
    walls = widen_walls(boundary, grid.mask, rim)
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
