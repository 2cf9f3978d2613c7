"""Shortest paths, traced down a distance map.

Each node owns the square cell around it. A path crosses a cell in a straight line, against that node's upwind
gradient, and so leaves towards a neighbour that is open and nearer the source. It cannot enter a wall or go in circles.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtraffic.core.kernel_cache import make_room_for_kernels
from jaxtraffic.eikonal.unfactored import upwind_differences
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.pytrees import is_traced


class _Position(NamedTuple):
    """A point of a path, as the node that owns its cell and the offset from that node in cells."""

    node: Int[Array, "2"]
    offset: Float[Array, "2"]


def geodesics(
    distance: ArrayLike, points: ArrayLike, spacing: ArrayLike = 1.0, *, max_steps: int | None = None
) -> Float[Array, "point vertex 2"]:
    """Return the shortest path from each point back to the source of a distance map.

    Args:
        distance: One map from `distance`, [nx, ny].
        points: Positions (x, y), [points, 2], with node [i, j] at (i, j) × spacing.
        spacing: The distance h between neighbouring nodes.
        max_steps: How many cells a path may cross. By default as many as it needs, or 4 (nx + ny) under a trace.

    Returns:
        Polylines from the points to the source, which a short one repeats to fill its row. A row is NaN if its point
        is off the grid or out of reach, or its path does not arrive within `max_steps`.
    """
    make_room_for_kernels()
    distance = jnp.asarray(distance)
    points = jnp.asarray(points, distance.dtype)
    if distance.ndim != 2 or points.shape[1:] != (2,):
        raise InputError(
            f"the distance has the shape {distance.shape} and the points {points.shape}. "
            "Give one source's map, [nx, ny], and positions [points, 2]."
        )
    steps = 4 * sum(distance.shape) if max_steps is None else max_steps
    paths, unfinished = _trace(distance, points, spacing, steps)
    while max_steps is None and not is_traced(unfinished) and np.asarray(unfinished).any():
        steps *= 2
        paths, unfinished = _trace(distance, points, spacing, steps)
    return paths


@partial(jax.jit, static_argnames="steps")
def _trace(distance: Array, points: Array, spacing: Array, steps: int) -> tuple[Array, Array]:
    """Return the paths after `steps` steps of descent, and for each whether more steps would take it further."""
    upwind = upwind_differences(distance)
    downhill = jnp.stack(
        [
            jnp.where(upwind.east > upwind.west, upwind.east, -upwind.west),
            jnp.where(upwind.north > upwind.south, upwind.north, -upwind.south),
        ],
        axis=-1,
    )

    def cross_cell(position: _Position, _: None) -> tuple[_Position, Array]:
        direction = downhill[tuple(position.node)]
        side = jnp.sign(direction)
        times = jnp.where(side != 0, (side / 2 - position.offset) / jnp.where(side != 0, direction, 1), jnp.inf)
        moving = jnp.any(side != 0)
        crossing = jnp.where(jnp.arange(2) == jnp.argmin(times), side, 0)
        offset = jnp.where(moving, position.offset + jnp.where(moving, times.min(), 0) * direction - crossing, 0)
        position = _Position(position.node + crossing.astype(jnp.int32), offset)
        return position, position.node.astype(offset.dtype) + offset

    def from_point(cells: Array) -> tuple[Array, Array]:
        nearest = jnp.rint(cells)
        node = nearest.astype(jnp.int32)
        on_grid = jnp.all((nearest >= 0) & (nearest < jnp.array(distance.shape, cells.dtype)))
        end, vertices = lax.scan(cross_cell, _Position(node, cells - nearest), length=steps + 1)
        stuck = jnp.all(downhill[tuple(end.node)] == 0) & jnp.all(end.offset == 0)
        arrived = on_grid & stuck & (distance[tuple(end.node)] < jnp.inf)  # A map has its local minima at its sources.
        path = spacing * jnp.concatenate([cells[None], vertices])
        return jnp.where(arrived, path, jnp.nan), on_grid & ~stuck

    return jax.vmap(from_point)(points / spacing)
