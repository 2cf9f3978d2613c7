"""The fields of a scenario, each a number, a formula or a file, evaluated at the nodes of a grid."""

import keyword
from collections.abc import Callable, Mapping
from copy import copy
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.core.memory import require_memory_for_fields
from jaxtraffic.errors import InputError, counted, located
from jaxtraffic.grid.lattice import EDGE_MARGIN, Grid, describe_point, node_counts
from jaxtraffic.grid.snapping import nearest_shares
from jaxtraffic.io.geo import geotiff
from jaxtraffic.io.geo.crs import transform
from jaxtraffic.io.geo.frame import Frame
from jaxtraffic.io.geo.geojson import split_reference
from jaxtraffic.io.geo.pixels import require_dark_parts
from jaxtraffic.io.scenarios.formulas import FUNCTIONS, Formula
from jaxtraffic.io.scenarios.places import Places
from jaxtraffic.io.scenarios.rasters import SUFFIXES, Raster, read_raster
from jaxtraffic.io.scenarios.schema import GridSection
from jaxtraffic.io.tables.workbooks import names_table

# A field may be defined by way of a chain of at most this many others.
MAX_CHAIN = 20
# A node is on a raster's sample if it is within this share of their spacing.
_ON_SAMPLE = 1e-9
# A raster whose proportions differ from the city's by more than this factor is probably transposed or the wrong one.
_MAX_DISTORTION = 1.15


