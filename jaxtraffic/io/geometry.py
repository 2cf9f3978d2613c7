"""A scenario's grid, mask, obstacles and fields."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtraffic.errors import InputError, located, warn
from jaxtraffic.grid import Box, Disc, Grid, Polygon
from jaxtraffic.grid.lattice import describe_point, node_counts
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.io.fields import Fields
from jaxtraffic.io.schema import GridSection, ShapeSection


def to_shape(section: ShapeSection) -> Shape:
    """Return the shape that a table of a scenario describes."""
    if section.box is not None:
        return Box(*section.box)
    if section.disc is not None:
        return Disc(*section.disc)
    return Polygon(section.polygon or [])


def build_grid(
    section: GridSection,
    obstacles: Sequence[ShapeSection],
    named: Mapping[str, float | str],
    folder: Path,
    of_cells: bool = False,
) -> tuple[Grid, Fields]:
    """Return the grid and the fields on it. `of_cells` puts the nodes in the middles of the cells."""
    places = [np.arange(count - of_cells) + of_cells / 2 for count in node_counts(section.size, section.spacing)]
    xs, ys = (start + section.spacing * place for start, place in zip(section.corner, places, strict=True))
    fields = Fields(xs, ys, named, folder, of_cells)
    with located("grid.mask"):
        mask = None if section.mask is None else fields.mask(section.mask)
    if mask is not None and mask.all():
        message = "grid.mask blocks no node. In an image, only what is darker than mid-grey is blocked."
        warn(message)
    shapes = []
    for number, obstacle in enumerate(obstacles):
        with located(f"obstacles.{number}"):
            shapes.append(to_shape(obstacle))
    make = Grid.of_cells if of_cells else Grid.build
    return make(section.size, section.spacing, mask=mask, obstacles=shapes, corner=section.corner), fields


def coarser_grids(section: GridSection, max_cells: int) -> Iterator[dict[str, Any]]:
    """Yield the scenario keys that give ever finer grids, beginning with a grid of about `max_cells` cells.

    A side of the city may grow, so that it holds whole cells.
    """
    cells = np.array(node_counts(section.size, section.spacing)) - 1
    factor = math.ceil(math.sqrt(cells.prod() / max_cells))
    if factor > 1:
        factor = next((whole for whole in range(factor, 3 * factor // 2 + 1) if not (cells % whole).any()), factor)
    while factor > 1:
        spacing = factor * section.spacing
        yield {"grid.spacing": spacing, "grid.size": (spacing * -(-cells // factor)).tolist()}
        factor = 2 * factor // 3


def require_same_rectangle(result: Any, grid: Grid) -> None:
    """Raise an `InputError` unless a result covers the grid's rectangle, to within the coarser spacing."""
    stored = np.array([result[axis].values[[0, -1]] for axis in "xy"])
    current = grid.corner[:, None] + grid.spacing * np.outer(np.array(grid.shape) - 1, [0, 1])
    if np.abs(stored - current).max() > max(grid.spacing, result.attrs["spacing"]):
        raise InputError(
            f"this result reaches from {describe_point(stored[:, 0])} to {describe_point(stored[:, 1])}, and the "
            f"scenario from {describe_point(current[:, 0])} to {describe_point(current[:, 1])}. Give one of the same "
            "city."
        )
