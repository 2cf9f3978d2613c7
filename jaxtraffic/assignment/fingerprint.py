"""The entries of a checkpoint's fingerprint that do not follow from the declarations of the problem's fields."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraffic.assignment.choice import Choice, at_nodes, expected_minimum
from jaxtraffic.assignment.discretisation import supply_and_demand
from jaxtraffic.assignment.methods.interface import Options
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.core.fields import check_fields, layout_of
from jaxtraffic.core.method import Method
from jaxtraffic.numerics.cost_law import sample_cost

# A travel share is sampled up to this many times the cost of a typical link.
_MAX_TRIP_COST = 1e4


def fingerprint(problem: Problem, method: Method, options: Options) -> dict[str, Any]:
    """Return the entries for the network and the trips. Their keys are part of the file format."""
    layout = layout_of(problem)
    network = layout.network
    return {
        # Only Frank–Wolfe carries the flows by destination in its state.
        "by_destination": options.by_destination and method.name == "frank-wolfe",
        "network": (network.from_node, network.to_node, network.passable, network.node_zone),
        "list of trips": (layout.origins, layout.destinations),
        "kind of choice": type(problem.choice).__name__,
    } | ({} if layout.arcs is None else {"classes and turns": layout.classes_and_turns})


def sample_functions(problem: Problem) -> dict[str, Any]:
    """Return the entries by which checkpoints of the formats 1 to 3 know the cost, the choice and the travel share."""
    choice = problem.choice
    share = problem.travel_share
    typical = supply_and_demand(check_fields(problem)).costs.typical
    all_trips = np.ones(problem.demand.shape, bool)
    return {
        "cost": sample_cost(problem.cost, problem.parameters, layout_of(problem).is_open, 2 * problem.demand.sum()),
        "choice": choice and (choice, _sample_choice(choice, len(problem.network.node_id), typical)),
        "travel_share": share and sample_cost(share, problem.share_parameters, all_trips, _MAX_TRIP_COST * typical),
    }


def _sample_choice(choice: Choice, nodes: int, typical: Array) -> Array:
    """Return the expected minimum at every node, for three options whose costs lie ever further apart."""
    costs = typical * jnp.asarray(np.outer([0, 1, 2], np.geomspace(1e-3, 10, 9)), typical.dtype)
    return expected_minimum(at_nodes(choice, jnp.arange(nodes)), jnp.repeat(costs[:, None], nodes, axis=1))[0]
