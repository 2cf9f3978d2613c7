"""A scenario's mask, and its true boundary, which shows the walls that lie between the nodes."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, InputWarning, warn
from jaxtraffic.grid.thin_walls import NO_BOUNDARY, PARTS, Segments, pixel_boundary
from jaxtraffic.io.geo import geotiff
from jaxtraffic.io.geo.geojson import split_reference
from jaxtraffic.io.scenarios.fields import Fields, is_file
from jaxtraffic.io.scenarios.places import Places

# A node on the side of a pixel belongs to the pixel to its north or east, so the sides move this many cells south-west.
_PIXEL_SHIFT = 1e-6
# An image is a drawing of something if its brightness varies by more than this.
_MIN_CONTRAST = 0.1


def mask_boundary(mask: str, fields: Fields, places: Places, folder: Path) -> Segments:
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


def report_open_mask(mask: str, fields: Fields) -> None:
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
