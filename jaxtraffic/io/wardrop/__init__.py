"""Scenarios and results of the `wardrop` model."""

from typing import Any

from numpy.typing import NDArray

from jaxtraffic import wardrop
from jaxtraffic.core.fields import check_fields
from jaxtraffic.io.models import ModelIO
from jaxtraffic.io.scenarios.geometry import coarser_grids, require_same_rectangle
from jaxtraffic.io.wardrop.reading import build_problem
from jaxtraffic.io.wardrop.reporting import report
from jaxtraffic.io.wardrop.settings import WardropSettings
from jaxtraffic.wardrop.memory import estimate_memory
from jaxtraffic.wardrop.validation import error_orders
from jaxtraffic.wardrop.verification import verify

# Derivatives are checked on a grid of about this many cells.
_CHECKED_CELLS = 1200


def _outputs(settings: WardropSettings, problem: wardrop.Problem) -> list[str]:
    """Return the names of the tables and the figures of a run."""
    names = ["od_costs.csv", "metric.png", "intensity.png", "distance.png", "convergence.png"]
    names += ["facilities.csv", "catchments.png"] * (problem.entry_cost is not None)
    return names + ["network.png"] * (settings.roads is not None)


def _start(result: Any, problem: wardrop.Problem) -> NDArray:
    """Return the intensity of a stored result, if it is of the same rectangle."""
    require_same_rectangle(result, problem.grid)
    return result["intensity"].values


MODEL = ModelIO(
    WardropSettings,
    build_problem,
    wardrop.solve,
    report,
    verify,
    estimate_memory,
    outputs=_outputs,
    start=_start,
    smaller=lambda settings, problem: coarser_grids(settings, problem.grid, _CHECKED_CELLS),
    error_orders=lambda problem: error_orders(check_fields(problem)),
    trip_costs=lambda solution: (
        solution.od_cost,
        solution.criterion_value if solution.gap is None else solution.gap**0.5,
    ),
)
