"""Scenarios and results of the `pdue` model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic import pdue
from jaxtraffic.errors import InputError
from jaxtraffic.io.models import ModelIO
from jaxtraffic.io.pdue.reading import build_problem
from jaxtraffic.io.pdue.reporting import report
from jaxtraffic.io.pdue.settings import PdueSettings
from jaxtraffic.io.scenarios.geometry import coarser_grids, require_same_rectangle
from jaxtraffic.pdue.memory import estimate_memory
from jaxtraffic.pdue.verification import verify

# Derivatives are checked on a grid of about this many cells.
_CHECKED_CELLS = 900


def _outputs(settings: PdueSettings, problem: pdue.Problem) -> list[str]:
    """Return the names of the tables and the figures of a run."""
    groups = [f"_{number + 1}" for number in range(len(settings.groups))] if len(settings.groups) > 1 else [""]
    figures = ["density", "trajectories", "inflow", "speed_cuts", "fundamental_diagram", "convergence"]
    figures += [name + group for name in ("potential", "flow") for group in groups]
    figures += ["network"] * (settings.roads is not None)
    tables = ["inflow.csv", "trajectories.csv", *["exits.csv"] * (len(problem.exit_groups) > len(settings.groups))]
    return [*tables, "animation.gif", *(f"{name}.png" for name in figures)]


def _refined(problem: pdue.Problem, ratio: int) -> dict[str, Any]:
    """Return more snapshots for a finer grid. Their error is of the second order, so they grow as the root."""
    return {"snapshots": round((len(problem.times) - 1) * ratio**0.5)}


def _start(result: Any, problem: pdue.Problem) -> NDArray:
    """Return the density of a stored result, if it is of the same rectangle and horizon."""
    require_same_rectangle(result, problem.grid)
    if not np.isclose(horizon := result["time"].values[-1], problem.times[-1], atol=0):
        raise InputError(
            f"this result has the horizon {horizon:g}. Give one with the scenario's, {problem.times[-1]:g}."
        )
    return result["density"].values


MODEL = ModelIO(
    PdueSettings,
    build_problem,
    pdue.solve,
    report,
    verify,
    estimate_memory,
    outputs=_outputs,
    start=_start,
    smaller=lambda settings, problem: coarser_grids(settings, problem.grid, _CHECKED_CELLS, of_cells=True),
    error_orders=lambda _: (1, 2),
    refined=_refined,
    trip_costs=lambda solution: (solution.mean_cost, solution.criterion_value),
)
