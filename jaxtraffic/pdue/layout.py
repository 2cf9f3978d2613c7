"""What is settled on the host when a problem is built: the grids from coarse to fine, and the steps of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy import ndimage

from jaxtraffic.errors import InputError
from jaxtraffic.grid import Grid
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.pdue.districts import Districts, districts_of
from jaxtraffic.pdue.fitting import Directions
from jaxtraffic.pdue.groups import cumulative
from jaxtraffic.pdue.steering import Steering

# dt (α_x + α_y) / dx. It leaves every cell a sixth of its vehicles, for those beside a centre to send in.
_COURANT = 0.83
# The speeds may be raised by this share after a problem is built, as finite differences need.
HEADROOM = 1.002
# A grid with more open cells than this starts from a coarser one.
_COARSEST = 1500
# The width of the blur, as a share of the root of the city's area.
_BLUR = 0.05
# The potential and the density are stored so many times, or a multiple, to each so many crossings of the city.
_SNAPSHOTS, _CROSSINGS = 84, 12
_MOST_STEPS = 10**7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mesh:
    """One grid, as the kernels take it. Arrays are in float64 here, as far as JAX has it turned on."""

    is_open: Bool[Array, "nx ny"]
    reaches: Bool[Array, "group nx ny"]
    sink: Float[Array, "group nx ny"]
    nearest_open: Int[Array, "nx ny"]  # flattened
    profile: Float[Array, "interval step group"]  # the mean of s(t) in each step
    viscosity: Float[Array, "2"]  # Lax and Friedrichs' α along x and y, in cells a step
    spacing: Float[Array, ""]
    time_step: Float[Array, ""]
    damping: Float[Array, ""]
    steering: Steering
    blur_stages: int = field(metadata=STATIC)
    coarsening: int = field(metadata=STATIC)  # cells of the problem's grid to one of this, along an axis


class Plan(NamedTuple):
    """All that a grid's mesh is made from, beside its cells."""

    shapes: Sequence[Shape]
    profiles: Sequence[NDArray]
    directions: Directions
    horizon: float
    snapshots: int
    top_speed: float  # the most that u_f times the fastest of G and its waves may be


@dataclass(frozen=True, eq=False)
class Layout:
    """A static part of a problem's pytree, so `vmap` and `grad` leave it alone."""

    plan: Plan
    districts: Districts
    meshes: tuple[Mesh, ...]  # from the coarsest to the problem's own


def city_size(districts: Districts) -> float:
    return math.sqrt(districts.is_open.sum()) * districts.grid.spacing


def default_snapshots(districts: Districts, horizon: float, top_speed: float) -> int:
    return _SNAPSHOTS * math.ceil(horizon * top_speed / city_size(districts) / _CROSSINGS)


def steps_needed(districts: Districts, plan: Plan) -> float:
    """By the CFL condition; and no centre may take more from a cell than it holds."""
    rate = max(plan.directions.fastest().sum() / _COURANT, districts.sink.max())
    steps = plan.horizon * plan.top_speed * rate / districts.grid.spacing
    if steps > _MOST_STEPS:
        raise InputError(
            f"the CFL condition needs {steps:.3g} time steps, and the limit is {_MOST_STEPS:,}. Check that the "
            "horizon, the speeds and the lengths are in consistent units."
        )
    return steps


def lay_out(districts: Districts, plan: Plan) -> Layout:
    levels, width = [districts], _BLUR * city_size(districts)
    while levels[-1].is_open.sum() > _COARSEST and (coarser := _coarsened(levels[-1], plan)):
        levels.append(coarser)
    meshes = [_mesh(level, plan, width, 2**number) for number, level in enumerate(levels)]
    return Layout(plan, districts, tuple(reversed(meshes)))


def _coarsened(fine: Districts, plan: Plan) -> Districts | None:
    """A cell is open if any of its four is, so no passage closes. None if a centre would be lost."""

    def any_of_four(cells: NDArray) -> NDArray:
        padded = np.pad(cells, [(0, count % 2) for count in cells.shape])
        return padded[::2, ::2] | padded[1::2, ::2] | padded[::2, 1::2] | padded[1::2, 1::2]

    grid = Grid(2 * fine.grid.spacing, any_of_four(fine.grid.mask), fine.grid.corner + fine.grid.spacing / 2)
    try:
        return districts_of(grid, plan.shapes, plan.directions, any_of_four(fine.is_open))
    except InputError:
        return None


def _mesh(districts: Districts, plan: Plan, blur_width: float, coarsening: int) -> Mesh:
    spacing = districts.grid.spacing
    steps = math.ceil(steps_needed(districts, plan) / plan.snapshots)
    times = np.linspace(0, plan.horizon, steps * plan.snapshots + 1)
    profile = np.stack([np.diff(cumulative(points, times)) for points in plan.profiles], axis=1) / times[1]
    nearest = ndimage.distance_transform_edt(~districts.is_open, return_distances=False, return_indices=True)
    arrays: dict[str, Any] = {
        "is_open": districts.is_open,
        "reaches": districts.reaches,
        "sink": districts.sink,
        "nearest_open": np.ravel_multi_index(tuple(nearest), districts.grid.shape).astype(np.int32),
        "profile": np.maximum(profile, 0).reshape(plan.snapshots, steps, -1),
        "viscosity": plan.top_speed * plan.directions.fastest() * times[1] / spacing,
        "spacing": np.array(spacing),
        "time_step": times[1],
        # The map's largest eigenvalue grows as 1 / spacing, even after the blur.
        "damping": np.array(min(0.25, 0.8 * spacing / blur_width)),
        "steering": plan.directions.steering,
    }
    stages = max(1, round(math.sqrt(3 * (blur_width / spacing) ** 2 + 0.25) - 0.5))
    return Mesh(**jax.device_put(arrays), blur_stages=stages, coarsening=coarsening)
