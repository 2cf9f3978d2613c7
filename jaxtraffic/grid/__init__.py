"""The geometry of a continuum city: a square lattice, and shapes on it."""

from jaxtraffic.grid.lattice import Grid
from jaxtraffic.grid.shapes import Box, Disc, Polygon

__all__ = ["Box", "Disc", "Grid", "Polygon"]
