"""The narrow and the wide variant of each solver's kernels: sequential depth, and warm time."""

from functools import partial

import jaxtraffic
from bench.measuring import print_header, print_row, race
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.io.models import model_named

LOGIT = {"choice.kind": "logit", "choice.beta": 5.0}
CASES = {
    "wardrop, `river-bridge`": ("river-bridge", {}),
    "assignment, `grid-city`": ("grid-city", {}),
    "assignment, `grid-city` by logit": ("grid-city", LOGIT),
    "pdue, `one-centre` at 70 × 50": ("one-centre", {"grid.spacing": 0.5}),
    "ctm, `ten-cell-incident`": ("ten-cell-incident", {"solver.curve_points": 0}),
}


def main() -> None:
    print_header("case", "narrow depth", "wide depth", "narrow, s", "wide, s")
    for name, source in CASES.items():
        scenario = jaxtraffic.load(*source)
        estimate = partial(model_named(scenario.model).estimate_memory, scenario.problem, **scenario._options)
        depths = [f"{estimate(Hardware.of(wide=wide)).depth:,}" for wide in (False, True)]
        times = race(partial(scenario.solve, wide=False), partial(scenario.solve, wide=True), rounds=3)
        print_row([name, *depths, *(f"{seconds:.3g}" for seconds in times)])
