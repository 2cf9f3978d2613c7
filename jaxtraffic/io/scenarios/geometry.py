"""A scenario's grid, mask, obstacles and fields."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxtraffic.errors import InputError, located
from jaxtraffic.grid import Grid
from jaxtraffic.grid.lattice import describe_point, make_grid, node_counts
from jaxtraffic.grid.thin_walls import NO_BOUNDARY, Segments
from jaxtraffic.io.geo.crs import length_unit
from jaxtraffic.io.geo.frame import find_frame
from jaxtraffic.io.scenarios.fields import Fields
from jaxtraffic.io.scenarios.masks import mask_boundary, report_open_mask
from jaxtraffic.io.scenarios.places import Places


def locate_city(settings: Any, folder: Path, of_cells: bool = False) -> Places:
    """Find the rectangle and the CRS of a continuum model's grid. `of_cells` is as in `build_grid`."""
    with located("grid"):
        frame = find_frame(settings.grid, list(_strings(settings.model_dump(exclude={"units"}))), folder, of_cells)
    label = settings.units.length
    if frame.crs is not None and label in {"m", "km", "ft", "mi"} - {length_unit(frame.crs)}:
        raise InputError(
            f"units.length is {label}, but the maps and the grid are in {length_unit(frame.crs)}, the unit of "
            f"{frame.crs.name}. Give all lengths, speeds and costs per length in that unit, and say so in units.length."
        )
    return Places(frame, folder)


def build_grid(
    settings: Any, places: Places, named: Mapping[str, float | str], folder: Path, of_cells: bool = False
) -> tuple[Grid, Fields]:
    """Return the grid and the fields on it. `of_cells` puts the nodes in the middles of the cells."""
    section = settings.grid
    corner, size, spacing, crs, _ = places.frame
    steps = [np.arange(count - of_cells) + of_cells / 2 for count in node_counts(size, spacing)]
    xs, ys = (start + spacing * step for start, step in zip(corner, steps, strict=True))
    fields = Fields(xs, ys, named, folder, of_cells, places, section.nodata, section.stretch)
    mask = fields.everywhere(np.array(True))
    boundaries = [NO_BOUNDARY]
    if section.mask is not None:
        with located("grid.mask"):
            mask = fields.mask(section.mask)
            boundaries.append(mask_boundary(section.mask, fields, places, folder))
            if mask.all() and section.size is not None and not _meets_city(boundaries[-1], places):
                report_open_mask(section.mask, fields)
    if section.outline is not None:
        with located("grid.outline"):
            mask = mask & places.shape(section.outline).contains(fields["x"], fields["y"], fields.margin)
            boundaries.append(places.boundary(section.outline, is_outline=True))
    shapes = []
    for number, obstacle in enumerate(
        [settings.obstacles] if isinstance(settings.obstacles, str) else settings.obstacles
    ):
        with located(f"obstacles.{number}"):
            shapes.append(places.obstacle(obstacle, section.widen_walls))
    wkt = None if crs is None else crs.to_wkt()
    boundary = np.concatenate(boundaries) if section.widen_walls else None
    return make_grid(size, spacing, mask, shapes, corner.tolist(), wkt, boundary, of_cells), fields


def _meets_city(boundary: Segments, places: Places) -> bool:
    low, high = places.frame.corners
    return bool(((boundary.max(axis=1) > low) & (boundary.min(axis=1) < high)).all(axis=1).any())


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)


def coarser_grids(grid: Grid, max_cells: int, of_cells: bool = False) -> Iterator[dict[str, Any]]:
    """Yield the scenario keys that give ever finer grids, beginning with a grid of about `max_cells` cells.

    A side of the city may grow, so that it holds whole cells.
    """
    cells = np.array(grid.shape) - (not of_cells)
    place = {} if grid.crs is None else {"grid.crs": grid.crs}
    place |= {"grid.corner": (grid.corner - of_cells * grid.spacing / 2).tolist()}
    factor = math.ceil(math.sqrt(cells.prod() / max_cells))
    if factor > 1:
        factor = next((whole for whole in range(factor, 3 * factor // 2 + 1) if not (cells % whole).any()), factor)
    while factor > 1:
        spacing = factor * grid.spacing
        yield {"grid.spacing": spacing, "grid.size": (spacing * -(-cells // factor)).tolist(), **place}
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
