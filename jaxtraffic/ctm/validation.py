"""Find what is wrong with a problem, before any long work."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxtraffic.core.fields import any_violation, declarations, layout_of, out_of_range, require_in_range, validate
from jaxtraffic.ctm.discretisation import DiscreteProblem, discretise
from jaxtraffic.ctm.preprocessing.clock import SUM_TOLERANCE
from jaxtraffic.ctm.preprocessing.time_step import Journeys, require_fine_step
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.errors import InputError
from jaxtraffic.network.roads import describe_link
from jaxtraffic.numerics.arrays import machine_epsilon

# Shares that JAX has computed add up to 1 within this many rounding errors, and a speed may be that much too high.
_ROUNDINGS = 64


class _Violations(NamedTuple):
    """Masks of where a problem is not valid: by the name of each array field, and by each kind of `_message`."""

    fields: dict[str, Array]
    others: dict[str, Array]


def is_valid(discrete: DiscreteProblem, any_sum: bool = False) -> Bool[Array, ""]:
    """Return whether the problem is valid. With `any_sum`, the shares of a trip need not add up to 1."""
    return ~any_violation(_violations(discrete, any_sum))


@validate.register
def require_valid(problem: Problem, any_sum: bool = False) -> None:
    """Raise an `InputError` for the first violation in a problem that is not traced. `any_sum` is as in `is_valid`."""
    violations = jax.device_get(_violations(discretise(problem), any_sum))
    require_in_range(problem, violations.fields, lambda index: f" for {_describe_place(problem, index)}")
    for kind, mask in violations.others.items():
        if mask.any():
            raise InputError(_message(problem, kind, tuple(np.argwhere(mask)[0])))


def journeys_at(problem: Problem, shares: Array) -> Journeys:
    """Return the journeys at free flow of the vehicles that take the paths in these shares."""
    layout = layout_of(problem)
    vehicles = problem.time_step * np.einsum("st,stp->tp", np.asarray(problem.demand, float), np.asarray(shares, float))
    return layout.free_flow.as_taken(layout.paths, vehicles)


def require_fine_step_for(problem: Problem, shares: Array) -> None:
    """Raise an `InputError` if the step is too long for the paths in use. `Problem.build` cannot foresee them all."""
    layout = layout_of(problem)
    if not layout.round_lengths:
        journeys = journeys_at(problem, shares)
        require_fine_step(journeys, layout.free_flow.on_any(layout.paths, journeys.volume[:-1]), problem.time_step)


@partial(jax.jit, static_argnames="any_sum")
def _violations(discrete: DiscreteProblem, any_sum: bool) -> _Violations:
    problem = discrete.problem
    rounding = _ROUNDINGS * machine_epsilon(problem.demand)
    has_splits = discrete.has_splits()
    links = len(problem.speed)
    others = {
        "overfull": problem.initial_density > problem.jam_density,
        "fast_speed": problem.speed > discrete.top_speed * (1 + rounding),
        "fast_wave": problem.wave_speed > discrete.top_speed * (1 + rounding),
        "no_split": discrete.split_sums() == 0,
        "stray_density": (problem.initial_density > 0) & ~has_splits[:links],
        "stray_background": (problem.background > 0) & ~has_splits[None, links:-1],
        "padding": (problem.shares != 0) & ~discrete.cells.is_path[None],
    }
    if not any_sum:
        others["sum"] = ~(jnp.abs(problem.shares.sum(axis=2) - 1) <= max(SUM_TOLERANCE, rounding))
    return _Violations(out_of_range(problem), others)


def _message(problem: Problem, kind: str, index: tuple[int, ...]) -> str:
    def value(name: str) -> np.ndarray:
        return np.asarray(getattr(problem, name))[index]

    def place(name: str) -> str:
        return _describe_place(problem, dict(zip(declarations(problem)[name].axes, index, strict=False)))

    if kind in ("fast_speed", "fast_wave"):
        name = "speed" if kind == "fast_speed" else "wave_speed"
        top = float(layout_of(problem).cells.top_speed[index])
        return (
            f"{place(name)} violates the CFL condition: at its {name} of {value(name):g}, more than a cell of "
            f"{top * problem.time_step:g} is crossed in a step. The highest {name} that works is {top:g}, the speed "
            "for which its cells were cut. Build the problem with the highest speed that you will need, and lower it "
            "with `dataclasses.replace`; keep an optimiser below that. A shorter time_step makes shorter cells, and so "
            "does not help."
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


def _describe_place(problem: Problem, index: dict[str, int]) -> str:
    """Put an entry's place into words, given its index along each axis by name."""

    def describe(axis: str, number: int) -> str:
        if axis == "link":
            return describe_link(problem.network, number)
        if axis == "origin":
            return f"the origin {problem.origins[number]}"
        return f"time {number * problem.time_step:g}" if axis.endswith("step") else f"{axis} {number + 1}"

    words = " at ".join(describe(axis, number) for axis, number in reversed(index.items()))
    return words.replace(" at trip", " of trip")
