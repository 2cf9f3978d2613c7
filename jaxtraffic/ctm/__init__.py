"""System-optimal rerouting with partial control, on the cell transmission model (Samaranayake et al. 2018)."""

from jaxtraffic.ctm.baseline import with_baseline
from jaxtraffic.ctm.inputs import Background, Incident, Origin, Split, Trip
from jaxtraffic.ctm.problem import Problem, Traffic
from jaxtraffic.ctm.simulation import objective, plain_simulate, simulate
from jaxtraffic.ctm.solution import Solution
from jaxtraffic.ctm.solver import solve

__all__ = [
    "Background",
    "Incident",
    "Origin",
    "Problem",
    "Solution",
    "Split",
    "Traffic",
    "Trip",
    "objective",
    "plain_simulate",
    "simulate",
    "solve",
    "with_baseline",
]
