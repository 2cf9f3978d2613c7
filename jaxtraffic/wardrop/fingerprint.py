"""The entries of a checkpoint's fingerprint that do not follow from the declarations of the problem's fields."""

from typing import Any

from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.method import Method
from jaxtraffic.numerics.cost_law import sample_cost
from jaxtraffic.wardrop.discretisation import Options, max_intensity
from jaxtraffic.wardrop.problem import Problem


def fingerprint(problem: Problem, method: Method, options: Options) -> dict[str, Any]:
    """Return the entries for the stencil, the grid, the trips and the cost. Their keys are part of the file format."""
    grid = problem.grid
    return {
        "stencil": options.stencil,
        "list of trips": layout_of(problem),
        "grid": (grid.spacing, grid.mask),
        "cost": sample_cost(problem.cost, problem.parameters, grid.mask, max_intensity(problem.demand, grid.spacing)),
    }
