"""Scenarios and results of the `wardrop` model."""

from jaxtraffic import wardrop
from jaxtraffic.io.geometry import coarser_grids
from jaxtraffic.io.models import Model
from jaxtraffic.io.wardrop.reading import build_problem
from jaxtraffic.io.wardrop.reporting import report
from jaxtraffic.io.wardrop.settings import WardropSettings
from jaxtraffic.wardrop.checks import error_orders
from jaxtraffic.wardrop.verification import verify

MODEL = Model(
    WardropSettings,
    build_problem,
    wardrop.solve,
    report,
    verify,
    smaller=lambda settings, _: coarser_grids(settings.grid, 1200),
    error_orders=error_orders,
)
