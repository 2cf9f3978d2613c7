"""Move the user's points onto open nodes."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxtraffic.errors import InputError, InputWarning
from jaxtraffic.grid.lattice import EDGE_MARGIN, Grid, describe_point, positions

# In cells. A point on a rasterised shore may miss the land by a cell along each axis; one further off is a mistake.
SNAP_LIMIT = 1.5
_OFFSETS = np.stack(np.meshgrid(*[np.arange(-2, 3)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


def snap(
    grid: Grid, points: Float[np.ndarray, "point 2"], name: Callable[[int], str]
) -> Int[np.ndarray, "point 2"]:
    """The open node nearest to each point. Warns of a move of over a cell, and refuses one over `SNAP_LIMIT`.

    `name(k)` says what point k is, for messages.
    """
    mask, last = np.asarray(grid.mask), np.array(grid.shape) - 1
    cells = (points - np.asarray(grid.corner)) / float(grid.spacing)
    outside = ~np.all((cells >= -SNAP_LIMIT) & (cells <= last + SNAP_LIMIT), axis=1)
    if outside.any():
        k = int(outside.argmax())
        low, high = (describe_point(corner) for corner in positions(grid, np.array([0 * last, last])))
        raise InputError(
            f"{name(k)} {describe_point(points[k])} is outside the grid, which runs from {low} to {high}. "
            "Check its units, or enlarge the grid."
        )

    candidates = np.clip(np.rint(cells).astype(int)[:, None] + _OFFSETS, 0, last)
    moves = np.linalg.norm(candidates - cells[:, None], axis=-1)
    moves[~mask[candidates[..., 0], candidates[..., 1]]] = np.inf
    move = moves.min(axis=1)
    # The first of the nearest, so that rounding does not decide for a point midway between two nodes.
    nodes = candidates[np.arange(len(points)), np.argmax(moves <= move[:, None] + EDGE_MARGIN, axis=1)]

    if np.any(move > SNAP_LIMIT):
        k = int(np.argmax(move > SNAP_LIMIT))
        open_nodes = np.argwhere(mask)
        nearest = positions(grid, open_nodes[np.linalg.norm(open_nodes - cells[k], axis=1).argmin()])
        raise InputError(
            f"{name(k)} {describe_point(points[k])} is inside an obstacle or wall, or off the grid. "
            f"Move it to open ground; the nearest is {describe_point(nearest)}."
        )
    moved = np.flatnonzero(move > 1 + EDGE_MARGIN)
    if moved.size:
        k = int(moved[0])
        others = f", and so did {moved.size - 1} more" if moved.size > 1 else ""
        warnings.warn(
            f"{name(k)} {describe_point(points[k])} moved by more than a cell to the nearest open node, "
            f"{describe_point(positions(grid, nodes[k]))}{others}.",
            InputWarning,
            stacklevel=4,
        )
    return nodes