class Fields:
    """Evaluates fields at the nodes of the grid that `places` has. Formulas may use `x`, `y` and the `named` fields.

    `of_cells` puts the nodes in the middles of the cells. `section` has the keys that say how files are read. Formulas
    and files that state no place are in the scenario's own coordinates, even if the grid has been projected anew.
    The `given` fields are those of the roads. A named field of the same name takes the place of one, and may use it.
    """

    def __init__(
        self,
        places: Places,
        named: Mapping[str, float | str],
        of_cells: bool,
        section: GridSection,
        given: Mapping[str, Any],
    ) -> None:
        frame = places.frame
        self.axes = _axes(frame, of_cells)
        self._written_axes = _axes(frame.as_written, of_cells)
        nodes = len(self.axes[0]) * len(self.axes[1])
        require_memory_for_fields(sum(isinstance(field, str) for field in named.values()), nodes)
        self._section = section
        self._grid: Grid | None = None
        self.raster = cache(self._read_raster)
        self._named = named
        self._given = given
        self._folder = places.folder
        self._of_cells = of_cells
        self._places = places
        self._move_to(self.axes)
        self._pending: list[str] = []
        self.names = ["x", "y", *{**given, **named}]
        for name in named:
            if (
                not (name.isidentifier() and name.isascii())
                or keyword.iskeyword(name)
                or name in {"x", "y", *FUNCTIONS}
            ):
                raise InputError(
                    f"fields: {name!r} is taken, or is not a name. Choose another, of letters, digits and _."
                )
        for name in named:
            self[name]

    def __getitem__(self, name: str) -> NDArray:
        if name in self._given and (name not in self._named or self._pending[-1:] == [name]):
            return self._given_field(name)
        if name in self._pending:
            raise InputError(f"{name} is defined by way of itself. Break the circle.")
        if len(self._pending) > MAX_CHAIN:
            raise InputError(f"more than {MAX_CHAIN} fields wait for one another. Define each above those that use it.")
        if name not in self._values:
            self._pending.append(name)
            with located(f"fields.{name}"):
                self._values[name] = self.evaluate(self._named[name])
            self._pending.pop()
        return self._values[name]

    def _given_field(self, name: str) -> NDArray:
        values = self._given[name]
        if isinstance(values, str):
            return self.evaluate(values)
        if self._points is self.axes or not values.ndim:
            return values
        nearest = (
            np.searchsorted((own[1:] + own[:-1]) / 2, points)
            for own, points in zip(self.axes, self._points, strict=True)
        )
        return values[np.ix_(*nearest)]

    def in_time(self, field: float | str) -> NDArray | Callable[[float], NDArray]:
        """Act as `evaluate`, but return a function of the time if the field is a formula of `t`."""
        if (
            is_file(field)
            or "t" in self.names
            or "t" not in (formula := Formula.parse(field, [*self.names, "t"])).names
        ):
            return self.evaluate(field)

        def at_time(time: float) -> NDArray:
            with np.errstate(all="ignore"):
                return formula.evaluate(np, {name: time if name == "t" else self[name] for name in formula.names})

        return at_time

    def evaluate(self, field: float | str) -> NDArray:
        """Return the field's values [nx, ny], or a scalar if it is the same everywhere."""
        if is_file(field):
            return self._from_file(str(field), as_mask=False)
        formula = Formula.parse(field, self.names)
        with np.errstate(all="ignore"):  # The model checks the values, and only on open nodes.
            return np.asarray(formula.evaluate(np, {name: self[name] for name in formula.names}), float)

    def mask(self, field: str) -> NDArray:
        """Return where a field exceeds one half, as the white of an image does."""
        values = self._from_file(field, as_mask=True) if is_file(field) else self.evaluate(field)
        is_open = self.everywhere(values) > 0.5
        is_raster = is_file(field) and not split_reference(field)  # All its pixels were tested as they were read.
        if self._points is self.axes and is_open.all() and not is_raster:
            require_dark_parts(field, values, values)
        return is_open

    def everywhere(self, values: NDArray) -> NDArray:
        """Return the values [nx, ny] of a field that may be a scalar."""
        return np.broadcast_to(values, self._values["x"].shape)

    def at(self, xs: NDArray, ys: NDArray) -> "Fields":
        """Return the same fields at the points `xs` × `ys`, in place of the nodes."""
        moved = copy(self)
        moved._move_to((xs, ys))
        return moved

    def place_on(self, grid: Grid) -> None:
        """From now on, give a district that is smaller than a cell the nearest open node of this grid."""
        self._grid = grid
        if any(split_reference(own) and self._places.small_district(str(own)) for own in self._named.values()):
            self._move_to(self.axes)

    def _move_to(self, axes: tuple[NDArray, NDArray]) -> None:
        """Forget all values, and evaluate from now on at these points, whose `positions` are in the grid's CRS."""
        frame = self._places.frame
        self._points = axes
        self._gaps: dict[str, NDArray] = {}
        self.positions = np.meshgrid(*axes, indexing="ij", copy=False)
        self._written = np.meshgrid(*axes, indexing="ij", sparse=True)
        if frame.source is not None:
            written = transform(np.stack(self.positions, axis=-1), frame.crs, frame.source.crs)
            self._written = written[..., 0], written[..., 1]
        self._values = dict(zip("xy", np.broadcast_arrays(*self._written), strict=True))

    @property
    def margin(self) -> float:
        """The distance within which a point is on the edge of a shape. Only nodes need one, and it is slow to test."""
        return EDGE_MARGIN * self._places.frame.spacing if self._points is self.axes else 0.0

    def require_data(self, is_open: NDArray) -> None:
        """Raise an `InputError` if a map that has been read as a field has no data at an open node."""
        for name, has_gap in self._gaps.items():
            nodes = np.argwhere(has_gap & is_open)
            if len(nodes):
                first = describe_point([axis[index] for axis, index in zip(self.axes, nodes[0], strict=True)])
                raise InputError(
                    f"{name} has no data at {counted(len(nodes), 'open node')}, such as {first}. Give the value to "
                    f"put there, as in grid.nodata = 0. Or, if they are outside the city, block them: give the "
                    'file as fields.land, and set grid.mask = "land == land", which is false where it has no data.'
                )

    def _from_file(self, name: str, as_mask: bool) -> NDArray:
        path = self._folder / name
        if split_reference(name):
            values = self._from_features(name)
        elif (raster := self.raster(name, as_mask)) is not None:
            return self._resample(path, raster, smooth=not as_mask)
        else:
            points = np.stack([self["x"], self["y"]], axis=-1)
            values = geotiff.sample(path, points, self._places.frame.as_written.crs, as_mask)
            if self._points is self.axes and np.isnan(values).all():
                raise InputError(f"{path} has no data at any node of the grid. Check its CRS, and grid.corner.")
        if as_mask:  # NoData is blocked.
            return values
        if self._section.nodata is not None:
            return np.where(np.isnan(values), self._section.nodata, values)
        self._gaps[name] = np.isnan(values)
        return values

    def _from_features(self, reference: str) -> NDArray:
        x, y = self.positions
        values = self._places.field(reference, x, y, self.margin)
        grid = self._grid
        if grid is not None and not values[grid.mask].any() and (district := self._places.small_district(reference)):
            # The value is the share of a cell that the district fills, so a demand per area keeps its total.
            return nearest_shares(grid, district) * district.geometry.area / grid.spacing**2
        return values

    def _read_raster(self, name: str, as_mask: bool) -> Raster | None:
        """Return a file that is laid over the whole grid, or None for a GeoTIFF that has a place of its own on it."""
        path = self._folder / name
        if not geotiff.is_geotiff(path):
            raster = read_raster(path, as_mask, self._section.transparent)
            if as_mask and not np.isnan(raster.values).any():
                require_dark_parts(path, raster.values, raster.values)
        elif (found := geotiff.extent_of(path)) is None:
            raster = Raster(geotiff.read_whole(path, as_mask), is_image=True)
        elif (frame := self._places.frame.as_written).can_place(found[0]):
            return None
        else:
            low, high, grid_low, grid_high = map(describe_point, [*found[0].corners, *frame.corners])
            raise InputError(
                f"{path} reaches from {low} to {high}, and does not meet the grid, from {grid_low} to {grid_high}. "
                "Give grid.corner, or leave out grid.size and grid.corner to fit the grid to the outline or the mask."
            )
        if raster.axes is None and not self._section.stretch:
            self._check_proportions(path, raster.values.shape)
        return raster

    def _resample(self, path: Path, raster: Raster, smooth: bool) -> NDArray:
        def around(axis: int) -> tuple[NDArray, NDArray, NDArray]:
            place = np.interp(self._written[axis], self._written_axes[axis], self._in_samples(path, raster, axis))
            if not smooth:
                place = np.floor(place + 0.5 + _ON_SAMPLE)
            place = np.clip(place, 0, raster.values.shape[axis] - 1)
            below = np.floor(place + _ON_SAMPLE).astype(int)
            return below, np.ceil(place - _ON_SAMPLE).astype(int), place - below

        west, east, eastward = around(0)
        south, north, northward = around(1)
        values = raster.values
        below, above = (_blend(values[west, row], values[east, row], eastward) for row in (south, north))
        return _blend(below, above, northward)

    def sample_positions(self, raster: Raster, axis: int) -> NDArray:
        """Return the scenario's coordinates of a raster's samples along one axis."""
        if raster.axes is not None:
            return raster.axes[axis]
        low, high = self._places.frame.as_written.corners[:, axis]
        count = raster.values.shape[axis]
        if self._of_cells or (raster.is_image and count != len(self._written_axes[axis])):
            return low + (np.arange(count) + 0.5) * (high - low) / count
        return np.linspace(low, high, count)

    def _in_samples(self, path: Path, raster: Raster, axis: int) -> NDArray:
        """Return where each node falls along one axis of the raster, in samples."""
        nodes = self._written_axes[axis]
        count = raster.values.shape[axis]
        if raster.axes is not None:
            samples = raster.axes[axis]
            margin = np.diff(samples).max(initial=0) * (1 + _ON_SAMPLE)
            if nodes[0] < samples[0] - margin or nodes[-1] > samples[-1] + margin:
                raise InputError(
                    f"{path} covers {'xy'[axis]} from {samples[0]:g} to {samples[-1]:g}, and the grid from "
                    f"{nodes[0]:g} to {nodes[-1]:g}. Extend the table, or check its units."
                )
            return np.interp(nodes, samples, np.arange(count))
        if self._of_cells:  # The samples are then the middles of cells too.
            return (np.arange(len(nodes)) + 0.5) * count / len(nodes) - 0.5
        if raster.is_image and count != len(nodes):  # Pixels tile the city, where samples lie on its edges.
            return np.linspace(-0.5, count - 0.5, len(nodes))
        return np.linspace(0, count - 1, len(nodes))

    def _check_proportions(self, path: Path, shape: tuple[int, ...]) -> None:
        """Refuse a raster that the grid would distort, and say so if it would fit when transposed."""
        nx, ny = (len(axis) for axis in self._written_axes)

        def fits(width: int, height: int) -> bool:
            distortions = [(width - edge) * (ny - 1) / max((height - edge) * (nx - 1), 1) for edge in (0, 1)]
            return any(1 / _MAX_DISTORTION < distortion < _MAX_DISTORTION for distortion in distortions)

        if shape == (nx, ny) or fits(*shape):
            return
        sizes = f"{path} is {shape[0]} wide and {shape[1]} high, and the grid has {nx} by {ny} nodes"
        if fits(*shape[::-1]):
            raise InputError(
                f"{sizes}. Check its orientation: .npy is indexed [x, y], while images and tables are maps, north up. "
                "If it is right, and is to be stretched over the grid, set grid.stretch = true."
            )
        raise InputError(f"{sizes}. Correct grid.size. If the file is to be stretched, set grid.stretch = true.")


def is_file(field: float | str) -> bool:
    """Return whether a field is the path of a file, and not a number or a formula."""
    return isinstance(field, str) and (
        Path(field).suffix.lower() in SUFFIXES
        or names_table(field)
        or geotiff.names_tiff(field)
        or bool(split_reference(field))
    )


def _axes(frame: Frame, of_cells: bool) -> tuple[NDArray, NDArray]:
    """Return the x and the y of the nodes of a rectangle."""
    counts = node_counts(frame.size, frame.spacing)
    xs, ys = (
        start + frame.spacing * (np.arange(count - of_cells) + of_cells / 2)
        for start, count in zip(frame.corner, counts, strict=True)
    )
    return xs, ys


def _blend(low: NDArray, high: NDArray, share: NDArray) -> NDArray:
    """Interpolate linearly. Beside a gap in the data take the nearest sample, so that the gap does not spread."""
    with np.errstate(invalid="ignore"):
        blend = (1 - share) * low + share * high
    return np.where(np.isfinite(blend), blend, np.where(share + _ON_SAMPLE < 0.5, low, high))
