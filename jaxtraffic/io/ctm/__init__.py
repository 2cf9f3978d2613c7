"""Scenarios and results of the `ctm` model."""

from jaxtraffic import ctm
from jaxtraffic.io.ctm.reading import build_problem
from jaxtraffic.io.ctm.reporting import report
from jaxtraffic.io.ctm.settings import CtmSettings
from jaxtraffic.io.models import Model

MODEL = Model(CtmSettings, build_problem, ctm.solve, report)
