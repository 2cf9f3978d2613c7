"""One distance map by the factored eikonal equation (3.6) of Luo et al., §3.2.2, with its hand-derived derivative.

In the factorisation (3.5), T = T₁ τ, where T₁ is the Euclidean distance to a point source, so τ is smooth where T has
its cone. With r = T₁/h and pₖ the slope of T₁ coming from neighbour k, the one-sided slope of T is (r + pₖ) τ − r τₖ.
Divided by r that is (τ − sₖ τₖ) / sₖ, with the *factor* sₖ = r / (r + pₖ). The scheme is then Rouy–Tourin's, with the
step cost ξ / r.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.eikonal.linearised import solve_tangent
from jaxtraffic.eikonal.stencils import ROUY_TOURIN, steeper_on_each_axis, strictly_above
from jaxtraffic.eikonal.sweeping import fast_sweep
from jaxtraffic.grid.neighbours import Neighbours, facing, neighbours, per_direction
from jaxtraffic.numerics.arrays import safe_divide, safe_sqrt
from jaxtraffic.numerics.derivative_rules import attach_derivative
from jaxtraffic.numerics.pytrees import without_derivatives
from jaxtraffic.numerics.xla import fast_maximum, fast_minimum

# Beside the source, r + p is 0 towards the node behind. This floor keeps that factor finite and never upwind.
_MIN_DENOMINATOR = 1e-6


def factored_map(
    metric: Float[Array, "nx ny"], source: Int[Array, "2"], spacing: Array, is_wide: bool
) -> Float[Array, "nx ny"]:
    """Return the distance T = T₁ τ, (3.5), from the node `source`. `metric` is ξ, and is ∞ on obstacles."""
    return distance_of(solve_factored_eikonal(is_wide, metric, source), source, spacing)


def distance_of(correction: Float[Array, "nx ny"], source: Array, spacing: Array) -> Float[Array, "nx ny"]:
    """Return T = T₁ τ for a source at those indices, which may be fractional."""
    is_reached = correction != jnp.inf
    euclidean = spacing * euclidean_distance(source, correction)
    return jnp.where(is_reached, euclidean * jnp.where(is_reached, correction, 0), jnp.inf)


def euclidean_distance(source: Array, like: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
    """Return r = T₁/h, the Euclidean distance of each node from the source, in cells."""
    x, y = _offsets(source, like)
    return safe_sqrt(x**2 + y**2)


def _offsets(source: Array, like: Array) -> Array:
    return (jnp.indices(like.shape, source.dtype) - source[:, None, None]).astype(like.dtype)


def _factors(source: Array, like: Array) -> Neighbours:
    x, y = _offsets(source, like)
    square = fast_maximum(x**2 + y**2, 1)
    offsets = Neighbours(x, -x, y, -y)
    return per_direction(lambda offset: square / fast_maximum(square + offset, _MIN_DENOMINATOR), offsets)


def solve_factored_eikonal(is_wide: bool, metric: Array, source: Array) -> Array:
    """Solve the factored eikonal equation (3.6) for τ by fast sweeping. At the source, τ is ξ."""
    radius = euclidean_distance(source, metric)
    constant = without_derivatives(metric)
    fields = _factors(source, metric), jnp.where(radius > 0, constant / radius, jnp.inf)
    start = jnp.where(radius > 0, jnp.inf, constant)
    correction = fast_sweep(factored_update, start, fields, outside=jnp.inf, is_wide=is_wide)
    return attach_derivative(correction, (metric, source), partial(_factored_rule, is_wide))


def factored_update(correction: Array, around: Neighbours, fields: tuple[Neighbours, Array]) -> Array:
    """Solve (3.25) for τ on the triangle that is steepest at its present value, under the causality condition (3.26).

    Any triangle's root is an upper bound, and at the fixed point this one's is the least of the four.

    T's upwind difference towards neighbour k is proportional to τ − sₖ τₖ, where sₖ is that neighbour's factor. The
    product sₖ τₖ is called its *level*, and τ must exceed it for the neighbour to be upwind.
    """
    factors, step_cost = fields
    levels = per_direction(jnp.multiply, factors, around)
    for level, factor in zip(levels, factors, strict=True):
        correction = fast_minimum(strictly_above(level, factor * step_cost), correction)

    def steeper(level: Array, factor: Array, opposite_level: Array, opposite_factor: Array) -> tuple[Array, Array]:
        is_first = (correction - level) * opposite_factor > (correction - opposite_level) * factor
        return jnp.where(is_first, level, opposite_level), jnp.where(is_first, factor, opposite_factor)

    level_x, factor_x = steeper(levels.west, factors.west, levels.east, factors.east)
    level_y, factor_y = steeper(levels.south, factors.south, levels.north, factors.north)
    difference = level_y - level_x
    square = factor_x**2 + factor_y**2
    # With no real root, the candidate falls between the levels and is not causal.
    root = jnp.sqrt(fast_maximum(square * step_cost**2 - difference**2, 0))
    candidate = level_x + factor_x * (factor_x * difference + factor_y * root) / square
    is_causal = (candidate > fast_maximum(level_x, level_y)) & (candidate < correction)
    return jnp.where(is_causal, candidate, correction)


def _factored_rule(is_wide: bool, point: tuple[Array, Array], correction: Array, tangents: tuple[Array, None]) -> Array:
    """With the upwind slopes wₖ, whose magnitude is ξ / r, the tangent solves  Σₖ wₖ (δτ / sₖ − δτₖ) = ξ δξ / r²."""
    metric, source = point
    radius = euclidean_distance(source, metric)
    shares = factored_shares(correction, source)
    coefficient = jnp.where(radius > 0, safe_divide(ROUY_TOURIN.magnitude(shares), radius), 1)
    return solve_tangent(shares, coefficient * tangents[0], is_wide)


def factored_shares(correction: Float[Array, "nx ny"], source: Int[Array, "2"]) -> Neighbours:
    """Return the weight of each neighbour's δτ in the tangent equation at a node."""
    radius = euclidean_distance(source, correction)
    factors = _factors(source, correction)
    here = jnp.where((correction < jnp.inf) & (radius > 0), correction, 0)

    def slope(other: Array, factor: Array) -> Array:
        return jnp.where(factor * other < here, (here - factor * other) / factor, 0)

    weights = steeper_on_each_axis(per_direction(slope, neighbours(correction, jnp.inf), factors), here)
    scale = safe_divide(1, per_direction(jnp.divide, weights, factors).total())
    return per_direction(lambda weight: weight * scale, weights)


