"""The cells of one grid, on the host: which are open, which lead to each exit, and how fast they empty into it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from jaxtraffic.errors import InputError, located
from jaxtraffic.grid import Grid, Line
from jaxtraffic.grid.lattice import land_boundary
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.snapping import nearest_shares
from jaxtraffic.grid.strays import find_strays
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.groups import Group

_SIDES = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
# A centre's outline is sampled this many times for each cell's width.
_SAMPLES_PER_CELL = 8
# A sample counts if a face is within this many cells of it.
_NEAR = 1.5
# A line belongs to a face that is within this many cells of it, and whose normal has this cosine with its own.
_LINE_REACH = 1.01
_LEAST_COSINE = 0.1
# With open cells on both sides, it belongs to those that are nearer by this many cells. Otherwise it is in the open,
# which is allowed for this share of its length.
_CLEAR_SIDE = 0.5
_MOST_WITHIN = 0.25


class Doors(NamedTuple):
    """The exits and the entrances of all groups, in the order of the groups, and the group that each belongs to."""

    exits: tuple[Shape, ...]
    exit_groups: tuple[int, ...]
    exit_names: tuple[str, ...]
    entrances: tuple[Shape, ...]
    entrance_groups: tuple[int, ...]

    @classmethod
    def of(cls, groups: Sequence[Group]) -> "Doors":
        """Return those of the groups."""
        return cls(
            exits=tuple(own for group in groups for own in group.exits.places),
            exit_groups=tuple(number for number, group in enumerate(groups) for _ in group.exits.places),
            exit_names=tuple(own for group in groups for own in group.exits.names),
            entrances=tuple(own.place for group in groups for own in group.entrances),
            entrance_groups=tuple(number for number, group in enumerate(groups) for _ in group.entrances),
        )


class Domain(NamedTuple):
    """The paper's Ω and its exits, on one grid.

    Attributes:
        grid: The cells.
        is_open: [nx, ny], the cells that traffic uses, which are on the grid's mask, in no centre, and no strays.
        centres: [group, nx, ny], the cells of each group's centres.
        reachable: [group, nx, ny], the open cells from which an exit of the group can be reached.
        sink: [face, group, nx, ny], the width in cells over which the group's exits take a cell's flow at its western,
            eastern, southern and northern face.
        exit_widths: [exit, nx, ny], the same for each exit, summed over the faces.
        entrance_shares: [entrance, nx, ny], the share of each entrance's flow that each cell gets.
    """

    grid: Grid
    is_open: NDArray
    centres: NDArray
    reachable: NDArray
    sink: NDArray
    exit_widths: NDArray
    entrance_shares: NDArray


def centre_cells(grid: Grid, shape: Shape, may_move: bool = True) -> NDArray:
    """Return the cells of an exit. A line has none, and a centre between the middles has the nearest open ones."""
    if isinstance(shape, Line):
        return np.zeros(grid.shape, bool)
    covered = grid.covered_by(shape)
    is_small = may_move and not (covered & grid.mask).any() and covered.sum() <= 1
    return nearest if is_small and (nearest := nearest_shares(grid, shape) > 0).any() else covered


def build_domain(grid: Grid, doors: Doors, profile: FittedProfile, usable: NDArray, is_coarse: bool = False) -> Domain:
    """Return the domain of the usable cells, or raise an `InputError`. On a coarse grid no centre is moved."""
    cells = [centre_cells(grid, shape, not is_coarse) for shape in doors.exits]
    is_open = usable & ~np.any(cells, axis=0)
    centres = np.zeros((doors.exit_groups[-1] + 1, *grid.shape), bool)
    sink = np.zeros((len(_SIDES), *centres.shape))
    widths = []
    for shape, group, covered in zip(doors.exits, doors.exit_groups, cells, strict=True):
        with located(f"group {group + 1}"):
            if isinstance(shape, Line):
                own = _faces_along(grid, shape, is_open, profile)
            else:
                _require_cells(grid, shape, covered)
                own = _sink(grid, shape, covered, is_open, profile)
        centres[group] |= covered & grid.mask
        sink[:, group] += own
        widths.append(own.sum(axis=0))
    components, _ = ndimage.label(is_open)
    reachable = np.stack([np.isin(components, components[own.any(axis=0)]) for own in sink.swapaxes(0, 1)])
    shares = np.zeros((len(doors.entrances), *grid.shape))
    for own, shape, group in zip(shares, doors.entrances, doors.entrance_groups, strict=True):
        with located(f"group {group + 1}"):
            own[:] = _entrance_shares(grid, shape, is_open, reachable[group])
    return Domain(grid, is_open, centres, reachable, sink, np.stack(widths), shares)


def without_strays(domain: Domain, doors: Doors, has_traffic: NDArray) -> Domain:
    """Return the domain with its stray cells closed, if any of the traffic [group, nx, ny] is cut off."""
    if not (has_traffic & ~domain.reachable).any():
        return domain
    grid = domain.grid
    shores = land_boundary(grid)
    centres = [shape for shape in doors.exits if not isinstance(shape, Line)]
    outlines = [(shape._boundary(grid.spacing) - grid.corner) / grid.spacing for shape in centres]
    # The land may join a cell to a centre, or lead round a centre to the other open cells.
    strays = find_strays(grid.mask, shores) | find_strays(domain.is_open, np.concatenate([shores, *outlines]))
    return domain._replace(is_open=domain.is_open & (domain.reachable.any(axis=0) | ~strays))


def _entrance_shares(grid: Grid, shape: Shape, is_open: NDArray, reachable: NDArray) -> NDArray:
    if isinstance(shape, Line):
        weights = _faces_along(grid, shape, is_open, None).sum(axis=0)
    elif not (weights := 1.0 * (grid.covered_by(shape) & is_open)).any():
        weights = nearest_shares(grid, shape, is_open)
    if not weights.any():
        raise InputError(f"the entrance {shape} covers no open cell, and lies too far from one. Move it.")
    if weights[~reachable].any():
        raise InputError(f"the entrance {shape} is cut off from the group's exits. Open a way, or move it.")
    return weights / weights.sum()


def _faces_along(grid: Grid, line: Line, is_open: NDArray, profile: FittedProfile | None) -> NDArray:
    """Return the width [face, nx, ny] of a line that each closed face of an open cell stands for.

    With a profile it is ∫ σ(n) ds, which is the capacity of an exit. A part behind an obstacle does not count.
    """
    points, normals, lengths = line._outline(grid.spacing / _SAMPLES_PER_CELL)
    points = (points - grid.corner) / grid.spacing
    padded = np.pad(is_open, 1)
    # Each point comes twice, with opposite normals. It takes the nearest face that looks the way of its normal.
    distances = np.full(len(points), np.inf)
    faces = np.zeros((len(points), 3), int)
    for face, side in enumerate(_SIDES):
        cells = np.argwhere(is_open & ~np.roll(padded, -side, (0, 1))[1:-1, 1:-1])
        distance, nearest = spatial.KDTree(cells + side / 2).query(points)
        offsets = cells[nearest] + side / 2 - points
        along = np.abs(offsets[:, 0] * normals[:, 1] - offsets[:, 1] * normals[:, 0])
        is_beside = (along <= np.abs(normals).sum(axis=1) / 2) & (
            np.abs((offsets * normals).sum(axis=1)) <= _LINE_REACH
        )
        is_better = is_beside & (normals @ side > _LEAST_COSINE) & (distance < distances)
        distances[is_better] = distance[is_better]
        faces[is_better] = np.insert(cells[nearest[is_better]], 0, face, axis=1)

    opposite = spatial.KDTree(np.hstack([points, normals])).query(np.hstack([points, -normals]))[1]
    is_used = distances < distances[opposite]
    beyond = [np.clip(np.rint(points + sign * normals).astype(int) + 1, 0, np.add(grid.shape, 1)) for sign in (1, -1)]
    is_within = padded[tuple(beyond[0].T)] & padded[tuple(beyond[1].T)]
    is_within &= ~(np.abs(np.nan_to_num(distances) - np.nan_to_num(distances[opposite])) > _CLEAR_SIDE)
    if lengths[is_within].sum() > _MOST_WITHIN * lengths.sum():
        raise InputError(
            f"{line} has open cells on both of its sides. Put it on the edge of the city or on one face of an "
            "obstacle, or give a shape with an area."
        )
    if not lengths[is_used].any():
        raise InputError(f"{line} borders on no open cell. Put it on the edge of the city or of an obstacle.")
    factors = 1 if profile is None else profile.support(*normals[is_used].T)
    widths = np.zeros((len(_SIDES), *grid.shape))
    np.add.at(widths, tuple(faces[is_used].T), factors * lengths[is_used] / grid.spacing)
    return widths


def _require_cells(grid: Grid, shape: Shape, centre: NDArray) -> None:
    if not centre.any():
        raise InputError(f"the centre {shape} is outside the city. Move it onto open cells of the grid.")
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
