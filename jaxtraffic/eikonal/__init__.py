"""Geodesic distances on a grid, their exact derivatives, and shortest paths."""

from jaxtraffic.eikonal.fast_marching import subgradient_marching
from jaxtraffic.eikonal.maps import distance
from jaxtraffic.eikonal.paths import geodesics
from jaxtraffic.eikonal.plain import plain_distance

__all__ = ["distance", "geodesics", "plain_distance", "subgradient_marching"]
