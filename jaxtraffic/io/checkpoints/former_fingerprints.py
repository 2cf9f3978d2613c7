"""The fingerprint of the present solve, as a checkpoint of format 1 or 4 would have stored it.

Those formats have other keys for some entries. Format 1 also knows a user's function only by samples of its values.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtraffic import assignment, ctm, pdue, wardrop
from jaxtraffic.assignment.choice import Choice, at_nodes, expected_minimum
from jaxtraffic.assignment.discretisation import supply_and_demand
from jaxtraffic.core.fields import check_fields, layout_of
from jaxtraffic.core.monitor import Fingerprint
from jaxtraffic.ctm.discretisation import discretise
from jaxtraffic.ctm.simulation import evaluate, unadvised_shares
from jaxtraffic.numerics.cost_law import CostFunction
from jaxtraffic.pdue.congestion import CongestionLaw
from jaxtraffic.wardrop.discretisation import max_intensity
from jaxtraffic.wardrop.layout import Layout

# For each model, the former key of an entry, or None if there was no such entry. Some entries shared a key.
_FORMER_KEYS: dict[str, dict[str, str | None]] = {
    "wardrop": {"trips": "list of trips", "parameters": "cost"},
    "pdue": {
        "times": "horizon or snapshots",
        "time_step": None,
        "profile": "time step or profile",
        "congestion": "congestion or discomfort",
        "discomfort": "congestion or discomfort",
    },
    "assignment": {
        "trips": "list of trips",
        "choice.kind": "kind of choice",
        "classes_and_turns": "classes and turns",
        "parameters": "cost",
        "fixed_cost": "fixed cost",
        "share_parameters": "travel_share",
    },
    "ctm": {
        "paths": "set of paths",
        "origins_and_turns": "set of origins or turns",
        "running_cost": "cost",
        "terminal_cost": "cost",
    },
}
# These settings had no entry.
_UNSTATED = {"scheme": "lax-friedrichs", "information": "predictive"}
# A cost is sampled at these shares of the most traffic, and a travel share up to this many times a typical link's cost.
_SAMPLED_SHARES = np.geomspace(1e-7, 1, 22)
_MAX_TRIP_COST = 1e4
# The laws of `pdue` are sampled at this many densities.
_SAMPLED_DENSITIES = 17


def former_fingerprint(fingerprint: Fingerprint, version: int) -> dict[str, Any]:
    """Return the entries of the fingerprint in that version of the format."""
    present = dict(fingerprint.entries())
    model = present["model"]
    if model == "wardrop":
        present["trips"] = _wardrop_trips(present["trips"])
    former: dict[str, Any] = {}
    for name, value in present.items():
        key = _FORMER_KEYS[model].get(name, name)
        if key and not (isinstance(value, str) and _UNSTATED.get(key) == value):
            former[key] = (former[key], value) if key in former else value
    return former | (_SAMPLES[model](fingerprint.problem) if version == 1 else {})


def _wardrop_trips(layout: Layout) -> Any:
    """Return the trips as a list of their ends, of which those to points came first. Each trip then had one map."""
    if layout.is_reversed.any() or len(layout.leg_trip) > len(layout.trip_origin):
        return layout
    place = layout.trip_places[:, 1]
    counts = layout.node_counts()[place]
    trips = np.argsort(counts > 1, kind="stable")
    first = np.searchsorted(layout.end_place, place)
    ends = np.concatenate([first[trip] + np.arange(counts[trip]) for trip in trips])
    end_trip = np.repeat(trips, counts[trips])
    return layout.origins, layout.trip_origin, end_trip, layout.end_node[ends], layout.end_share[ends], layout.areas


def _wardrop_samples(problem: wardrop.Problem) -> dict[str, Any]:
    most = max_intensity(problem.demand, problem.grid.spacing)
    return {"cost": _sample_cost(problem.cost, problem.parameters, problem.grid.mask, most)}


def _pdue_samples(problem: pdue.Problem) -> dict[str, Any]:
    given = problem.congestion, problem.discomfort, problem.parameters, jnp.asarray(problem.jam_density)
    law = CongestionLaw.of(*given, problem.grid.shape, jnp.asarray).in_first_cell()
    densities = jnp.linspace(0, 1, _SAMPLED_DENSITIES, dtype=problem.demand.dtype)
    samples = law.speed_factor(densities), law.discomfort(densities)
    return {"congestion or discomfort": samples, "parameters": problem.parameters}


def _assignment_samples(problem: assignment.Problem) -> dict[str, Any]:
    choice = problem.choice
    share = problem.travel_share
    typical = supply_and_demand(check_fields(problem)).costs.typical
    all_trips = np.ones(problem.demand.shape, bool)
    return {
        "cost": _sample_cost(problem.cost, problem.parameters, layout_of(problem).is_open, 2 * problem.demand.sum()),
        "choice": choice and (choice, _sample_choice(choice, len(problem.network.node_id), typical)),
        "travel_share": share and _sample_cost(share, problem.share_parameters, all_trips, _MAX_TRIP_COST * typical),
    }


def _ctm_samples(problem: ctm.Problem) -> dict[str, Any]:
    """Sample the costs by the objective without advice, and by that with equal shares on all paths."""
    discrete = discretise(check_fields(problem))
    is_path = layout_of(problem).cells.is_path.T
    unadvised = unadvised_shares(discrete)
    equal = jnp.broadcast_to((is_path / is_path.sum(axis=0, keepdims=True)).astype(discrete.dtype), unadvised.shape)
    samples = np.asarray([evaluate(discrete, advice).objective for advice in (unadvised, equal)], np.float32)
    return {"cost": samples, "parameters": problem.parameters}


def _sample_cost(function: CostFunction, parameters: Any, mask: ArrayLike, max_traffic: Array) -> Iterator[Any]:
    """Yield the parameters, and then the function's values from 0 to `max_traffic`."""
    yield from jax.tree.leaves(parameters)
    for share in (0.0, *_SAMPLED_SHARES.tolist()):
        yield jnp.where(mask, function(jnp.full(np.shape(mask), share * max_traffic), parameters), 0)


def _sample_choice(choice: Choice, nodes: int, typical: Array) -> Array:
    """Return the expected minimum at every node, for three options whose costs lie ever further apart."""
    costs = typical * jnp.asarray(np.outer([0, 1, 2], np.geomspace(1e-3, 10, 9)), typical.dtype)
    return expected_minimum(at_nodes(choice, jnp.arange(nodes)), jnp.repeat(costs[:, None], nodes, axis=1))[0]


_SAMPLES: dict[str, Any] = {
    "wardrop": _wardrop_samples,
    "pdue": _pdue_samples,
    "assignment": _assignment_samples,
    "ctm": _ctm_samples,
}
