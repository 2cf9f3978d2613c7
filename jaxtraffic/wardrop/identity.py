"""What a solve must share with a checkpoint to go on from it. The entries are part of the checkpoint format."""

from typing import Any

from jaxtraffic.numerics.laws import sampled
from jaxtraffic.wardrop.city import ceiling
from jaxtraffic.wardrop.problem import Problem


def identity_of(problem: Problem, method: str, stencil: str) -> dict[str, Any]:
    return {
        "model": "wardrop",
        "method": method,
        "stencil": stencil,
        "precision": problem.demand.dtype.name,
        "grid": (problem.grid.spacing, problem.grid.mask),
        "list of trips": problem._trips,
        "demand": problem.demand,
        "cost": sampled(problem.cost, problem.parameters, problem.grid.mask, ceiling(problem)),
    }
