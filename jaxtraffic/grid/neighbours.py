"""The four neighbours of every node, as whole arrays. Grid axes are the last two, x then y."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax


class Neighbours(NamedTuple):
    """One array for each direction: a value at that neighbour, or on the edge that leads to it."""

    west: Array
    east: Array
    south: Array
    north: Array

    def total(self) -> Array:
        return (self.west + self.east) + (self.south + self.north)


def each(function: Callable[..., Array], *arguments: Neighbours) -> Neighbours:
    """Apply `function` direction by direction."""
    return Neighbours(*map(function, *arguments))


def neighbours(values: Array, outside: float) -> Neighbours:
    """The value at each neighbour, and `outside` beyond the edge of the grid."""
    return facing(Neighbours(values, values, values, values), outside)


def facing(edges: Neighbours, outside: float = 0) -> Neighbours:
    """What each neighbour holds for the edge that leads back to this node."""
    return Neighbours(
        west=shifted(edges.east, -1, 0, outside),
        east=shifted(edges.west, 1, 0, outside),
        south=shifted(edges.north, 0, -1, outside),
        north=shifted(edges.south, 0, 1, outside),
    )


def shifted(values: Array, di: int, dj: int, outside: float = 0) -> Array:
    """`values[..., i + di, j + dj]`."""
    padding = [(0, 0, 0)] * (values.ndim - 2) + [(-di, di, 0), (-dj, dj, 0)]
    return lax.pad(values, values.dtype.type(outside), padding)
