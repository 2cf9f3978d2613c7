"""The fields of a scenario, each a number, a formula or a file, evaluated at the nodes of a grid."""

import keyword
from collections.abc import Mapping
from copy import copy
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.core.memory import require_memory_for_fields
from jaxtraffic.errors import InputError, counted, located
from jaxtraffic.grid.lattice import EDGE_MARGIN, describe_point, node_counts
from jaxtraffic.io.geo import geotiff
from jaxtraffic.io.geo.geojson import split_reference
from jaxtraffic.io.scenarios.formulas import FUNCTIONS, Formula
from jaxtraffic.io.scenarios.places import Places
from jaxtraffic.io.scenarios.rasters import SUFFIXES, Raster, read_raster

# A field may be defined by way of a chain of at most this many others.
MAX_CHAIN = 20
# A node is on a raster's sample if it is within this share of their spacing.
_ON_SAMPLE = 1e-9
# A raster whose proportions differ from the city's by more than this factor is probably transposed or the wrong one.
_MAX_DISTORTION = 1.15


class Fields:
    """Evaluates fields at the nodes of the grid that `places` has. Formulas may use `x`, `y` and the `named` fields.

    `of_cells` puts the nodes in the middles of the cells. `nodata` is the value of a field where a map from a GIS has
    none. `stretch` lays a file over the whole grid even if it does not seem to belong there.
    """

    def __init__(
        self, places: Places, named: Mapping[str, float | str], of_cells: bool, nodata: float | None, stretch: bool
    ) -> None:
        corner, size, spacing, *_ = places.frame
        steps = [np.arange(count - of_cells) + of_cells / 2 for count in node_counts(size, spacing)]
        xs, ys = (start + spacing * step for start, step in zip(corner, steps, strict=True))
        require_memory_for_fields(sum(isinstance(field, str) for field in named.values()), len(xs) * len(ys))
        self.axes = (xs, ys)
        self._points = self.axes
        self._stretch = stretch
        self.raster = cache(self._read_raster)
        self._named = named
        self._folder = places.folder
        self._of_cells = of_cells
        self._places = places
        self._nodata = nodata
        self._gaps: dict[str, NDArray] = {}
        self._values = dict(zip("xy", np.meshgrid(xs, ys, indexing="ij", copy=False), strict=True))
        self._pending: list[str] = []
        self.names = ["x", "y", *named]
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

    def evaluate(self, field: float | str) -> NDArray:
        """Return the field's values [nx, ny], or a scalar if it is the same everywhere."""
        if is_file(field):
            return self._from_file(str(field), smooth=True)
        formula = Formula.parse(field, self.names)
        with np.errstate(all="ignore"):  # The model checks the values, and only on open nodes.
            return np.asarray(formula.evaluate(np, {name: self[name] for name in formula.names}), float)

    def mask(self, field: str) -> NDArray:
        """Return where a field exceeds one half, as the white of an image does."""
        values = self._from_file(field, smooth=False) if is_file(field) else self.evaluate(field)
        return self.everywhere(values) > 0.5

    def everywhere(self, values: NDArray) -> NDArray:
        """Return the values [nx, ny] of a field that may be a scalar."""
        return np.broadcast_to(values, self._values["x"].shape)

    def at(self, xs: NDArray, ys: NDArray) -> "Fields":
        """Return the same fields at the points `xs` × `ys`, in place of the nodes."""
        moved = copy(self)
        moved._points = (xs, ys)
        moved._gaps = {}
        moved._values = dict(zip("xy", np.meshgrid(xs, ys, indexing="ij", copy=False), strict=True))
        return moved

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
                    f"put there, as in grid.nodata = 0. Or, if they are outside the city, block them, as grid.mask = "
                    f'"{name}" does if its other values are above ½.'
                )

    def _from_file(self, name: str, smooth: bool) -> NDArray:
        if split_reference(name):
            values = self._places.field(name, self["x"], self["y"], self.margin)
        elif (raster := self.raster(name)) is not None:
            return self._resample(self._folder / name, raster, smooth)
        else:
            points = np.stack([self["x"], self["y"]], axis=-1)
            values = geotiff.sample(self._folder / name, points, self._places.frame.crs, smooth)
        if not smooth:  # This is a mask, in which NoData is blocked.
            return values
        if self._nodata is not None:
            return np.where(np.isnan(values), self._nodata, values)
        self._gaps[name] = np.isnan(values)
        return values

    def _read_raster(self, name: str) -> Raster | None:
        """Return a file that is laid over the whole grid, or None for a GeoTIFF that has a place of its own on it."""
        path = self._folder / name
        if not geotiff.is_geotiff(path):
            raster = read_raster(path)
        else:
            frame = self._places.frame
            found = geotiff.extent_of(path)
            if found is not None and frame.can_place(found[0]):
                return None
            if found is not None and not self._stretch:
                low, high, grid_low, grid_high = map(describe_point, [*found[0].corners, *frame.corners])
                raise InputError(
                    f"{path} reaches from {low} to {high}, and does not meet the grid, from {grid_low} to "
                    f"{grid_high}. To keep it in its place, give grid.corner, or leave out grid.size. To lay it over "
                    "the whole grid, set grid.stretch = true."
                )
            raster = Raster(geotiff.read_whole(path), is_image=True)
        if raster.axes is None and not self._stretch:
            self._check_proportions(path, raster.values.shape)
        return raster

    def _resample(self, path: Path, raster: Raster, smooth: bool) -> NDArray:
        values = raster.values
        for axis in 0, 1:
            place = np.interp(self._points[axis], self.axes[axis], self._in_samples(path, raster, axis))
            if not smooth:
                place = np.floor(place + 0.5 + _ON_SAMPLE)
            place = np.clip(place, 0, values.shape[axis] - 1)
            below = np.floor(place + _ON_SAMPLE).astype(int)
            above = np.ceil(place - _ON_SAMPLE).astype(int)
            low = values.take(below, axis)
            high = values.take(above, axis)
            share = np.expand_dims(place - below, 1 - axis)
            with np.errstate(invalid="ignore"):
                blend = (1 - share) * low + share * high
            # Beside a gap in the data take the nearest sample, as a mask does, so that the gap does not spread.
            values = np.where(np.isfinite(blend), blend, np.where(share + _ON_SAMPLE < 0.5, low, high))
        return values

    def sample_positions(self, raster: Raster, axis: int) -> NDArray:
        """Return the coordinates of a raster's samples along one axis."""
        if raster.axes is not None:
            return raster.axes[axis]
        low, high = self._places.frame.corners[:, axis]
        count = raster.values.shape[axis]
        if self._of_cells or (raster.is_image and count != len(self.axes[axis])):
            return low + (np.arange(count) + 0.5) * (high - low) / count
        return np.linspace(low, high, count)

    def _in_samples(self, path: Path, raster: Raster, axis: int) -> NDArray:
        """Return where each node falls along one axis of the raster, in samples."""
        nodes = self.axes[axis]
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
        nx, ny = (len(axis) for axis in self.axes)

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
    return isinstance(field, str) and (Path(field).suffix.lower() in SUFFIXES or bool(split_reference(field)))
