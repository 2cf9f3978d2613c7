"""Predictive dynamic user equilibrium in an anisotropic continuum city (Du, Wong, Shu and Zhang 2015)."""

from jaxtraffic.pdue.groups import Group
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.solution import Solution
from jaxtraffic.pdue.solver import solve
from jaxtraffic.pdue.trajectories import Trajectories

__all__ = ["Group", "Problem", "Solution", "Trajectories", "solve"]
