"""A scenario's grid, with its obstacles, its fields, and its mask, whose boundary shows the walls between the nodes."""

import math
import warnings
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, InputWarning, located, warn
from jaxtraffic.grid import Grid
from jaxtraffic.grid.lattice import describe_point, make_grid
from jaxtraffic.grid.thin_walls import NO_BOUNDARY, PARTS, Segments, pixel_boundary
from jaxtraffic.io.geo import geotiff
from jaxtraffic.io.geo.crs import length_unit
from jaxtraffic.io.geo.frame import find_frame
from jaxtraffic.io.geo.geojson import split_reference
from jaxtraffic.io.scenarios.fields import Fields, is_file
from jaxtraffic.io.scenarios.places import Places

# A node on the side of a pixel belongs to the pixel to its north or east, so the sides move this many cells south-west.
_PIXEL_SHIFT = 1e-6
# An image is a drawing of something if its brightness varies by more than this.
_MIN_CONTRAST = 0.1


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
    fields = Fields(places, named, of_cells, section.nodata, section.stretch)
    mask = fields.everywhere(np.array(True))
    boundaries = [NO_BOUNDARY]
    if section.mask is not None:
        with located("grid.mask"):
            mask = fields.mask(section.mask)
            boundaries.append(_mask_boundary(section.mask, fields, places, folder))
            if mask.all() and section.size is not None and not _meets_city(boundaries[-1], places):
                _report_open_mask(section.mask, fields)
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


def _mask_boundary(mask: str, fields: Fields, places: Places, folder: Path) -> Segments:
    """Return the boundary between the open and the blocked land of a mask. It is exact, except for a formula."""
    if split_reference(mask):
        return places.boundary(mask)
    frame = places.frame
    # The lines through the nodes, and the edges of the city, divide it into rectangles.
    xs, ys = (np.union1d(nodes, ends) for nodes, ends in zip(fields.axes, frame.corners.T, strict=True))
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # They were given at the nodes.
        if not is_file(mask):
            return _sampled_boundary(mask, fields, xs, ys)
        if (raster := fields.raster(mask)) is None:
            sides = np.meshgrid(xs, ys[[0, -1]]), np.meshgrid(xs[[0, -1]], ys)
            around = np.concatenate([np.stack(side, axis=-1).reshape(-1, 2) for side in sides])
            boundary = geotiff.mask_boundary(folder / mask, around, frame.crs)
        else:
            beyond = frame.corners + frame.spacing * np.array([[-1], [1]])
            edges = (_edges(fields.sample_positions(raster, axis), *beyond[:, axis]) for axis in (0, 1))
            boundary = pixel_boundary(raster.values > 0.5, *edges)
    return boundary - _PIXEL_SHIFT * frame.spacing


def _sampled_boundary(formula: str, fields: Fields, xs: NDArray, ys: NDArray) -> Segments:
    """Test a formula along the sides of each rectangle, and all over those whose sides are partly blocked."""
    fine_ys = np.interp(np.arange(PARTS * (len(ys) - 1) + 1) / PARTS, np.arange(len(ys)), ys)
    samples_of_side = PARTS * np.arange(len(ys) - 1)[:, None] + np.arange(PARTS + 1)

    def changes_along_y(x: float) -> NDArray:
        return np.diff(fields.at(np.array([x]), fine_ys).mask(formula)[0]).reshape(-1, PARTS).any(axis=1)

    boundary = [NO_BOUNDARY]
    for (west, east), sides in zip(pairwise(xs), pairwise(map(changes_along_y, xs)), strict=True):
        fine_xs = np.linspace(west, east, PARTS + 1)
        changes_along_x = np.diff(fields.at(fine_xs, ys).mask(formula), axis=0).sum(axis=0) > 0
        chosen_ys = fine_ys[np.unique(samples_of_side[np.any([*sides, changes_along_x[1:], changes_along_x[:-1]], 0)])]
        if len(chosen_ys):
            is_open = fields.at(fine_xs, chosen_ys).mask(formula)
            boundary.append(
                pixel_boundary(is_open, _edges(fine_xs, west, east), _edges(chosen_ys, *chosen_ys[[0, -1]]))
            )
    return np.concatenate(boundary)


def _edges(samples: NDArray, first: float, last: float) -> NDArray:
    """Return the sides of the pixels around some samples, which lie midway between them."""
    return np.r_[first, (samples[:-1] + samples[1:]) / 2, last]


def _report_open_mask(mask: str, fields: Fields) -> None:
    """Refuse a drawing that is too light to block anything, and warn of any other mask that blocks nothing."""
    raster = fields.raster(mask) if is_file(mask) and not split_reference(mask) else None
    if raster is not None and raster.is_image:
        darkest, lightest = raster.values.min(), raster.values.max()
        if 0.5 < darkest < lightest - _MIN_CONTRAST and lightest <= 1:
            raise InputError(
                f"{mask} shows something, but blocks nothing: only what is darker than 0.5 is blocked, and its darkest "
                f'is {darkest:.2f}. To block its darker parts, set fields.land = "{mask}" and grid.mask = '
                f'"land > {(darkest + lightest) / 2:.2f}". If all is open, leave out grid.mask.'
            )
    warn("grid.mask blocks no node. In an image, only what is darker than mid-grey is blocked.")
