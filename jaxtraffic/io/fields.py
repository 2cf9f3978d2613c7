"""The fields of a scenario, each a number, a formula or a file, evaluated at the nodes of a grid."""

import keyword
from collections.abc import Mapping
from copy import copy
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.core.memory import require_memory_for_fields
from jaxtraffic.errors import InputError, counted, located, warn
from jaxtraffic.grid.lattice import EDGE_MARGIN, describe_point
from jaxtraffic.io.formulas import FUNCTIONS, Formula
from jaxtraffic.io.geo import geotiff
from jaxtraffic.io.geo.frame import Frame
from jaxtraffic.io.geo.geojson import split_reference
from jaxtraffic.io.places import Places
from jaxtraffic.io.rasters import SUFFIXES, Raster, read_raster

# A field may be defined by way of a chain of at most this many others.
MAX_CHAIN = 20
# A node is on a raster's sample if it is within this share of their spacing.
_ON_SAMPLE = 1e-9
# A raster whose proportions differ from the city's by more than this factor is probably transposed or the wrong one.
_MAX_DISTORTION = 1.15


class Fields:
    """Evaluates fields at the nodes `xs` × `ys`. Formulas may use `x`, `y` and the `named` fields.

    `places` puts maps from a GIS on the grid, and `nodata` is the value of a field where such a map has none.
    """

    def __init__(
        self,
        xs: NDArray,
        ys: NDArray,
        named: Mapping[str, float | str],
        folder: Path,
        of_cells: bool = False,
        places: Places | None = None,
        nodata: float | None = None,
    ) -> None:
        require_memory_for_fields(sum(isinstance(field, str) for field in named.values()), len(xs) * len(ys))
        self._axes = (xs, ys)
        self._parts = (1, 1)
        self._named = named
        self._folder = folder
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
        if _is_file(field):
            return self._from_file(str(field), smooth=True)
        formula = Formula.parse(field, self.names)
        with np.errstate(all="ignore"):  # The model checks the values, and only on open nodes.
            return np.asarray(formula.evaluate(np, {name: self[name] for name in formula.names}), float)

    def mask(self, field: str) -> NDArray:
        """Return where a field exceeds one half, as the white of an image does."""
        values = self._from_file(field, smooth=False) if _is_file(field) else self.evaluate(field)
        return self.everywhere(values) > 0.5

    def everywhere(self, values: NDArray) -> NDArray:
        """Return the values [nx, ny] of a field that may be a scalar."""
        return np.broadcast_to(values, self._values["x"].shape)

    def subdivided(self, parts: tuple[int, int]) -> "Fields":
        """Return the same fields at the points that divide each edge along x and along y into so many parts."""
        finer = copy(self)
        finer._parts = parts
        finer._gaps = {}
        axes = map(_subdivide, self._axes, parts)
        finer._values = dict(zip("xy", np.meshgrid(*axes, indexing="ij", copy=False), strict=True))
        return finer

    @property
    def margin(self) -> float:
        """The distance within which a point is on the edge of a shape. Only nodes need one, and it is slow to test."""
        return EDGE_MARGIN * self._places.frame.spacing if self._places and self._parts == (1, 1) else 0.0

    def require_data(self, is_open: NDArray) -> None:
        """Raise an `InputError` if a map that has been read as a field has no data at an open node."""
        for name, has_gap in self._gaps.items():
            nodes = np.argwhere(has_gap & is_open)
            if len(nodes):
                first = describe_point([axis[index] for axis, index in zip(self._axes, nodes[0], strict=True)])
                raise InputError(
                    f"{name} has no data at {counted(len(nodes), 'open node')}, such as {first}. Give the value to "
                    f"put there, as in grid.nodata = 0. Or, if they are outside the city, block them, as grid.mask = "
                    f'"{name}" does if its other values are above ½.'
                )

    def _from_file(self, name: str, smooth: bool) -> NDArray:
        path = self._folder / name
        if self._places is not None and split_reference(name):
            values = self._places.field(name, self["x"], self["y"], self.margin)
        elif self._places is not None and geotiff.is_geotiff(path):
            values = self._from_geotiff(path, self._places.frame, smooth)
        else:
            return self._resample(path, read_raster(path), smooth)
        if not smooth:  # This is a mask, in which NoData is blocked.
            return values
        if self._nodata is not None:
            return np.where(np.isnan(values), self._nodata, values)
        self._gaps[name] = np.isnan(values)
        return values

    def _from_geotiff(self, path: Path, frame: Frame, smooth: bool) -> NDArray:
        found = geotiff.extent_of(path)
        if found is not None and frame.can_place(found[0]):
            return geotiff.sample(path, np.stack([self["x"], self["y"]], axis=-1), frame.crs, smooth)
        if found is not None:
            low, high, grid_low, grid_high = map(describe_point, [*found[0].corners, *frame.corners])
            warn(
                f"{path} reaches from {low} to {high}, and does not meet the grid, from {grid_low} to {grid_high}. It "
                "is stretched over the grid. To keep it in its place, give grid.corner, or leave out grid.size."
            )
        return self._resample(path, Raster(geotiff.read_whole(path), is_image=True), smooth)

    def _resample(self, path: Path, raster: Raster, smooth: bool) -> NDArray:
        values = raster.values
        if raster.axes is None:
            self._warn_if_distorted(path, values.shape)
        for axis in 0, 1:
            place = _subdivide(self._in_samples(path, raster, axis), self._parts[axis])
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

    def _in_samples(self, path: Path, raster: Raster, axis: int) -> NDArray:
        """Return where each node falls along one axis of the raster, in samples."""
        nodes = self._axes[axis]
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

    def _warn_if_distorted(self, path: Path, shape: tuple[int, ...]) -> None:
        nx, ny = (len(axis) for axis in self._axes)
        distortions = [(shape[0] - edge) * (ny - 1) / max((shape[1] - edge) * (nx - 1), 1) for edge in (0, 1)]
        if not any(1 / _MAX_DISTORTION < distortion < _MAX_DISTORTION for distortion in distortions):
            warn(
                f"{path} is {shape[0]} wide and {shape[1]} high, and is stretched over a grid of {nx} by {ny} nodes. "
                "Check its orientation: .npy is indexed [x, y], while images and tables are maps, north up."
            )


def _subdivide(values: NDArray, parts: int) -> NDArray:
    return np.interp(np.arange((len(values) - 1) * parts + 1) / parts, np.arange(len(values)), values)


def _is_file(field: float | str) -> bool:
    return isinstance(field, str) and (Path(field).suffix.lower() in SUFFIXES or bool(split_reference(field)))
