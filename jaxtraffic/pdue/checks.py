"""Find what would keep a problem from having an equilibrium, before any long work."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError, InputWarning, require_count, require_kind
from jaxtraffic.grid import Grid
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.numerics.laws import require_cost_function
from jaxtraffic.numerics.precision import float_dtype
from jaxtraffic.pdue.districts import Districts
from jaxtraffic.pdue.groups import Group
from jaxtraffic.pdue.numbers import Numbers, law_of

if TYPE_CHECKING:
    from jaxtraffic.pdue.problem import Problem

# The user is warned if the time step must allow for speeds so many times the usual one.
_CONTRAST = 2.5

_COMPLAINTS = {
    "speed": "the speed is {value:g} at {place}. It must be positive on every open cell; block any that has none.",
    "demand": "the demand is {value:g} at {place}. Give 0 or more.",
    "initial_density": "the initial_density is {value:g} at {place}. Give 0 or more.",
    "entry_cost": "the entry_cost is {value:g} at {place}. Give 0 or more.",
    "jam_density": "jam_density is {value:g}. Give a positive number.",
    "value_of_time": "value_of_time is {value:g}. Give a positive number.",
    "law": "the congestion law is not positive at 0, or rises, or is not a number. Give one that falls up to the jam.",
    "discomfort": "the discomfort is negative or not finite at some density up to the jam. Give 0 or more.",
    "overfull": "the initial densities at {place} add up to more than the jam_density. Lower them.",
    "cut_off": "the traffic that starts at {place} is cut off from its centre. Open a way, or give no demand there.",
    "too_fast": (
        "the speed at {place} violates the CFL condition for the time step that the problem was built with. Build it "
        "with a top_speed that covers every speed to come."
    ),
}


def require_buildable(grid: Any, groups: Any, horizon: float, snapshots: Any, top_speed: float | None) -> None:
    require_kind("grid", grid, Grid, "of_cells")
    if not (isinstance(groups, Sequence) and groups and all(isinstance(group, Group) for group in groups)):
        raise InputError("the groups are not a list of `Group`. Give one for each centre.")
    for number, group in enumerate(groups, start=1):
        if not isinstance(group.destination, Shape):
            raise InputError(f"group {number}: the destination is {group.destination!r}. Give a Box, Disc or Polygon.")
    for name, value in ("horizon", horizon), ("top_speed", 1 if top_speed is None else top_speed):
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive number.")
    if snapshots is not None:
        require_count("snapshots", snapshots)


def with_checked_shapes(problem: "Problem") -> "Problem":
    """`dataclasses.replace` checks nothing, so look at what it may have changed. A number stands for all of a field."""
    dtype, by_group = float_dtype(problem.demand), problem._layout.districts.sink.shape
    shapes = dict.fromkeys(["demand", "entry_cost", "initial_density"], by_group)
    arrays: dict[str, Any] = {}
    for name, shape in (shapes | {"speed": by_group[1:], "jam_density": (), "value_of_time": ()}).items():
        array = jnp.asarray(getattr(problem, name), dtype)
        if array.shape not in ((), shape):
            raise InputError(f"{name} has the shape {array.shape}. Give it {shape}, and `vmap` over more.")
        arrays[name] = array if array.shape == shape else jnp.broadcast_to(array, shape)
    if problem.discomfort is not None and not problem._layout.plan.directions.serves_discomfort:
        raise InputError("the problem was built with no discomfort, which needs its own table. Use `Problem.build`.")
    return replace(problem, **arrays)


@jax.jit
def faults(
    numbers: Numbers, is_open: Bool[Array, "nx ny"], reaches: Bool[Array, "group nx ny"], top_speed: ArrayLike
) -> tuple[dict[str, Bool[Array, "..."]], Float[Array, ""]]:
    """Where each kind of fault is; and the fastest of vehicles and waves, as a share of the free-flow speed."""

    def outside(values: Array, is_positive: bool) -> Array:
        return ~(((values > 0) if is_positive else (values >= 0)) & (values < jnp.inf))

    survey, has_traffic = law_of(numbers).survey(), (numbers.demand > 0) | (numbers.initial_density > 0)
    return {
        "speed": is_open & outside(numbers.speed, True),
        **{
            name: is_open[None] & outside(getattr(numbers, name), False)
            for name in ("demand", "initial_density", "entry_cost")
        },
        **{name: outside(getattr(numbers, name), True) for name in ("jam_density", "value_of_time")},
        "law": ~survey.is_law_sound,
        "discomfort": ~survey.is_discomfort_sound,
        "overfull": is_open & (numbers.initial_density.sum(axis=0) > numbers.jam_density),
        "cut_off": is_open[None] & has_traffic & ~reaches,
        "too_fast": is_open & (numbers.speed * survey.fastest > top_speed),
    }, survey.fastest


def validate(numbers: Numbers, districts: Districts, top_speed: float) -> float:
    """Raise an `InputError` for the first fault. With none, give the second result of `faults`."""
    for role, function in ("congestion law", numbers.congestion), ("discomfort", numbers.discomfort):
        if function is not None:
            require_cost_function(function, role, "lambda density, parameters: 1 - density / 1e4")
    found, fastest = jax.device_get(faults(numbers, districts.is_open, districts.reaches, top_speed))
    for kind, complaint in _COMPLAINTS.items():
        if found[kind].any():
            index = np.unravel_index(found[kind].argmax(), found[kind].shape)
            place = describe_point(positions(districts.grid, np.array(index[-2:]))) if index else ""
            value = float(np.asarray(getattr(numbers, kind))[index]) if "{value" in complaint else 0
            group = f"group {index[0] + 1}: " if len(index) == 3 else ""
            raise InputError(group + complaint.format(value=value, place=place))
    return float(fastest)


def warn_of_distortions(
    numbers: Numbers, districts: Districts, groups: Sequence[Group], waves: float, top_speed: float
) -> None:
    """The scheme's viscosity is that of the fastest vehicle or wave, everywhere."""
    messages, smears = [], "The scheme's error grows with that in the whole city, and may overstate the costs greatly."
    if (steepness := waves / float(_first_factor(numbers))) > _CONTRAST:
        messages.append(
            f"the congestion law has waves {steepness:.3g} times as fast as free flow, where it drops steeply. "
            f"{smears} Give a law that falls more gently, and to 0 by the jam_density."
        )
    if (contrast := top_speed / np.median(np.asarray(numbers.speed)[districts.is_open])) > _CONTRAST:
        messages.append(
            f"the top speed is {contrast:.3g} times the median. {smears} Measure it with `jaxtraffic refine`, and "
            "compare only runs of the same top speed."
        )
    for number, (group, sink) in enumerate(zip(groups, districts.sink, strict=True), start=1):
        if np.any(group.entry_cost) and not np.asarray(numbers.entry_cost)[number - 1, sink > 0].any():
            messages.append(
                f"group {number}: the entry_cost is 0 in all cells beside the centre, where it is read. Extend it."
            )
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=3)


@jax.jit
def _first_factor(numbers: Numbers) -> Array:
    return law_of(numbers).factor(jnp.zeros_like(numbers.jam_density))


def require_traffic(problem: "Problem") -> None:
    profile, demand = np.asarray(problem._layout.meshes[-1].profile), np.asarray(problem.demand)
    if not ((profile.any(axis=(0, 1)) & demand.any(axis=(1, 2))).any() or np.asarray(problem.initial_density).any()):
        raise InputError("nobody travels: every demand or profile is 0 on the open cells. Give some demand.")
