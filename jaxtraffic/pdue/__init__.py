"""Predictive dynamic user equilibrium in an anisotropic continuum city (Du, Wong, Shu and Zhang 2015)."""

from jaxtraffic.pdue.build import SCHEMES
from jaxtraffic.pdue.groups import Entrance, Group
from jaxtraffic.pdue.marches import march_density, march_potential, plain_march_density, plain_march_potential
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.plain import Cell, Scheme
from jaxtraffic.pdue.scheme_checks import check_scheme
from jaxtraffic.pdue.solution import Solution
from jaxtraffic.pdue.solver import solve
from jaxtraffic.pdue.trajectories import Trajectories

__all__ = [
    "SCHEMES",
    "Cell",
    "Entrance",
    "Group",
    "Problem",
    "Scheme",
    "Solution",
    "Trajectories",
    "check_scheme",
    "march_density",
    "march_potential",
    "plain_march_density",
    "plain_march_potential",
    "solve",
]
