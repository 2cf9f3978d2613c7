"""Find what is wrong with a problem, before any long work."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxtraffic.ctm.model import Model
from jaxtraffic.errors import InputError
from jaxtraffic.network.roads import describe_link
from jaxtraffic.numerics.laws import require_cost_function
from jaxtraffic.numerics.memory import require_memory
from jaxtraffic.numerics.precision import float_dtype

if TYPE_CHECKING:
    from jaxtraffic.ctm.problem import Problem

LESS_MEMORY = "Use a longer time_step (twice as long needs a quarter), a shorter horizon, or fewer trips or paths."
# Arrays over the steps and the cells or paths that a run keeps at its peak, with its result.
_TABLES = 16

# The axes of each array of a problem.
_AXES = {
    "demand": ("demand step", "trip"),
    "shares": ("demand step", "trip", "path"),
    "controlled_share": ("trip",),
    "background": ("step", "origin"),
    "splits": ("step", "turn"),
    "capacity": ("step", "link"),
    **dict.fromkeys(["speed", "wave_speed", "jam_density", "priority", "initial_density"], ("link",)),
    **dict.fromkeys(["origin_capacity", "origin_priority"], ("origin",)),
}
_RANGES = {
    **dict.fromkeys(["speed", "wave_speed", "jam_density", "priority", "origin_priority"], "a positive number"),
    "controlled_share": "one from 0 to 1",
}


def require_room_for_tables(steps: int, cells: int, paths: int, dtype: np.dtype) -> None:
    what = f"a run of {steps:,} steps with {cells:,} cells and about {paths:,} paths"
    require_memory(_TABLES * steps * (cells + paths) * dtype.itemsize, what, LESS_MEMORY)


def with_checked_shapes(problem: "Problem") -> "Problem":
    """`dataclasses.replace` checks nothing, so look at what it may have changed. A number fills an array."""
    layout, dtype = problem._layout, float_dtype(problem.demand)
    trips, paths = layout.mesh.is_path.shape
    sizes = {"trip": trips, "path": paths, "step": layout.clock.steps, "link": len(layout.cells)}
    sizes |= {"origin": len(layout.origins), "turn": len(layout.turns)}
    sizes["demand step"] = min(sizes["step"], max(1, *jnp.shape(problem.demand)[:1], 1))
    arrays: dict[str, Any] = {}
    for name, axes in _AXES.items():
        array, shape = jnp.asarray(getattr(problem, name), dtype), tuple(sizes[axis] for axis in axes)
        if array.shape != shape and (array.ndim or name == "demand"):
            raise InputError(f"{name} has the shape {array.shape}. Give it {shape}: [{', '.join(axes)}].")
        arrays[name] = array if array.shape == shape else jnp.broadcast_to(array, shape)
    for role, cost in ("running cost", problem.running_cost), ("terminal cost", problem.terminal_cost):
        if cost is not None:
            require_cost_function(cost, role, "lambda traffic, parameters: traffic.vehicles.sum()")
    return replace(problem, **arrays)


_faults = jax.jit(Model.faults)


def validate(problem: "Problem", *allowed: str) -> None:
    """Raise an `InputError` for the first fault of a concrete problem, other than the `allowed` kinds."""
    faults = jax.device_get(_faults(Model.of(problem)))
    for name in sorted(faults, key=lambda name: name not in _AXES):
        if name not in allowed and faults[name].any():
            raise InputError(_complaint(jax.device_get(problem), name, tuple(np.argwhere(faults[name])[0])))


def _complaint(problem: "Problem", kind: str, index: tuple[int, ...]) -> str:
    def value(name: str) -> NDArray:
        return np.asarray(getattr(problem, name))[index]

    def place(name: str) -> str:
        return _place(problem, dict(zip(_AXES[name], index, strict=False)))

    if kind in _AXES:
        return f"{kind} is {value(kind):g} for {place(kind)}. Give {_RANGES.get(kind, '0 or more')}."
    if kind in ("fast_speed", "fast_wave"):
        name = "speed" if kind == "fast_speed" else "wave_speed"
        top, step = float(problem._layout.mesh.top_speed[index]), problem.time_step
        return (
            f"{place(name)} violates the CFL condition: at its {name} of {value(name):g}, more than a cell of "
            f"{top * step:g} is crossed in a step. The highest {name} that works is {top:g}, the speed for which its "
            "cells were cut. A shorter time_step makes shorter cells, and so does not help."
        )
    if kind == "overfull":
        return f"the initial_density of {place('speed')} is above its jam_density, {value('jam_density'):g}. Lower it."
    if kind == "sum":
        return f"the shares sum to {value('shares').sum():.8g} for {place('shares')}. Make them sum to 1."
    if kind == "padding":
        return f"there is a share for {place('shares')}, which does not exist. Make it 0."
    if kind == "no_split":
        return f"the splits of the approach of {place('splits')} are all 0. Make them sum to 1."
    return (
        f"{place('speed' if kind == 'stray_density' else 'background')} has background traffic, but had none when the "
        "problem was built, so it has no splits. Make a new problem with `Problem.build`."
    )


def _place(problem: "Problem", index: dict[str, int]) -> str:
    def describe(axis: str, number: int) -> str:
        if axis == "link":
            return describe_link(problem.network, number)
        if axis == "origin":
            return f"the origin {problem.origins[number]}"
        return f"time {number * problem.time_step:g}" if axis.endswith("step") else f"{axis} {number + 1}"

    words = " at ".join(describe(axis, number) for axis, number in reversed(index.items()))
    return words.replace(" at trip", " of trip")
