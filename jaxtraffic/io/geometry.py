"""A scenario's grid, mask, obstacles and fields."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxtraffic.errors import InputWarning, located
from jaxtraffic.grid import Box, Disc, Grid, Polygon
from jaxtraffic.grid.lattice import node_counts
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.io.fields import Fields
from jaxtraffic.io.schema import GridSection, ShapeSection


def to_shape(section: ShapeSection) -> Shape:
    if section.box is not None:
        return Box(*section.box)
    if section.disc is not None:
        return Disc(*section.disc)
    return Polygon(section.polygon or [])


def build_grid(
    section: GridSection, obstacles: Sequence[ShapeSection], named: Mapping[str, float | str], folder: Path
) -> tuple[Grid, Fields]:
    counts = node_counts(section.size, section.spacing)
    xs, ys = (start + section.spacing * np.arange(count) for start, count in zip(section.corner, counts, strict=True))
    fields = Fields(xs, ys, named, folder)
    with located("grid.mask"):
        mask = None if section.mask is None else fields.mask(section.mask)
    if mask is not None and mask.all():
        message = "grid.mask blocks no node. In an image, only what is darker than mid-grey is blocked."
        warnings.warn(message, InputWarning, stacklevel=2)
    shapes = []
    for number, obstacle in enumerate(obstacles):
        with located(f"obstacles.{number}"):
            shapes.append(to_shape(obstacle))
    return Grid.build(section.size, section.spacing, mask=mask, obstacles=shapes, corner=section.corner), fields
