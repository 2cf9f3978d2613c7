"""What a solve must share with a checkpoint to go on from it. The entries are part of the checkpoint format."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraffic.assignment.choice import Choice, at_nodes
from jaxtraffic.assignment.market import survey
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.numerics.laws import sampled

# Of a trip, in typical links' costs.
_DEAREST = 1e4


def identity_of(problem: Problem, method: str, by_destination: bool) -> dict[str, Any]:
    layout, network, choice = problem._layout, problem.network, problem.choice
    everywhere, share, total = np.ones(problem.demand.shape, bool), problem.travel_share, problem.demand.sum()
    typical = survey(problem, None).costs.typical
    return {
        "model": "assignment",
        "method": "newton" if method == "auto" else method,
        "precision": problem.demand.dtype.name,
        "principle": problem.principle,
        "by_destination": by_destination and method == "frank-wolfe",
        "network": (network.from_node, network.to_node, network.passable, network.node_zone),
        "list of trips": (layout.origins, layout.destinations),
        "demand": problem.demand,
        "cost": sampled(problem.cost, problem.parameters, layout.is_open, 2 * total),
        "fixed cost": problem.fixed_cost,
        "kind of choice": type(choice).__name__,
        "choice": choice and (choice, _expected_minima(choice, len(network.node_id), typical)),
        "travel_share": share and sampled(share, problem.share_parameters, everywhere, _DEAREST * typical),
    }


def _expected_minima(choice: Choice, nodes: int, typical: Array) -> Array:
    """At every node, of three options that lie ever further apart."""
    costs = typical * jnp.asarray(np.outer([0, 1, 2], np.geomspace(1e-3, 10, 9)), typical.dtype)
    return at_nodes(choice, jnp.arange(nodes))._expected(jnp.repeat(costs[:, None], nodes, axis=1))[0]
