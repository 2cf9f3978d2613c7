"""Scenarios and results of the `wardrop` model."""

from jaxtraffic import wardrop
from jaxtraffic.io.models import Model
from jaxtraffic.io.wardrop.reading import build_problem
from jaxtraffic.io.wardrop.reporting import report
from jaxtraffic.io.wardrop.settings import WardropSettings
from jaxtraffic.wardrop.checks import error_orders

MODEL = Model(WardropSettings, build_problem, wardrop.solve, report, error_orders)
