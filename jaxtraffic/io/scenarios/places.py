"""The shapes and the points of a scenario, in the grid's coordinates."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, located
from jaxtraffic.grid import AnyOf, Box, Disc, Line, Polygon
from jaxtraffic.grid.lattice import describe_point
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.thin_walls import PARTS, Segments
from jaxtraffic.io.geo.crs import could_be_degrees, length_unit, transform
from jaxtraffic.io.geo.frame import NO_CRS, Frame
from jaxtraffic.io.geo.geojson import Layer, Region, polygons_of, read_layer, split_reference
from jaxtraffic.io.geo.names import FeatureNames
from jaxtraffic.io.scenarios.schema import FacilitySection, ShapeSection

# A line among the obstacles reaches this many cells to each side. Lines that were drawn to meet then do.
_LINE_REACH = 1 / PARTS
# If walls are not widened, it reaches far enough to cover a row of nodes wherever it lies.
_WIDE_LINE_REACH = 0.51
# An open area includes its edge, so its boundary is taken to lie this many cells further out.
_BEYOND_EDGE = 1e-6
# An area of several features reaches this far out, which closes the slivers that rounding leaves between them.
_BEYOND_SLIVERS = 5e-3
# A box that must be projected is cut off this many times the city's size beyond it.
_BOX_OVERHANG = 1.0
# Coordinates that could be degrees are plainly the grid's own if they span this share of it.
_PLAIN_SPAN = 0.05


class Places:
    """Makes shapes of a scenario's tables and of its references to GeoJSON files, which are relative to the folder."""

    def __init__(self, frame: Frame, folder: Path) -> None:
        self.frame = frame
        self.folder = folder
        self._layer = cache(self._read_layer)
        self._place = cache(self._make_place)  # Trips that share a district then share its shape.

    def describe_grid(self) -> str:
        """Return the words that head a message on the grid's size, with the unit of its lengths if a CRS sets that."""
        return "grid" if self.frame.crs is None else f"grid, whose spacing is in {length_unit(self.frame.crs)}"

    def shape(self, value: ShapeSection | str) -> Shape:
        """Return a box, a disc, a polygon, a line, or the shape of `FILE.geojson` or `FILE.geojson:NAME`."""
        if isinstance(value, str):
            if not isinstance(shape := self._place(value), Shape):
                raise InputError(f"{value} has no polygon, and an area is needed here. Give one.")
            return shape
        if value.disc is not None:
            x, y = self.frame.points(value.disc[:2]).tolist()
            return Disc(x, y, value.disc[2])
        if value.polygon is not None:
            return Polygon(self.frame.points(Polygon(value.polygon).vertices).tolist())
        if value.line is not None:
            return Line(self.frame.points(Line(value.line).vertices).tolist())
        assert value.box is not None
        corners = np.array(value.box)[[[0, 1], [2, 1], [2, 3], [0, 3]]]
        crs = self.frame.crs_of(corners)
        if crs is self.frame.crs:
            return Box(*value.box)
        if crs is self.frame.as_written.crs:  # Far from the city, the sides of a box are no longer straight.
            low, high = self.frame.as_written.corners
            corners = np.clip(corners, low - _BOX_OVERHANG * (high - low), high + _BOX_OVERHANG * (high - low))
        return Polygon(transform(corners, crs, self.frame.crs).tolist())

    def shape_or_point(self, value: Any) -> Shape | NDArray:
        """Act as `shape`, but take a point too, or a feature that is one."""
        if isinstance(value, list):
            return self.frame.points(value)
        return self._place(str(value)) if isinstance(value, str | int) else self.shape(value)

    def any_of(self, entries: str | list[Any], named: Callable[[Any], Any] | None = None) -> AnyOf:
        """Return the choice among some places, or among the features of a file. `named` finds a place by its name."""
        if isinstance(entries, str):
            return self._any_feature(entries)
        if not entries:
            raise InputError("any is empty. List the places to choose from.")
        places, costs, names = [], [], []
        for number, entry in enumerate(entries):
            section = entry if isinstance(entry, FacilitySection) else None
            value = (
                entry if section is None else section.point or (entry if section.feature is None else section.feature)
            )
            is_named = isinstance(value, str | int)
            with located(f"any.{number}"):
                places.append(named(value) if named and is_named else self.shape_or_point(value))
            costs.append(section.entry_cost if section else 0.0)
            names.append((section and section.name) or (place_name(value) if is_named else ""))
        return AnyOf(places, costs, names=names)

    def _any_feature(self, reference: str) -> AnyOf:
        """Each feature is a place, whose entry cost is its property `entry_cost` if the file has one."""
        file, name = _split(reference)
        layer = self._layer(file)
        rows = list(range(len(layer.geometries))) if name is None else layer.names.find(name)
        has_costs = any("entry_cost" in own for own in layer.properties)
        costs = np.nan_to_num(layer.values("entry_cost"), posinf=np.inf)[rows] if has_costs else ()
        places = [_as_place(f"feature {row + 1} of {file}", layer.geometries[row]) for row in rows]
        with located(file):
            return AnyOf(places, list(costs), names=[layer.names.name_of(row) for row in rows])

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

    def names(self, file: str) -> FeatureNames:
        """Return the names of a file's features."""
        return self._layer(file).names

    def small_district(self, reference: str) -> Region | None:
        """Return the area of a field that is 1 on some named features, if it is no larger than a cell."""
        file, name = _split(reference)
        if name is None or not self._selects_features(file, name):
            return None
        geometry = self._geometry(reference)
        return Region(reference, geometry) if 0 < geometry.area <= self.frame.spacing**2 else None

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
        is_single = len(layer.features(name if name and self.names(file).selects(name) else None)) == 1
        reach = _BEYOND_EDGE if is_single else _BEYOND_SLIVERS
        return Region(reference, area.buffer(reach * self.frame.spacing, quad_segs=1))._boundary(self.frame.spacing)

    def _valued_areas(self, reference: str) -> list[tuple[Any, float]]:
        """Return the areas of a field with their values. A later one holds where they overlap."""
        file, name = _split(reference)
        layer = self._layer(file)
        if name is None or self._selects_features(file, name):
            return [(layer.geometry(name), 1.0)]
        values = layer.values(name)
        order = np.lexsort(([-own.area for own in layer.geometries], ~np.isnan(values)))
        return list(zip(layer.geometries[order], values[order], strict=True))

    def _selects_features(self, file: str, name: str) -> bool:
        layer = self._layer(file)
        return layer.names.selects(name) and not any(name in own for own in layer.properties)

    def _make_place(self, reference: str) -> Shape | NDArray:
        return _as_place(reference, self._geometry(reference))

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
        layer = layer.transformed(self.frame.crs, assumed=self.frame.as_written.crs)
        if not layer.extent.meets(self.frame.corners + self.frame.spacing * np.array([[-1], [1]]), None):
            low, high, grid_low, grid_high = map(describe_point, [*layer.extent.corners, *self.frame.corners])
            raise InputError(
                f"{layer.path} reaches from {low} to {high}, and does not meet the grid, from {grid_low} to "
                f"{grid_high}. Check its CRS, grid.corner, and that longitude comes before latitude."
            )
        return layer


def place_name(value: Any) -> str:
    """Return the name of the district or the feature that a scenario refers to, or "" if it is neither."""
    if reference := split_reference(value):
        return reference[1] or reference[0]
    return str(value) if isinstance(value, str | int) else ""


def _as_place(name: str, geometry: Any) -> Shape | NDArray:
    if geometry.geom_type == "Point":
        return np.array(geometry.coords[0])
    if geometry.geom_type == "LineString":
        return Line(list(geometry.coords))
    if not polygons_of(geometry):
        raise InputError(f"{name} has no polygon, and is no single point or line. Give one of those.")
    return Region(name, geometry)


def _split(reference: str) -> tuple[str, str | None]:
    parts = split_reference(reference)
    if parts is None:
        raise InputError(
            f'{reference!r} is no shape. Give a table such as {{ box = ... }}, or a file such as "city.geojson".'
        )
    return parts
