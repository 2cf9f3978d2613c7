"""The memory and the sequential depth of a solve."""

from typing import Any

import numpy as np

from jaxtraffic.assignment.arrangement import block_of
from jaxtraffic.assignment.choice import is_uniform_logit
from jaxtraffic.assignment.path_newton import first_size, pool_bytes
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.memory import Footprint

# Arrays over the trips; and copies of a batch's chain while it is being made.
_TRIP_ARRAYS, _WORKING_CHAINS = 40, 3


def footprint_of(
    problem: Problem, hardware: Hardware, method: str = "auto", pool_scale: float = 1.0, **_: Any
) -> Footprint:
    """The depth is that of the shortest paths with a walk along each, or of a loading."""
    layout, item = problem._layout, problem.demand.dtype.itemsize
    arranged, routes = layout.arranged(hardware), int(layout.is_routed.sum())
    graph, plan, (batches, width) = arranged.graph, arranged.graph.plan, arranged.batches.destination.shape
    sweeps, in_turn = len(plan.lower.slot) + len(plan.upper.slot), 1 if hardware.is_wide else batches // hardware.count
    at_once = width * (batches // hardware.count) // in_turn

    whole, shared, working = _TRIP_ARRAYS * item * routes, 0.0, 0.0
    if problem.choice is None:
        whole += 2 * 4 * plan.nodes * batches * width  # the trees
        if method != "frank-wolfe":
            spares, hops = first_size(routes, int(layout.hops.max()), graph.nodes, pool_scale)
            whole += pool_bytes(routes + spares, hops, graph.links + routes * (problem.travel_share is not None))
        working = item * at_once * (4 * plan.nodes + graph.tail.size * hardware.is_wide)
        walks = int(layout.hops.sum()) // block_of(routes, hardware.is_wide)
        depth = len(plan.fill.pivot) + in_turn * (sweeps + 2 * len(graph.tail)) + walks
        remedy = 'Use fewer zones, or the method "frank-wolfe", which keeps no paths.'
    else:
        chain = plan.lower.slot.size + plan.upper.slot.size + graph.tail.size + 4 * plan.nodes
        if not is_uniform_logit(problem.choice):
            chain += sum(len(group.arc) * group.arc.size for group in arranged.junctions)
            working = item * at_once * plan.slots
        shared = 0 if method == "msa" else item * chain * batches * width
        working += _WORKING_CHAINS * item * chain * at_once
        depth = 2 * len(plan.fill.pivot) + in_turn * (4 * sweeps + 2 * len(graph.tail))
        remedy = 'Use fewer zones, or the method "msa", which does not keep the factors of every destination.'

    def size(scale: float, devices: int) -> float:
        return 8 * np.size(plan.fill.pivot) * 4 + working + scale * (whole + shared / devices)

    def describe(scale: float) -> str:
        count = int(scale * len(layout.destination_zone))
        return f"a network of {graph.links:,} links with {count:,} destination{'s' * (count != 1)}"

    return Footprint(size, describe, remedy, depth)
