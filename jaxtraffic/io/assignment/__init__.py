"""Scenarios and results of the `assignment` model."""

from jaxtraffic import assignment
from jaxtraffic.assignment.memory import estimate_memory
from jaxtraffic.assignment.verification import verify
from jaxtraffic.io.assignment.reading import build_problem
from jaxtraffic.io.assignment.reporting import report
from jaxtraffic.io.assignment.settings import AssignmentSettings
from jaxtraffic.io.models import ModelIO

MODEL = ModelIO(AssignmentSettings, build_problem, assignment.solve, report, verify, estimate_memory)
