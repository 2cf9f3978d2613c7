"""Scenarios and results of the `pdue` model."""

from typing import Any

from jaxtraffic import pdue
from jaxtraffic.io.geometry import coarser_grids
from jaxtraffic.io.models import Model
from jaxtraffic.io.pdue.reading import build_problem
from jaxtraffic.io.pdue.reporting import report
from jaxtraffic.io.pdue.settings import PdueSettings
from jaxtraffic.pdue.verification import verify


def _refined(problem: pdue.Problem, ratio: int) -> dict[str, Any]:
    """The error between snapshots is of the second order, and so falls as that of the spacing does."""
    return {"snapshots": round((len(problem.times) - 1) * ratio**0.5)}


MODEL = Model(
    PdueSettings,
    build_problem,
    pdue.solve,
    report,
    verify,
    smaller=lambda settings, _: coarser_grids(settings.grid, 900),
    error_orders=lambda _: (1, 2),
    refined=_refined,
)
