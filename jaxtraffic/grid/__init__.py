"""The geometry of a continuum city: a square lattice, and shapes on it."""

from jaxtraffic.grid.lattice import Grid
from jaxtraffic.grid.shapes import AnyOf, Box, Disc, Line, Polygon

__all__ = ["AnyOf", "Box", "Disc", "Grid", "Line", "Polygon"]
