"""Scenarios and results of the `wardrop` model."""

from typing import Any

from numpy.typing import NDArray

from jaxtraffic import wardrop
from jaxtraffic.io.geometry import coarser_grids, require_same_rectangle
from jaxtraffic.io.models import Model
from jaxtraffic.io.wardrop.reading import build_problem
from jaxtraffic.io.wardrop.reporting import report
from jaxtraffic.io.wardrop.settings import WardropSettings
from jaxtraffic.wardrop.checks import error_orders
from jaxtraffic.wardrop.footprint import footprint_of
from jaxtraffic.wardrop.verification import verify


def _start(result: Any, problem: wardrop.Problem) -> NDArray:
    require_same_rectangle(result, problem.grid)
    return result["intensity"].values


MODEL = Model(
    WardropSettings,
    build_problem,
    wardrop.solve,
    report,
    verify,
    footprint_of,
    start=_start,
    smaller=lambda settings, _: coarser_grids(settings.grid, 1200),
    error_orders=error_orders,
)
