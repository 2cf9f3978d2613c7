"""A scenario's grid, with its obstacles, its fields, and its mask, whose boundary shows the walls between the nodes."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, located
from jaxtraffic.grid import Box, Grid, Line
from jaxtraffic.grid.lattice import EDGE_MARGIN, describe_point, make_grid
from jaxtraffic.grid.thin_walls import NO_BOUNDARY, PARTS, Segments, pixel_boundary, ring_segments
from jaxtraffic.io.geo import geotiff
from jaxtraffic.io.geo.crs import length_unit, parse_crs, transform
from jaxtraffic.io.geo.frame import Frame, find_frame
from jaxtraffic.io.geo.geojson import split_reference
from jaxtraffic.io.scenarios.fields import Fields, is_file
from jaxtraffic.io.scenarios.places import Places

if TYPE_CHECKING:
    from jaxtraffic.city.city import City

# A node on the side of a pixel belongs to the pixel to its north or east, so the sides move this many cells south-west.
_PIXEL_SHIFT = 1e-6
# The side of a rectangle that is projected anew is followed in this many straight pieces.
_SIDE_PIECES = 64
# Roads give `pdue` these fields too. As formulas, they follow any change of the pace or the capacity.
_FIELDS_OF_CELLS = {"speed": "1 / pace", "jam_density": "4 * capacity / (period * speed)"}


def locate_city(settings: Any, folder: Path, of_cells: bool = False) -> tuple[Places, "City | None"]:
    """Find the rectangle and the CRS of a continuum's grid, and read any roads. `of_cells` is as in `build_grid`."""
    if settings.roads is not None:
        return _locate_roads(settings, folder, of_cells)
    with located("grid"):
        frame = find_frame(settings.grid, list(_strings(settings.model_dump(exclude={"units"}))), folder, of_cells)
    label = settings.units.length
    if frame.crs is not None and label in {"m", "km", "ft", "mi"} - {length_unit(frame.crs)}:
        raise InputError(
            f"units.length is {label}, but the maps and the grid are in {length_unit(frame.crs)}, the unit of "
            f"{frame.crs.name}. Give all lengths, speeds and costs per length in that unit, and say so in units.length."
        )
    return Places(frame, folder), None


def _locate_roads(settings: Any, folder: Path, of_cells: bool) -> tuple[Places, "City"]:
    from jaxtraffic.io.roads import read_city  # It imports all that reads and solves a network.

    for key in sorted(settings.grid.model_fields_set & {"size", "corner", "crs"}):
        raise InputError(
            f"grid.{key}: the roads give the grid its place and its size. Remove the key. To block a part of the city, "
            "give grid.outline or grid.mask. To give the roads a CRS, set their network_crs."
        )
    if settings.grid.spacing is None:
        raise InputError("grid: spacing is missing. Give the side of a cell, in the unit of the links' lengths.")
    with located("roads"):
        city = read_city(settings.roads, settings.grid.spacing, folder)
    grid = city.grid
    size = grid.spacing * (np.array(grid.shape) - 1 + of_cells)
    crs = None if grid.crs is None else parse_crs(grid.crs)
    return Places(Frame(grid.corner - of_cells * grid.spacing / 2, size.tolist(), grid.spacing, crs), folder), city


def build_grid(
    settings: Any,
    places: Places,
    named: Mapping[str, float | str],
    folder: Path,
    city: "City | None",
    of_cells: bool = False,
) -> tuple[Grid, Fields]:
    """Return the grid and the fields on it. `of_cells` puts the nodes in the middles of the cells."""
    section = settings.grid
    frame = places.frame
    given = {} if city is None else city._named_fields() | (_FIELDS_OF_CELLS if of_cells else {})
    fields = Fields(places, named, of_cells, section, given)
    mask = fields.everywhere(np.array(True))
    boundaries = [NO_BOUNDARY]
    if section.mask is not None:
        with located("grid.mask"):
            mask = fields.mask(section.mask)
            boundaries.append(_mask_boundary(section.mask, fields, places, folder))
    if city is not None:
        mask = mask & city.grid.mask
        edges = (np.append(nodes, nodes[-1] + frame.spacing) - frame.spacing / 2 for nodes in fields.axes)
        boundaries.append(pixel_boundary(city.grid.mask, *edges))
    if frame.source is not None and section.size is not None:  # The grid is then larger than the scenario's rectangle.
        mask = mask & Box(*frame.source.corners.ravel()).contains(fields["x"], fields["y"], EDGE_MARGIN * frame.spacing)
        boundaries.append(_projected_rectangle(frame.source, frame.crs))
    if section.outline is not None:
        x, y = fields.positions
        with located("grid.outline"):
            if isinstance(outline := places.shape(section.outline), Line):
                raise InputError(f"{section.outline} has no polygon, and an area is needed here. Give one.")
            mask = mask & outline.contains(x, y, fields.margin)
            boundaries.append(places.boundary(section.outline, is_outline=True))
    shapes = []
    for number, obstacle in enumerate(
        [settings.obstacles] if isinstance(settings.obstacles, str) else settings.obstacles
    ):
        with located(f"obstacles.{number}"):
            shapes.append(places.obstacle(obstacle, section.widen_walls))
    wkt = None if frame.crs is None else frame.crs.to_wkt()
    corner = frame.corner.tolist()
    boundary = np.concatenate(boundaries)
    grid = make_grid(frame.size, frame.spacing, mask, shapes, corner, wkt, section.widen_walls, of_cells, boundary)
    fields.place_on(grid)
    return grid, fields


def _projected_rectangle(frame: Frame, crs: Any) -> Segments:
    (west, south), (east, north) = frame.corners
    sides = ring_segments(np.array([[west, south], [east, south], [east, north], [west, north]]))
    vertices = np.linspace(sides[:, 0], sides[:, 1], _SIDE_PIECES, endpoint=False, axis=1).reshape(-1, 2)
    return ring_segments(transform(vertices, frame.crs, crs))


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)


def coarser_grids(settings: Any, grid: Grid, max_cells: int, of_cells: bool = False) -> Iterator[dict[str, Any]]:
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
        if settings.roads is None:
            yield {"grid.spacing": spacing, "grid.size": (spacing * -(-cells // factor)).tolist(), **place}
        # Roads set the size themselves, and a scenario's coordinates may be in another CRS than the grid's.
        if grid.crs is not None or settings.roads is not None:
            yield {"grid.spacing": spacing}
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
    if not is_file(mask):
        return _sampled_boundary(mask, fields, xs, ys)
    written = frame.as_written
    if (raster := fields.raster(mask, True)) is None:
        sides = np.meshgrid(xs, ys[[0, -1]]), np.meshgrid(xs[[0, -1]], ys)
        around = np.concatenate([np.stack(side, axis=-1).reshape(-1, 2) for side in sides])
        boundary = geotiff.mask_boundary(folder / mask, transform(around, frame.crs, written.crs), written.crs)
    else:
        beyond = written.corners + written.spacing * np.array([[-1], [1]])
        edges = (_edges(fields.sample_positions(raster, axis), *beyond[:, axis]) for axis in (0, 1))
        boundary = pixel_boundary(raster.values > 0.5, *edges)
    return transform(boundary, written.crs, frame.crs) - _PIXEL_SHIFT * frame.spacing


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
