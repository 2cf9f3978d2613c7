"""One distance map in the factored scheme of Luo et al., §3.2.2, with its hand-derived derivative.

T = T₁ τ, with T₁ the Euclidean distance to a point source, so that τ is smooth where T has its cone. With r = T₁/h and
pₖ the slope of T₁ coming from neighbour k, the one-sided slope of T is (r + pₖ) τ − r τₖ, as in (3.25). Over r that
is (τ − sₖ τₖ) / sₖ, with the stretch sₖ = r / (r + pₖ), and the scheme is Rouy–Tourin's with the step cost ξ / r.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.eikonal.stencils import ROUY_TOURIN, steeper_on_each_axis, strictly_above
from jaxtraffic.eikonal.sweeping import sweep
from jaxtraffic.eikonal.transport import propagate
from jaxtraffic.grid.neighbours import Neighbours, each, neighbours
from jaxtraffic.numerics.arrays import larger, ratio, smaller

# Beside the source, r + p is 0 towards the node behind. This floor keeps that stretch finite and never upwind.
_LEAST_DENOMINATOR = 1e-6


def factored_map(
    metric: Float[Array, "nx ny"], source: Int[Array, "2"], spacing: Array, is_wide: bool
) -> Float[Array, "nx ny"]:
    """The distance T from the node `source`. `metric` is ξ, and ∞ on obstacles."""
    correction = _correction(is_wide, metric, source)
    reached = correction != jnp.inf
    euclidean = spacing * radius(source, metric)
    return jnp.where(reached, euclidean * jnp.where(reached, correction, 0), jnp.inf)


def radius(source: Int[Array, "2"], like: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
    """r, the Euclidean distance from the source in cells."""
    x, y = _offsets(source, like)
    return jnp.sqrt(x**2 + y**2)


def _offsets(source: Array, like: Array) -> Array:
    return (jnp.indices(like.shape, source.dtype) - source[:, None, None]).astype(like.dtype)


def _stretches(source: Array, like: Array) -> Neighbours:
    x, y = _offsets(source, like)
    square = larger(x**2 + y**2, 1)
    return each(lambda along: square / larger(square + along, _LEAST_DENOMINATOR), Neighbours(x, -x, y, -y))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _correction(is_wide: bool, metric: Array, source: Array) -> Array:
    """τ, which is ξ at the source."""
    cells = radius(source, metric)
    step_cost = jnp.where(cells > 0, metric / cells, jnp.inf)
    start = jnp.where(cells > 0, jnp.inf, metric)
    return sweep(_update, start, (_stretches(source, metric), step_cost), outside=jnp.inf, is_wide=is_wide)


def _update(correction: Array, around: Neighbours, fields: tuple[Neighbours, Array]) -> Array:
    """Solve (3.25) on the triangle that is steepest at the present value, under the causality condition (3.26).

    Any triangle's root is an upper bound, and at the fixed point this one's is the least of the four.
    """
    stretches, step_cost = fields
    levels = each(jnp.multiply, stretches, around)
    for level, stretch in zip(levels, stretches, strict=True):
        correction = smaller(strictly_above(level, stretch * step_cost), correction)

    def steeper(one: int, other: int) -> tuple[Array, Array]:
        is_one = (correction - levels[one]) * stretches[other] > (correction - levels[other]) * stretches[one]
        return jnp.where(is_one, levels[one], levels[other]), jnp.where(is_one, stretches[one], stretches[other])

    (level_x, stretch_x), (level_y, stretch_y) = steeper(0, 1), steeper(2, 3)
    apart, square = level_y - level_x, stretch_x**2 + stretch_y**2
    # With no real root, the candidate falls between the levels and is not causal.
    slack = jnp.sqrt(larger(square * step_cost**2 - apart**2, 0))
    candidate = level_x + stretch_x * (stretch_x * apart + stretch_y * slack) / square
    is_causal = (candidate > larger(level_x, level_y)) & (candidate < correction)
    return jnp.where(is_causal, candidate, correction)


@_correction.defjvp
def _correction_jvp(is_wide: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """With wₖ the upwind slopes,  Σₖ wₖ (δτ / sₖ − δτₖ) = ξ δξ / r²,  and ξ / r is the magnitude of w."""
    metric, source = primals
    correction = _correction(is_wide, metric, source)
    cells, stretches = radius(source, metric), _stretches(source, metric)
    here = jnp.where((correction < jnp.inf) & (cells > 0), correction, 0)

    def slope(other: Array, stretch: Array) -> Array:
        return jnp.where(stretch * other < here, (here - stretch * other) / stretch, 0)

    weights = steeper_on_each_axis(each(slope, neighbours(correction, jnp.inf), stretches), here)
    scale = ratio(1, each(jnp.divide, weights, stretches).total())
    shares = each(lambda weight: weight * scale, weights)
    gain = jnp.where(cells > 0, ratio(ROUY_TOURIN.magnitude(shares), cells), 1)
    return correction, propagate(shares, gain * tangents[0], is_wide)
