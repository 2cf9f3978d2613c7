"""The shapes and the points of a scenario, in the grid's coordinates."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.grid import Box, Disc, Polygon
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.thin_walls import PARTS, Segments
from jaxtraffic.io.geo.crs import could_be_degrees, length_unit
from jaxtraffic.io.geo.frame import NO_CRS, Frame
from jaxtraffic.io.geo.geojson import Layer, Region, polygons_of, read_layer, split_reference
from jaxtraffic.io.scenarios.schema import ShapeSection
from jaxtraffic.network.ids import label

# A line among the obstacles reaches this many cells to each side. Lines that were drawn to meet then do.
_LINE_REACH = 1 / PARTS
# If walls are not widened, it reaches far enough to cover a row of nodes wherever it lies.
_WIDE_LINE_REACH = 0.51
# An open area includes its edge, so its boundary is taken to lie this many cells further out.
_BEYOND_EDGE = 1e-6
# An area of several features reaches this far out, which closes the slivers that rounding leaves between them.
_BEYOND_SLIVERS = 5e-3
# Coordinates that could be degrees are plainly the grid's own if they span this share of it.
_PLAIN_SPAN = 0.05


class Places:
    """Makes shapes of a scenario's tables and of its references to GeoJSON files, which are relative to the folder."""

    def __init__(self, frame: Frame, folder: Path) -> None:
        self.frame = frame
        self.folder = folder
        self._layer = cache(self._read_layer)

    def describe_grid(self) -> str:
        """Return the words that head a message on the grid's size, with the unit of its lengths if a CRS sets that."""
        return "grid" if self.frame.crs is None else f"grid, whose spacing is in {length_unit(self.frame.crs)}"

    def shape(self, value: ShapeSection | str) -> Shape:
        """Return a box, a disc, a polygon, or the area of `FILE.geojson` or `FILE.geojson:NAME`."""
        if isinstance(value, str):
            geometry = self._geometry(value)
            if not polygons_of(geometry):
                raise InputError(f"{value} has no polygon, and an area is needed here. Give one.")
            return Region(value, geometry)
        if value.disc is not None:
            x, y = self.frame.points(value.disc[:2]).tolist()
            return Disc(x, y, value.disc[2])
        if value.polygon is not None:
            return Polygon(self.frame.points(Polygon(value.polygon).vertices).tolist())
        assert value.box is not None
        corners = np.array(value.box)[[[0, 1], [2, 1], [2, 3], [0, 3]]]
        placed = self.frame.points(corners)
        return Box(*value.box) if np.array_equal(placed, corners) else Polygon(placed.tolist())

    def shape_or_point(self, value: ShapeSection | str | list[float]) -> Shape | NDArray:
        """Act as `shape`, but take a point too, or a feature that is one."""
        if isinstance(value, list):
            return self.frame.points(value)
        if isinstance(value, str) and (geometry := self._geometry(value)).geom_type == "Point":
            return np.array(geometry.coords[0])
        return self.shape(value)

    def obstacle(self, value: ShapeSection | str, widen_walls: bool) -> Shape:
        """Act as `shape`, but make each line of a file into a wall."""
        if not isinstance(value, str):
            return self.shape(value)
        geometry = self._geometry(value)
        lines = [part for part in getattr(geometry, "geoms", [geometry]) if not part.area]
        reach = _LINE_REACH if widen_walls else _WIDE_LINE_REACH
        for line in lines:
            geometry = geometry.union(line.buffer(reach * self.frame.spacing))
        return Region(value, geometry)

    def names(self, file: str) -> set[str]:
        """Return the names of a file's features."""
        return set().union(*self._layer(file).names)

    def field(self, reference: str, x: NDArray, y: NDArray, margin: float) -> NDArray:
        """Return the values of `FILE.geojson` or `FILE.geojson:NAME` at the points, which are 0 outside the features.

        A name is that of a property, which gives each feature its value. Failing that, it is that of some features,
        whose value is 1. Where features overlap, the smallest one that has a value holds.
        """
        found = np.zeros(x.shape)
        for geometry, value in self._valued_areas(reference):
            found[Region(reference, geometry).contains(x, y, margin)] = value
        return found

    def boundary(self, reference: str, is_outline: bool = False) -> Segments:
        """Return the boundary of an outline, or of the area in which `field` is above ½."""
        areas = [(self._geometry(reference), 1.0)] if is_outline else self._valued_areas(reference)
        area = areas[0][0].difference(areas[0][0])
        for geometry, value in areas:
            area = area.union(geometry) if value > 0.5 else area.difference(geometry)
        file, name = _split(reference)
        layer = self._layer(file)
        is_single = len(layer.features(name if label(name) in self.names(file) else None)) == 1
        reach = _BEYOND_EDGE if is_single else _BEYOND_SLIVERS
        return Region(reference, area.buffer(reach * self.frame.spacing, quad_segs=1))._boundary(self.frame.spacing)

    def _valued_areas(self, reference: str) -> list[tuple[Any, float]]:
        """Return the areas of a field with their values. A later one holds where they overlap."""
        file, name = _split(reference)
        layer = self._layer(file)
        if name is None or (label(name) in self.names(file) and not any(name in own for own in layer.properties)):
            return [(layer.geometry(name), 1.0)]
        values = layer.values(name)
        order = np.lexsort(([-own.area for own in layer.geometries], ~np.isnan(values)))
        return list(zip(layer.geometries[order], values[order], strict=True))

    def _geometry(self, reference: str) -> Any:
        file, name = _split(reference)
        return self._layer(file).geometry(name)

    def _read_layer(self, file: str) -> Layer:
        layer = read_layer(self.folder / file)
        if self.frame.crs is None and not self.frame.is_plain and could_be_degrees(layer.extent.corners):
            span = np.ptp(np.clip(layer.extent.corners, *self.frame.corners), axis=0).max()
            if span < _PLAIN_SPAN * max(self.frame.size):
                raise InputError(
                    f"{layer.path} may be in longitude and latitude, but it does not meet the grid as such. If it is, "
                    "give grid.corner, or leave out grid.size and give grid.outline. If its coordinates are the "
                    f'grid\'s own, set grid.crs = "{NO_CRS}".'
                )
        return layer.transformed(self.frame.crs)


def _split(reference: str) -> tuple[str, str | None]:
    parts = split_reference(reference)
    if parts is None:
        raise InputError(f'{reference!r} is no shape. Give a box, a disc, a polygon, or a file such as "city.geojson".')
    return parts
