"""What a solve must share with a checkpoint to go on from it. The entries are part of the checkpoint format."""

from typing import Any

import numpy as np

from jaxtraffic.assignment.problem import Problem
from jaxtraffic.numerics.laws import sampled


def identity_of(problem: Problem, method: str, by_destination: bool) -> dict[str, Any]:
    layout, network, choice = problem._layout, problem.network, problem.choice
    usual = problem.demand.sum() / len(network.zone_id)
    costs = sampled(problem.cost, problem.parameters, layout.is_open, usual)
    everywhere = np.ones(problem.demand.shape, bool)
    share = problem.travel_share and sampled(problem.travel_share, problem.share_parameters, everywhere, costs[0].max())
    return {
        "model": "assignment",
        "method": "newton" if method == "auto" else method,
        "precision": problem.demand.dtype.name,
        "principle": problem.principle,
        "by_destination": by_destination and method == "frank-wolfe",
        "network": (network.from_node, network.to_node, network.passable, network.node_zone),
        "list of trips": (layout.origins, layout.destinations),
        "demand": problem.demand,
        "cost": (costs, problem.fixed_cost),
        "kind of choice": type(choice).__name__,
        "choice": choice,
        "travel_share": share,
    }
