"""Scenarios and results of the `pdue` model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic import pdue
from jaxtraffic.errors import InputError
from jaxtraffic.io.geometry import coarser_grids, require_same_rectangle
from jaxtraffic.io.models import Model
from jaxtraffic.io.pdue.reading import build_problem
from jaxtraffic.io.pdue.reporting import report
from jaxtraffic.io.pdue.settings import PdueSettings
from jaxtraffic.pdue.footprint import footprint_of
from jaxtraffic.pdue.verification import verify


def _refined(problem: pdue.Problem, ratio: int) -> dict[str, Any]:
    """The error between snapshots is of the second order, and so falls as that of the spacing does."""
    return {"snapshots": round((len(problem.times) - 1) * ratio**0.5)}


def _start(result: Any, problem: pdue.Problem) -> NDArray:
    require_same_rectangle(result, problem.grid)
    if not np.isclose(horizon := result["time"].values[-1], problem.times[-1], atol=0):
        raise InputError(
            f"this result has the horizon {horizon:g}. Give one with the scenario's, {problem.times[-1]:g}."
        )
    return result["density"].values


MODEL = Model(
    PdueSettings,
    build_problem,
    pdue.solve,
    report,
    verify,
    footprint_of,
    start=_start,
    smaller=lambda settings, _: coarser_grids(settings.grid, 900),
    error_orders=lambda _: (1, 2),
    refined=_refined,
)
