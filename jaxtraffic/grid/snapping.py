"""Move the user's points onto open nodes."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxtraffic.errors import InputError, warn
from jaxtraffic.grid.lattice import EDGE_MARGIN, Grid, describe_point, positions
from jaxtraffic.grid.thin_walls import crosses

# A point is moved by at most this many cells. One on a rasterised shore may miss the land by a cell or two.
SNAP_LIMIT = 2.5
_OFFSETS = np.stack(np.meshgrid(*[np.arange(-3, 4)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


def snap(grid: Grid, points: Float[np.ndarray, "point 2"], name: Callable[[int], str]) -> Int[np.ndarray, "point 2"]:
    """Return the open node nearest to each point. Warn of a move of over a cell, and refuse one over `SNAP_LIMIT`.

    Beside a wall that has been widened, a point stays on its own side of the true wall, and moves without a warning.
    `name(k)` says what point k is, for messages.
    """
    mask = np.asarray(grid.mask)
    last = np.array(grid.shape) - 1
    cells = (points - np.asarray(grid.corner)) / float(grid.spacing)
    outside = ~(np.linalg.norm(cells - np.clip(np.nan_to_num(cells), 0, last), axis=1) <= SNAP_LIMIT)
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
    is_beside_wall = np.zeros(len(points), bool)
    if (walls := grid._walls) is not None:
        is_near = np.abs(candidates - cells[:, None]).max(axis=-1) <= 1
        is_beside_wall = (is_near & walls.widened[candidates[..., 0], candidates[..., 1]]).any(axis=1)
        for k in np.flatnonzero(is_beside_wall).tolist():
            moves[k, crosses(walls.boundary, cells[k], candidates[k])] = np.inf
    move = moves.min(axis=1)
    # The first of the nearest is taken, so that rounding does not decide for a point midway between two nodes.
    is_nearest = moves <= move[:, None] + EDGE_MARGIN
    nodes = candidates[np.arange(len(points)), is_nearest.argmax(axis=1)]
    # In the middle of a wall there is no telling which side was meant.
    is_ambiguous = np.any(is_nearest & (np.abs(candidates - nodes[:, None]).max(axis=-1) > 1), axis=1)

    if np.any(refused := (move > SNAP_LIMIT) | (is_ambiguous & ~is_beside_wall)):
        k = int(refused.argmax())
        open_nodes = np.argwhere(mask)
        nearest = positions(grid, open_nodes[np.linalg.norm(open_nodes - cells[k], axis=1).argmin()])
        raise InputError(
            f"{name(k)} {describe_point(points[k])} is blocked: it lies inside an obstacle or wall. "
            f"Move it to open ground; the nearest is {describe_point(nearest)}."
        )
    moved = np.flatnonzero((move > 1 + EDGE_MARGIN) & ~is_beside_wall)
    if moved.size:
        k = int(moved[0])
        others = f", and so did {moved.size - 1} more" if moved.size > 1 else ""
        warn(
            f"{name(k)} {describe_point(points[k])} moved by more than a cell to the nearest open node, "
            f"{describe_point(positions(grid, nodes[k]))}{others}."
        )
    return nodes
