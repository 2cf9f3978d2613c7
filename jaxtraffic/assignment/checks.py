"""Find what would keep a problem from having an equilibrium, before any long work."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxtraffic.assignment.choice_checks import require_choice_model, with_checked_choice
from jaxtraffic.assignment.costs import BPR_COLUMNS, bpr
from jaxtraffic.assignment.layout import Layout
from jaxtraffic.assignment.market import Survey, survey
from jaxtraffic.errors import InputError, InputWarning, require_choice
from jaxtraffic.network.ids import positions, some
from jaxtraffic.network.roads import describe_link
from jaxtraffic.numerics.laws import CostFunction, require_cost_function
from jaxtraffic.numerics.precision import float_dtype
from jaxtraffic.numerics.volumes import checked_demand

if TYPE_CHECKING:
    from jaxtraffic.assignment.problem import Problem

PRINCIPLES = ("user", "system")


def require_parameters(cost: CostFunction, parameters: Any, links: int) -> None:
    if cost is not bpr:
        return
    for name in BPR_COLUMNS:
        if not isinstance(parameters, Mapping) or name not in parameters:
            raise InputError(f"the parameters have no {name!r}. Give BPR a dictionary of {', '.join(BPR_COLUMNS)}.")
        if jnp.shape(parameters[name]) not in ((), (links,)):
            raise InputError(
                f"{name} has the shape {jnp.shape(parameters[name])}. Give {links} values, or one for all."
            )


def with_checked_shapes(problem: "Problem") -> "Problem":
    """`dataclasses.replace` checks nothing, so look at what it may have changed. Works under a trace."""
    trips, links = len(problem.origins), len(problem.network.link_id)
    require_choice("principle", problem.principle, PRINCIPLES)
    require_cost_function(problem.cost)
    require_parameters(problem.cost, problem.parameters, links)
    if problem.travel_share is not None:
        require_cost_function(problem.travel_share, "travel share", "lambda cost, parameters: jnp.exp(-cost / 60)")
    if jnp.shape(problem.demand) != (trips,):
        raise InputError(
            f"the demand has the shape {jnp.shape(problem.demand)}. Give one volume for each of the {trips} trips, and "
            "`vmap` over more."
        )
    if jnp.shape(problem.fixed_cost) != (links,):
        raise InputError(
            f"the fixed cost has the shape {jnp.shape(problem.fixed_cost)}. Give one for each of {links} links."
        )
    dtype = float_dtype(problem.demand)
    return replace(
        problem,
        demand=jnp.asarray(problem.demand, dtype),
        fixed_cost=jnp.asarray(problem.fixed_cost, dtype),
        choice=with_checked_choice(problem.choice, len(problem.network.node_id), dtype),
    )


def require_reachable(layout: Layout, volumes: NDArray) -> None:
    """Refuse the trips that cannot be routed, or warn of them if they are to be dropped."""
    lost = np.flatnonzero(layout.is_unreachable & (volumes > 0))
    if len(lost):
        ends = np.stack([layout.origins[lost].astype(str), layout.destinations[lost].astype(str)])
        is_unknown = positions(ends, layout.network.zone_id) < 0
        causes = []
        if is_unknown.any():
            causes.append(f"the demand uses the zone {some(np.unique(ends[is_unknown]))}, which no node has")
        if len(cut_off := lost[~is_unknown.any(axis=0)]):
            pairs = (f"{layout.origins[trip]} → {layout.destinations[trip]}" for trip in cut_off[:10])
            causes.append(f"there is no path for {some(pairs, len(cut_off))}")
        trips = f"{volumes[lost].sum():,.8g} trips between {len(lost):,} pair{'s' * (len(lost) > 1)} of zones"
        if not layout.drops_unreachable:
            raise InputError(
                f"{trips} cannot reach their destination: {'; and '.join(causes)}. Add the missing nodes or links, "
                "check that links are open and nodes passable, or leave these trips out with drop_unreachable=true."
            )
        warnings.warn(f"dropped {trips} that are unreachable: {'; and '.join(causes)}.", InputWarning, stacklevel=3)
    if not (layout.is_routed & (volumes > 0)).any():
        raise InputError(
            "no trip goes anywhere: each has no volume, stays in its zone or is dropped. Give some demand."
        )


def validate(problem: "Problem") -> None:
    """Raise an `InputError` for the first fault of a concrete problem."""
    require_sound(problem, survey(problem, 1.0 if problem.principle == "system" else None))


def require_sound(problem: "Problem", found: Survey) -> None:
    if not found.is_valid:
        volumes = checked_demand(problem.demand)
        if not problem._layout.drops_unreachable:
            require_reachable(problem._layout, volumes)
        _raise_first_fault(problem, jax.device_get(found))
    if problem.choice is not None:
        require_choice_model(problem, found)


def _raise_first_fault(problem: "Problem", found: Survey) -> None:
    links, trips = found.cost_faults, found.demand_faults
    cost = "marginal cost" if problem.principle == "system" else "cost"
    falls = (
        "has a BPR parameter that is negative or not a number. Correct its free_flow_time, capacity, b or power."
        if problem.cost is bpr
        else f"has a {cost} that falls as its flow grows. Give one that rises or is constant."
    )
    for faulty, complaint in [
        (
            links.is_switched,
            "has been opened or closed since the problem was built. Make a new one with `Problem.build`.",
        ),
        (
            links.is_negative,
            "has a cost at free flow that is negative or not a number. Correct its time, capacity or toll; "
            "a cost of inf closes it.",
        ),
        (links.falls, falls),
    ]:
        if faulty.any():
            others = f" So do {faulty.sum() - 1:,} more." if faulty.sum() > 1 else ""
            raise InputError(f"{describe_link(problem.network, int(faulty.argmax()))} {complaint}{others}")
    for faulty, complaint in [
        (trips.rises, "rises with the cost, or is not a number. Give one that falls, for every cost from 0 up."),
        (
            trips.levels_off,
            "levels off between 0 and 1. Let it fall to 0, and give the rest as a trip whose share is 1.",
        ),
    ]:
        if faulty.any():
            trip = faulty.argmax()
            raise InputError(f"the travel share of {problem.origins[trip]} → {problem.destinations[trip]} {complaint}")
