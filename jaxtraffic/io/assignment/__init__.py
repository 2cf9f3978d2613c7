"""Scenarios and results of the `assignment` model."""

from jaxtraffic import assignment
from jaxtraffic.assignment.footprint import footprint_of
from jaxtraffic.assignment.verification import verify
from jaxtraffic.io.assignment.reading import build_problem
from jaxtraffic.io.assignment.reporting import report
from jaxtraffic.io.assignment.settings import AssignmentSettings
from jaxtraffic.io.models import Model

MODEL = Model(AssignmentSettings, build_problem, assignment.solve, report, verify, footprint_of)
