"""The two unfactored upwind schemes for |∇T| = ξ: ‖(T − Tₖ)₊‖ = hξ over the neighbours k, each in its own norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtraffic.grid.neighbours import Neighbours, each
from jaxtraffic.numerics.arrays import larger, root, smaller

# Slopes that differ by less than this many roundings of the distance are tied, so symmetric problems stay symmetric.
_TIE_ROUNDINGS = 16


class Stencil(NamedTuple):
    """One scheme.

    Attributes:
        update: The distance at a node, from its neighbours' and its step cost hξ.
        weights: From the drops (T − Tₖ)₊ and T, the derivative of half the squared norm with respect to each drop.
        magnitude: The dual norm: the size of a flow, from what enters a node by each of its edges.
    """

    update: Callable[[Neighbours, Array], Array]
    weights: Callable[[Neighbours, Array], Neighbours]
    magnitude: Callable[[Neighbours], Array]


def strictly_above(lowest: Array, rise: Array) -> Array:
    """`lowest + rise`, by at least a rounding: where the metric vanishes, every node still has a way downhill."""
    precision = jnp.finfo(lowest.dtype)
    return lowest + larger(rise, 2 * float(precision.eps) * lowest + float(precision.tiny) ** 0.5)


def _osher_sethian_update(around: Neighbours, step_cost: Array) -> Array:
    """Solve Σₖ (T − Tₖ)₊² = (hξ)²."""
    low_x, high_x = smaller(around.west, around.east), larger(around.west, around.east)
    low_y, high_y = smaller(around.south, around.north), larger(around.south, around.north)
    lowest, middle = smaller(low_x, low_y), (larger(low_x, low_y), smaller(high_x, high_y))
    second, third, fourth = smaller(*middle) - lowest, larger(*middle) - lowest, larger(high_x, high_y) - lowest

    # A neighbour is upwind if the lower ones leave some of (hξ)² unspent at its height, and that slack is just what it
    # adds to the quadratic's discriminant. Unreached neighbours give a slack of −∞ or NaN, and drop out.
    square = step_cost**2
    slacks = (
        square - second**2,
        square - (third**2 + (third - second) ** 2),
        square - (fourth**2 + (fourth - second) ** 2 + (fourth - third) ** 2),
    )
    discriminant, heights, per_neighbour = square, jnp.zeros_like(square), jnp.ones_like(square)
    for count, (height, slack) in enumerate(zip((second, third, fourth), slacks, strict=True), start=2):
        discriminant += jnp.where(slack > 0, slack, 0)
        heights += jnp.where(slack > 0, height, 0)
        per_neighbour = jnp.where(slack > 0, 1 / count, per_neighbour)
    return strictly_above(lowest, (heights + jnp.sqrt(discriminant)) * per_neighbour)


def _rouy_tourin_update(around: Neighbours, step_cost: Array) -> Array:
    """Solve (5.2) of Benmansour et al., which keeps the lower neighbour along each axis."""
    low_x, low_y = smaller(around.west, around.east), smaller(around.south, around.north)
    apart = smaller(jnp.abs(low_x - low_y), step_cost)
    rise = 0.5 * (apart + jnp.sqrt(2 * step_cost**2 - apart**2))
    return strictly_above(smaller(low_x, low_y), jnp.where(apart < step_cost, rise, step_cost))


def steeper_on_each_axis(drops: Neighbours, size: Array) -> Neighbours:
    """Keep the larger drop along each axis, and half of each at a tie. `size` is what rounding is relative to."""
    margin = _TIE_ROUNDINGS * float(jnp.finfo(size.dtype).eps) * size

    def kept(drop: Array, opposite: Array) -> Array:
        tied = (jnp.abs(drop - opposite) <= margin) & (opposite > 0)
        return jnp.where(tied, 0.5 * drop, jnp.where(drop > opposite, drop, 0))

    return each(kept, drops, Neighbours(drops.east, drops.west, drops.north, drops.south))


OSHER_SETHIAN = Stencil(
    update=_osher_sethian_update,
    weights=lambda drops, _: drops,
    magnitude=lambda flow: root(each(jnp.square, flow).total()),
)
ROUY_TOURIN = Stencil(
    update=_rouy_tourin_update,
    weights=steeper_on_each_axis,
    magnitude=lambda flow: root((flow.west + flow.east) ** 2 + (flow.south + flow.north) ** 2),
)
STENCILS = {"osher-sethian": OSHER_SETHIAN, "rouy-tourin": ROUY_TOURIN}
