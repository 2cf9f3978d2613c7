"""The work of `Problem.build` on the host: placing the user's trips on the nodes of the grid."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtraffic.errors import InputError
from jaxtraffic.grid import Grid
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.snapping import snap
from jaxtraffic.wardrop.layout import Layout

ONLY_POINTS = "An origin is a point (x, y). For trips from an area to a point, swap the two ends."


def build_layout(
    grid: Grid, origins: ArrayLike, destinations: Sequence[ArrayLike | Shape] | np.ndarray, count: int
) -> Layout:
    """Snap the origins and the destinations of `count` trips to open nodes, or raise an `InputError`."""
    try:
        starts = np.asarray(origins, float)
    except (TypeError, ValueError):
        raise InputError(f"the origins are not all points. {ONLY_POINTS}") from None
    if isinstance(destinations, Shape):
        raise InputError("the destinations are a single shape. Give a list, with one destination for each trip.")
    if hasattr(destinations, "__array__"):  # A data frame's items would be its columns.
        destinations = np.asarray(destinations)
    if starts.shape != (count, 2) or len(destinations) != count:
        raise InputError(
            f"there are {count} volumes, origins of shape {starts.shape} and {len(destinations)} destinations. "
            "Give one volume, one origin (x, y) and one destination for each trip."
        )
    nodes = snap(grid, starts, lambda k: f"trip {k + 1}: the origin")
    _, first_trips, trip_origin = np.unique(nodes, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first_trips)

    is_point = np.array([not isinstance(end, Shape) and np.shape(end) == (2,) for end in destinations])
    to_points = np.flatnonzero(is_point)
    points = np.array([destinations[k] for k in to_points.tolist()], float).reshape(-1, 2)
    end_trip = [to_points]
    end_node = [snap(grid, points, lambda k: f"trip {to_points[k] + 1}: the destination")]
    end_share = [np.ones(len(points))]
    for k in np.flatnonzero(~is_point).tolist():
        weights = _area_weights(grid, destinations[k], f"trip {k + 1}: the destination")
        end_node.append(np.argwhere(weights > 0))
        end_share.append(weights[weights > 0] / weights.sum())
        end_trip.append(np.full(len(end_share[-1]), k))

    return Layout(
        origins=nodes[first_trips[order]].astype(np.int32),
        trip_origin=np.argsort(order)[trip_origin.ravel()].astype(np.int32),
        end_trip=np.concatenate(end_trip).astype(np.int32),
        end_node=np.concatenate(end_node).astype(np.int32),
        end_share=np.concatenate(end_share),
        shape=grid.shape,
    )


def _area_weights(grid: Grid, area: ArrayLike | Shape, name: str) -> Float[np.ndarray, "nx ny"]:
    """Return the weight of each open node in a destination that is a shape or a density."""
    weights = np.asarray(grid.covered_by(area) if isinstance(area, Shape) else area, float)
    if weights.shape != grid.shape:
        raise InputError(
            f"{name} is an array {weights.shape}. Give a point (x, y), a shape, or a density {grid.shape}."
        )
    weights = np.where(grid.mask, weights, 0)
    wrong = np.argwhere(~(np.isfinite(weights) & (weights >= 0)))
    if len(wrong):
        where = describe_point(positions(grid, wrong[0]))
        raise InputError(f"{name} has the density {weights[tuple(wrong[0])]} at {where}. Make it finite and 0 or more.")
    if not weights.any():
        raise InputError(f"{name} covers no open node. Move or enlarge it, or use a smaller spacing.")
    return weights
