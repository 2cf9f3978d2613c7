"""Find what would keep a problem from having an equilibrium, before any long work."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool

from jaxtraffic.core.fields import (
    any_violation,
    declarations,
    layout_of,
    out_of_range,
    require_in_range,
    validate,
    without_layout,
)
from jaxtraffic.errors import InputError
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.numerics.pytrees import is_traced
from jaxtraffic.pdue.congestion import law_properties
from jaxtraffic.pdue.problem import Problem

_MESSAGES = {
    "law": (
        "the congestion law{place} is not positive at 0, or rises, or is not a number. Give one that falls up to the "
        "jam."
    ),
    "discomfort": "the discomfort{place} is negative or not finite at some density up to the jam. Give 0 or more.",
    "overfull": "the initial densities at {place} add up to more than the jam_density. Lower them.",
    "cut_off": (
        "the traffic that starts at {place} is cut off from its centre. Open a way, or give no demand there. If there "
        "is a way, use a smaller spacing."
    ),
    "too_fast": (
        "the speed at {place} violates the CFL condition for the time step that the problem was built with. Give "
        "`Problem.build` a top_speed of {top_speed:.4g} or more, which covers every speed to come, and keep an "
        "optimiser below that. A congestion law with faster waves than at first needs a higher top_speed too."
    ),
    "counter_waves": (
        "the flow of this congestion law has several maxima, and the upwind scheme needs more viscosity for that than "
        "the problem was built with. Make a new problem with `Problem.build`."
    ),
}


class _Violations(NamedTuple):
    """Masks of where a problem is not valid: by the name of each array field, and by each key of `_MESSAGES`."""

    fields: dict[str, Array]
    others: dict[str, Array]


def check_validity(problem: Problem) -> Bool[Array, ""]:
    """Raise an `InputError` if the problem is not valid. Under a trace, return whether it is valid instead."""
    layout = layout_of(problem)
    domain = layout.domain
    counter_wave_speed = layout.setup.counter_wave_speed if layout.setup.scheme.covers_counter_waves else np.inf
    violations = _violations(
        without_layout(problem), domain.is_open, domain.reachable, layout.setup.max_wave_speed, counter_wave_speed
    )
    if is_traced(violations):
        return ~any_violation(violations)
    _raise_for_first(problem, jax.device_get(violations))
    return jnp.array(True)


@validate.register
def _validate(problem: Problem) -> None:
    check_validity(problem)


def _raise_for_first(problem: Problem, violations: _Violations) -> None:
    for name, declared in declarations(problem).items():
        mask = violations.fields.get(name)
        if mask is not None and (axes := declared.axes_of(mask))[-2:] == ("nx", "ny") and mask.any():
            index, group, place = _first_violation(problem, mask, "group" in axes)
            place += f" at time {problem.times[index[0]]:g}" if "time" in axes else ""
            value = np.asarray(getattr(problem, name))[index]
            raise InputError(f"{group}the {name} is {value:g} at {place}. {declared.values.remedy}")
    require_in_range(problem, violations.fields)
    for kind, message in _MESSAGES.items():
        if violations.others[kind].any():
            _, group, place = _first_violation(problem, violations.others[kind], kind == "cut_off")
            place = f" at {place}" if place and kind in ("law", "discomfort") else place
            top_speed = np.asarray(problem.speed)[problem.is_open].max()
            raise InputError(group + message.format(place=place, top_speed=top_speed))


@jax.jit
def _violations(
    problem: Problem,
    is_open: Bool[Array, "nx ny"],
    reachable: Bool[Array, "group nx ny"],
    max_wave_speed: ArrayLike,
    counter_wave_speed: ArrayLike,
) -> _Violations:
    law = law_properties(problem.congestion, problem.discomfort, problem.parameters, problem.jam_density, is_open)
    has_traffic = (problem.demand > 0) | (problem.initial_density > 0)
    others = {
        "law": ~law.is_factor_valid & (is_open if law.is_factor_valid.ndim else True),
        "discomfort": ~law.is_discomfort_valid & (is_open if law.is_discomfort_valid.ndim else True),
        "overfull": is_open & (problem.initial_density.sum(axis=0) > problem.jam_density),
        "cut_off": is_open[None] & has_traffic & ~reachable,
        "too_fast": is_open & (problem.speed * law.max_wave_factor > max_wave_speed),
        "counter_waves": is_open & (problem.speed * law.counter_wave_factor > counter_wave_speed),
    }
    return _Violations(out_of_range(problem, used={"nx ny": is_open}), others)


def _first_violation(problem: Problem, mask: Any, has_groups: bool) -> tuple[tuple[int, ...], str, str]:
    """Return the index of a mask's first true entry, the words for its group if it has one, and those for its place."""
    index = tuple(map(int, np.unravel_index(mask.argmax(), mask.shape)))
    group = f"group {index[-3] + 1}: " if has_groups else ""
    return index, group, describe_point(positions(problem.grid, np.array(index[-2:]))) if index else ""
