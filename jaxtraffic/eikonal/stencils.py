"""The two unfactored upwind stencils for |∇T| = ξ. Each solves ‖(T − Tₖ)₊‖ = hξ over the neighbours k, in its norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.arrays import machine_epsilon, safe_sqrt
from jaxtraffic.numerics.xla import fast_maximum, fast_minimum

# Slopes that differ by less than this many roundings of the distance are tied, so symmetric problems stay symmetric.
_TIE_ROUNDINGS = 16


class Stencil(NamedTuple):
    """An upwind discretisation of the eikonal equation, as three functions.

    Attributes:
        update: Takes the neighbours' distances and the step cost hξ, and returns the distance at a node.
        weights: Takes the upwind differences (T − Tₖ)₊ and T, and returns the derivative of half the squared norm with
            respect to each difference.
        magnitude: The dual norm. It takes the flow that enters a node by each of its edges, and returns the intensity.
    """

    update: Callable[[Neighbours, Array], Array]
    weights: Callable[[Neighbours, Array], Neighbours]
    magnitude: Callable[[Neighbours], Array]


def strictly_above(lowest: Array, rise: Array) -> Array:
    """Return `lowest + rise`, raised by at least a rounding, so that T has no plateau where the metric vanishes."""
    precision = jnp.finfo(lowest.dtype)
    return lowest + fast_maximum(rise, 2 * float(precision.eps) * lowest + float(precision.tiny) ** 0.5)


def osher_sethian_update(around: Neighbours, step_cost: Array) -> Array:
    """Solve Σₖ (T − Tₖ)₊² = (hξ)² for T."""
    lowest, *others = _sort(around)
    second, third, fourth = (other - lowest for other in others)

    # A neighbour is upwind if the lower ones leave some of (hξ)² unspent at its height, and that slack is just what it
    # adds to the quadratic's discriminant. Unreached neighbours give a slack of −∞ or NaN, and drop out.
    square = step_cost**2
    slacks = (
        square - second**2,
        square - (third**2 + (third - second) ** 2),
        square - (fourth**2 + (fourth - second) ** 2 + (fourth - third) ** 2),
    )
    discriminant = square
    heights = jnp.zeros_like(square)
    per_neighbour = jnp.ones_like(square)
    for count, (height, slack) in enumerate(zip((second, third, fourth), slacks, strict=True), start=2):
        discriminant += jnp.where(slack > 0, slack, 0)
        heights += jnp.where(slack > 0, height, 0)
        per_neighbour = jnp.where(slack > 0, 1 / count, per_neighbour)
    return strictly_above(lowest, (heights + jnp.sqrt(discriminant)) * per_neighbour)


def _sort(values: Neighbours) -> tuple[Array, Array, Array, Array]:
    """Return the four values at each node in ascending order, by a sorting network."""

    def order(a: Array, b: Array) -> tuple[Array, Array]:
        return fast_minimum(a, b), fast_maximum(a, b)

    low_x, high_x = order(values.west, values.east)
    low_y, high_y = order(values.south, values.north)
    lowest, higher_low = order(low_x, low_y)
    lower_high, highest = order(high_x, high_y)
    return lowest, *order(higher_low, lower_high), highest


def rouy_tourin_update(around: Neighbours, step_cost: Array) -> Array:
    """Solve (5.2) of Benmansour et al. for T. It keeps only the lower neighbour along each axis."""
    low_x = fast_minimum(around.west, around.east)
    low_y = fast_minimum(around.south, around.north)
    difference = fast_minimum(jnp.abs(low_x - low_y), step_cost)
    rise = 0.5 * (difference + jnp.sqrt(2 * step_cost**2 - difference**2))
    return strictly_above(fast_minimum(low_x, low_y), jnp.where(difference < step_cost, rise, step_cost))


def steeper_on_each_axis(differences: Neighbours, size: Array) -> Neighbours:
    """Keep the larger upwind difference along each axis, and half of each at a tie. Rounding is relative to `size`."""
    margin = _TIE_ROUNDINGS * machine_epsilon(size) * size

    def keep(difference: Array, opposite: Array) -> Array:
        is_tied = (jnp.abs(difference - opposite) <= margin) & (opposite > 0)
        return jnp.where(is_tied, 0.5 * difference, jnp.where(difference > opposite, difference, 0))

    opposites = Neighbours(differences.east, differences.west, differences.north, differences.south)
    return per_direction(keep, differences, opposites)


OSHER_SETHIAN = Stencil(
    update=osher_sethian_update,
    weights=lambda differences, _: differences,
    magnitude=lambda flow: safe_sqrt(per_direction(jnp.square, flow).total()),
)
ROUY_TOURIN = Stencil(
    update=rouy_tourin_update,
    weights=steeper_on_each_axis,
    magnitude=lambda flow: safe_sqrt((flow.west + flow.east) ** 2 + (flow.south + flow.north) ** 2),
)
STENCILS = {"osher-sethian": OSHER_SETHIAN, "rouy-tourin": ROUY_TOURIN}
