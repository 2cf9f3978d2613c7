"""Flows on the edges between nodes.

A flux has the shape [..., 2, nx, ny]. Entry [0, i, j] is the net flow from node [i, j] to [i + 1, j], and [1, i, j]
that to [i, j + 1]; where there is no such node it is 0.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.grid.neighbours import Neighbours, per_direction, shifted
from jaxtraffic.numerics.xla import fast_maximum


def net_flux(inflows: Neighbours) -> Float[Array, "... 2 nx ny"]:
    """Return the flux, given what enters each node by each edge. Opposite flows on an edge cancel."""
    east = shifted(inflows.west, 1, 0) - inflows.east
    north = shifted(inflows.south, 0, 1) - inflows.north
    return jnp.stack([east, north], axis=-3)


def signed_inflows(flux: Float[Array, "... 2 nx ny"]) -> Neighbours:
    """Return what enters each node by each edge, negative where it leaves. The total is what ends at the node."""
    east = flux[..., 0, :, :]
    north = flux[..., 1, :, :]
    return Neighbours(west=shifted(east, -1, 0), east=-east, south=shifted(north, 0, -1), north=-north)


def inflows(flux: Float[Array, "... 2 nx ny"]) -> Neighbours:
    """Return what enters each node by each edge, and 0 where the flow leaves."""
    return per_direction(lambda flow: fast_maximum(flow, 0), signed_inflows(flux))
