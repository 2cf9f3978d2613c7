"""Scenarios and results of the `ctm` model."""

from collections.abc import Iterator

from jaxtraffic import ctm
from jaxtraffic.core.fields import layout_of
from jaxtraffic.ctm.memory import estimate_memory
from jaxtraffic.ctm.verification import verify
from jaxtraffic.io.ctm.reading import build_problem
from jaxtraffic.io.ctm.reporting import report
from jaxtraffic.io.ctm.settings import CtmSettings
from jaxtraffic.io.models import ModelIO

# The plain solver's gradient is taken where it would store up to about this many numbers.
_CHECKED_FLOATS = 5e7


def _outputs(settings: CtmSettings, problem: ctm.Problem) -> Iterator[str]:
    """Yield the names of the tables and the figures of a run."""
    yield from ("links.csv", "queues.csv", "shares.csv", "paths.csv", "convergence.png")
    if settings.output.cells:
        yield from ("cells.csv", "density.png")
    if problem.paths:
        yield "shares.png"
    if problem.paths and settings.solver.curve_points:
        yield from ("control_curve.csv", "control.png")


def _shorter(settings: CtmSettings, problem: ctm.Problem) -> Iterator[dict[str, float]]:
    """Yield a shorter horizon, if the plain solver's gradient would not fit."""
    topology = layout_of(problem).cells.topology
    steps = max(10, int(_CHECKED_FLOATS / (topology.layers * len(topology.row_cell))))
    if steps < len(problem.capacity):
        yield {"horizon": steps * problem.time_step, "time_step": problem.time_step, "round_lengths": True}


MODEL = ModelIO(CtmSettings, build_problem, ctm.solve, report, verify, estimate_memory, _outputs, smaller=_shorter)
