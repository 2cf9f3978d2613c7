"""The cells of one grid, on the host: which are open, which lead to each centre, and how fast they empty into it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from jaxtraffic.errors import InputError, located
from jaxtraffic.grid import Grid
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.pdue.direction_profile import FittedProfile

_SIDES = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
# A centre's outline is sampled this many times for each cell's width.
_SAMPLES_PER_CELL = 8
# A sample counts if a face is within this many cells of it.
_NEAR = 1.5


class Domain(NamedTuple):
    """The paper's Ω and its centres, on one grid.

    Attributes:
        grid: The cells.
        is_open: [nx, ny], the cells that traffic uses, which are on the grid's mask and in no centre.
        centres: [group, nx, ny], the cells of each centre.
        reachable: [group, nx, ny], the open cells from which the group's centre can be reached.
        sink: [face, group, nx, ny], the width in cells over which the centre takes a cell's flow at its western,
            eastern, southern and northern face.
    """

    grid: Grid
    is_open: NDArray
    centres: NDArray
    reachable: NDArray
    sink: NDArray


def build_domain(grid: Grid, shapes: Sequence[Shape], profile: FittedProfile, usable: NDArray | None = None) -> Domain:
    """Place the centres on a grid, or raise an `InputError`. If `usable` is given, it takes the place of the mask."""
    centres = np.stack([grid.covered_by(shape) for shape in shapes])
    is_open = (grid.mask if usable is None else usable) & ~centres.any(axis=0)
    components, _ = ndimage.label(is_open)
    sinks = []
    for number, (shape, centre) in enumerate(zip(shapes, centres, strict=True), start=1):
        with located(f"group {number}"):
            _require_cells(grid, shape, centre)
            sinks.append(_sink(grid, shape, centre, is_open, profile))
    reachable = np.stack([np.isin(components, components[sink.any(axis=0)]) for sink in sinks])
    return Domain(grid, is_open, centres & grid.mask, reachable, np.stack(sinks, axis=1))


def _require_cells(grid: Grid, shape: Shape, centre: NDArray) -> None:
    if not centre.any():
        places = (shape._outline(grid.spacing)[0] - grid.corner) / grid.spacing + 0.5
        if ((places >= 0) & (places <= grid.shape)).all(axis=1).any():
            raise InputError(
                f"the centre {shape} is smaller than a cell of {grid.spacing:g}, and covers the middle of none. Use a "
                "smaller spacing, or a larger centre."
            )
        raise InputError(f"the centre {shape} is outside the city. Move it onto the grid.")
    if not (centre & grid.mask).any():
        raise InputError(f"the centre {shape} is outside the city: all its cells are blocked. Move it, or open them.")


def _sink(grid: Grid, shape: Shape, covered: NDArray, is_open: NDArray, profile: FittedProfile) -> NDArray:
    """Return the sink widths [face, nx, ny] of a centre whose shape covers those cells.

    Its capacity is ∮ σ(n) ds along the part of its outline that traffic can reach. The open faces share that in
    proportion to |n · e| σ(n).
    """
    # These are all the faces around the covered cells, whether walls close them or not, as seen from outside.
    is_covered, may_enter, may_leave = (np.pad(cells, 1) for cells in (covered, covered & grid.mask, is_open))
    face, *indices = np.nonzero([~is_covered & np.roll(is_covered, -side, (0, 1)) for side in _SIDES])
    cell = np.stack(indices, axis=1)
    side = _SIDES[face]
    is_entrance = may_leave[tuple(cell.T)] & may_enter[tuple((cell + side).T)]
    if not is_entrance.any():
        raise InputError(f"no open cell borders on the centre {shape}. Leave a way in.")

    points, outward, length = shape._outline(grid.spacing / _SAMPLES_PER_CELL)
    points = (points - grid.corner) / grid.spacing + 1
    middles = cell + side / 2
    # Traffic can reach a sample if its nearest face is an entrance, and the first uncovered cell beyond it is open.
    distance, nearest = spatial.KDTree(middles).query(points)
    faces_open = np.zeros(len(points), bool)
    for step in np.linspace(_NEAR, 1e-6, 7):
        place = tuple(np.clip(np.floor(points + 0.5 + step * outward).astype(int), 0, np.add(grid.shape, 1)).T)
        faces_open = np.where(is_covered[place], faces_open, may_leave[place])
    is_used = is_entrance[nearest] & (distance <= _NEAR) & faces_open
    capacity = profile.support(*-outward[is_used].T) @ length[is_used] / grid.spacing
    if not capacity > 0:
        raise InputError(f"the centre {shape} has no outline in the open. Give one with an area, beside open cells.")

    inward = -outward[spatial.KDTree(points).query(middles[is_entrance])[1]]
    weight = (np.abs((inward * side[is_entrance]).sum(axis=1)) + 1e-9) * profile.support(*inward.T)
    sink = np.zeros((len(_SIDES), *grid.shape))
    sink[face[is_entrance], *(cell[is_entrance] - 1).T] = weight * capacity / weight.sum()
    return sink
