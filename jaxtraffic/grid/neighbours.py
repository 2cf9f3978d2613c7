"""The four neighbours of every node, as whole arrays. Grid axes are the last two, x then y."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Neighbours(NamedTuple):
    """One array for each direction: a value at that neighbour, or on the edge that leads to it."""

    west: Array
    east: Array
    south: Array
    north: Array

    def total(self) -> Array:
        """Return the sum over the four directions."""
        return (self.west + self.east) + (self.south + self.north)


def per_direction(function: Callable[..., Array], *arguments: Neighbours) -> Neighbours:
    """Apply `function` to the arguments' western arrays, then to their eastern ones, and so on."""
    return Neighbours(*map(function, *arguments))


def neighbours(values: Array, outside: float) -> Neighbours:
    """Return the value at each neighbour of every node, with `outside` beyond the edge of the grid."""
    return facing(Neighbours(values, values, values, values), outside)


def facing(edges: Neighbours, outside: float = 0) -> Neighbours:
    """Return what each neighbour holds for the edge that leads back to this node."""
    return Neighbours(
        west=shifted(edges.east, -1, 0, outside),
        east=shifted(edges.west, 1, 0, outside),
        south=shifted(edges.north, 0, -1, outside),
        north=shifted(edges.south, 0, 1, outside),
    )


def edge_differences(values: Array, barrier: Callable[[Array], Array] = lambda values: values) -> Neighbours:
    """Return u − uₖ on each edge of the whole rectangle, and 0 where there is no neighbour k.

    `barrier` is applied to the padded array from which the neighbours are read, and may be a fusion barrier.
    """
    padded = barrier(jnp.pad(values, 1, mode="edge"))
    others = Neighbours(padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
    return per_direction(lambda other: values - other, others)


def shifted(values: Array, di: int, dj: int, outside: float = 0) -> Array:
    """Return `values[..., i + di, j + dj]`, with `outside` beyond the edge of the grid."""
    padding = [(0, 0, 0)] * (values.ndim - 2) + [(-di, di, 0), (-dj, dj, 0)]
    return lax.pad(values, values.dtype.type(outside), padding)
