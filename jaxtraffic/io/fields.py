"""The fields of a scenario, each a number, a formula or a file, evaluated at the nodes of a grid."""

import keyword
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, located, warn
from jaxtraffic.io.formulas import FUNCTIONS, Formula
from jaxtraffic.io.rasters import SUFFIXES, Raster, read_raster

# A field may be defined by way of a chain of at most this many others.
MAX_CHAIN = 20
# A node is on a raster's sample if it is within this share of their spacing.
_ON_SAMPLE = 1e-9
# A raster whose proportions differ from the city's by more than this factor is probably transposed or the wrong one.
_MAX_DISTORTION = 1.15


class Fields:
    """Evaluates fields at the nodes `xs` × `ys`. Formulas may use `x`, `y` and the `named` fields."""

    def __init__(
        self, xs: NDArray, ys: NDArray, named: Mapping[str, float | str], folder: Path, of_cells: bool = False
    ) -> None:
        self._axes = (xs, ys)
        self._named = named
        self._folder = folder
        self._of_cells = of_cells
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
            return self._resample(self._folder / str(field), smooth=True)
        formula = Formula.parse(field, self.names)
        with np.errstate(all="ignore"):  # The model checks the values, and only on open nodes.
            return np.asarray(formula.evaluate(np, {name: self[name] for name in formula.names}), float)

    def mask(self, field: str) -> NDArray:
        """Return where a field exceeds one half, as the white of an image does."""
        values = self._resample(self._folder / field, smooth=False) if _is_file(field) else self.evaluate(field)
        return self.everywhere(values) > 0.5

    def everywhere(self, values: NDArray) -> NDArray:
        """Return the values [nx, ny] of a field that may be a scalar."""
        return np.broadcast_to(values, self._values["x"].shape)

    def _resample(self, path: Path, smooth: bool) -> NDArray:
        raster = read_raster(path)
        values = raster.values
        if raster.axes is None:
            self._warn_if_distorted(path, values.shape)
        for axis in 0, 1:
            place = self._places(path, raster, axis)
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

    def _places(self, path: Path, raster: Raster, axis: int) -> NDArray:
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


def _is_file(field: float | str) -> bool:
    return isinstance(field, str) and Path(field).suffix.lower() in SUFFIXES