def to_second_order(correction: Float[Array, "nx ny"], source: Int[Array, "2"], is_wide: bool) -> Float[Array, "nx ny"]:
    """Return τ to the second order, given it to the first, by one step of defect correction.

    A one-sided difference of the second order is that of the first, plus half of a second difference. With those halves
    taken from the first-order τ, one solve of the tangent equation removes its error of order h. The derivative of the
    result needs nothing new, since both steps have their adjoints.
    """
    shares = factored_shares(correction, source)
    defect = per_direction(jnp.multiply, shares, second_differences(correction)).total() / 2
    return correction - solve_tangent(shares, defect, is_wide)


def second_differences(values: Float[Array, "nx ny"]) -> Neighbours:
    """Return the second difference on the edge to each neighbour, from those at its two ends by van Leer's limiter.

    It is 0 beside a node whose value is ∞, and small at a kink, so that walls and jumps of the metric cause no wiggles.
    """
    is_known = values < jnp.inf
    known = neighbours(is_known, False)
    values = jnp.where(is_known, values, 0)
    around = neighbours(values, 0)
    along_x = jnp.where(is_known & known.west & known.east, around.west - 2 * values + around.east, 0)
    along_y = jnp.where(is_known & known.south & known.north, around.south - 2 * values + around.north, 0)
    here = Neighbours(along_x, along_x, along_y, along_y)
    return per_direction(
        lambda a, b: safe_divide(a * jnp.abs(b) + jnp.abs(a) * b, jnp.abs(a) + jnp.abs(b)), here, facing(here)
    )
