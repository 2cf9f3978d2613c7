"""Static Wardrop equilibrium in a continuum city (Benmansour et al. 2009; Luo, Leung and Qian 2011)."""

from jaxtraffic.wardrop.places import District
from jaxtraffic.wardrop.problem import Problem
from jaxtraffic.wardrop.solution import Solution
from jaxtraffic.wardrop.solver import solve

__all__ = ["District", "Problem", "Solution", "solve"]
