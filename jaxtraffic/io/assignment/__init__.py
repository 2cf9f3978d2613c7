"""Scenarios and results of the `assignment` model."""

from collections.abc import Iterator

import numpy as np

from jaxtraffic import assignment
from jaxtraffic.assignment.memory import estimate_memory
from jaxtraffic.assignment.verification import verify
from jaxtraffic.io.assignment.reading import build_problem
from jaxtraffic.io.assignment.reporting import report
from jaxtraffic.io.assignment.settings import AssignmentSettings
from jaxtraffic.io.models import ModelIO


def _outputs(settings: AssignmentSettings, problem: assignment.Problem) -> Iterator[str]:
    """Yield the names of the tables and the figures of a run."""
    yield from ("links.csv", "skims.csv", "convergence.png")
    if settings.solver.by_destination:
        yield "destination_flows.csv"
    if problem.turn_penalty is not None:
        yield "turns.csv"
    if settings.output.paths:
        yield "paths.csv"
    if settings.output.selections:
        yield from ("select_link_trips.csv", "select_link_flows.csv")
    if np.isfinite(problem.network.coordinates).any():
        yield "flows.png"


MODEL = ModelIO(AssignmentSettings, build_problem, assignment.solve, report, verify, estimate_memory, _outputs)
