"""Scenarios and results of the `ctm` model."""

from collections.abc import Iterator

from jaxtraffic import ctm
from jaxtraffic.ctm.footprint import footprint_of
from jaxtraffic.ctm.verification import verify
from jaxtraffic.io.ctm.reading import build_problem
from jaxtraffic.io.ctm.reporting import report
from jaxtraffic.io.ctm.settings import CtmSettings
from jaxtraffic.io.models import Model

# The plain solver's gradient is taken where it would store up to about so many numbers.
_CHECKED_FLOATS = 5e7


def _shorter(settings: CtmSettings, problem: ctm.Problem) -> Iterator[dict[str, float]]:
    wiring = problem._layout.mesh.wiring
    steps = max(10, int(_CHECKED_FLOATS / (wiring.lanes * len(wiring.row_cell))))
    if steps < len(problem.capacity):
        yield {"horizon": steps * settings.time_step}


MODEL = Model(CtmSettings, build_problem, ctm.solve, report, verify, footprint_of, smaller=_shorter)
