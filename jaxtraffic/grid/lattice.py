"""The square lattice on which a continuum city is discretised."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.errors import InputError, InputWarning
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.numerics.memory import require_memory

# In cells. Keeps a node on a shape's edge inside it, though 24 × 0.025 exceeds 0.6 in floating point.
EDGE_MARGIN = 1e-9
# In cells. How far a size may be from a whole number of cells: admits a spacing typed as 0.00333333.
_SIZE_MARGIN = 1e-3
# What testing the nodes against a shape takes in temporary arrays.
_BYTES_PER_NODE = 48
# So that the kernels' indices fit in 32 bits.
MAX_SIDE, MAX_NODES = 40_000, 10**9


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at `corner + (i, j) * spacing`, boundary included. Arrays on the grid are indexed [i, j].

    Attributes:
        spacing: The distance h between neighbouring nodes. Each open node stands for an area of h².
        mask: True where traffic may pass.
        corner: The position of node [0, 0], in the south-west.
    """

    spacing: float
    mask: Bool[np.ndarray, "nx ny"]
    corner: Float[np.ndarray, "2"]

    @classmethod
    def build(
        cls,
        size: Sequence[float],
        spacing: float,
        *,
        mask: ArrayLike | None = None,
        obstacles: Iterable[Shape] = (),
        corner: Sequence[float] = (0.0, 0.0),
    ) -> "Grid":
        """A grid of `size` = (width, height), open wherever `mask` is true (above ½) and no obstacle stands."""
        return cls._with_nodes(node_counts(size, spacing), spacing, mask, obstacles, np.array(corner, float))

    @classmethod
    def of_cells(
        cls,
        size: Sequence[float],
        spacing: float,
        *,
        mask: ArrayLike | None = None,
        obstacles: Iterable[Shape] = (),
        corner: Sequence[float] = (0.0, 0.0),
    ) -> "Grid":
        """As `build`, with a node in the middle of each cell and none on the edges. `corner` is that of the cells."""
        nx, ny = node_counts(size, spacing)
        return cls._with_nodes((nx - 1, ny - 1), spacing, mask, obstacles, np.array(corner, float) + spacing / 2)

    @classmethod
    def _with_nodes(
        cls, shape: tuple[int, int], spacing: float, mask: ArrayLike | None, obstacles: Iterable[Shape], first: NDArray
    ) -> "Grid":
        require_memory(_BYTES_PER_NODE * math.prod(shape), describe_shape(shape), "Use a larger spacing.")
        if max(shape) > MAX_SIDE or math.prod(shape) > MAX_NODES:
            raise InputError(
                f"{describe_shape(shape)} is past the limit of {MAX_SIDE:,} along a side and {MAX_NODES:,} in all. "
                "Use a larger spacing."
            )
        is_open = np.ones(shape, bool) if mask is None else np.asarray(mask) > 0.5
        if is_open.shape != shape:
            raise InputError(f"the mask has the shape {is_open.shape}. Give one value for each node: {shape}.")
        grid = cls(float(spacing), is_open, first)
        for obstacle in obstacles:
            covered = grid.covered_by(obstacle)
            if not covered.any():
                message = (
                    f"the obstacle {obstacle} covers no node and blocks nothing. Widen it, or use a smaller spacing."
                )
                warnings.warn(message, InputWarning, stacklevel=3)
            is_open &= ~covered
        if not is_open.any():
            raise InputError(
                "every node is blocked. Check the obstacles, and that the mask is white (true) where open."
            )
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    def coordinates(self) -> tuple[NDArray, NDArray]:
        """The x and the y of every node, each [nx, ny]."""
        x, y = np.asarray(self.corner)[:, None, None] + float(self.spacing) * np.indices(self.shape)
        return x, y

    def covered_by(self, shape: Shape) -> Bool[np.ndarray, "nx ny"]:
        """The nodes in a shape, edge included, whether open or not."""
        return shape.contains(*self.coordinates(), margin=EDGE_MARGIN * float(self.spacing))


def node_counts(size: Sequence[float], spacing: float) -> tuple[int, int]:
    """The number of nodes along x and y, which takes no memory to find."""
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
    return f"a grid of {shape[0]:,} × {shape[1]:,} nodes"


def positions(grid: Grid, nodes: Int[np.ndarray, "... 2"]) -> Float[np.ndarray, "... 2"]:
    return np.asarray(grid.corner) + float(grid.spacing) * np.asarray(nodes)


def describe_point(point: Sequence[float] | NDArray) -> str:
    return f"({point[0]:.9g}, {point[1]:.9g})"
