"""The three schemes, written as directly as possible, and solved by relaxation in pseudo-time."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.stencils import STENCILS
from jaxtraffic.eikonal.validation import check_arguments
from jaxtraffic.errors import InputError, require_choice

_DIRECTIONS = [(-1, 0), (1, 0), (0, -1), (0, 1)]
# The step in pseudo-time is this share of a cell, which keeps the relaxation monotone.
_RATE = 0.45
# By default there are this many steps for each node along the two sides of the grid.
_STEPS_PER_NODE = 50
# A node has settled if one more step changes it by no more than this many rounding errors.
_SETTLED_ROUNDINGS = 256


def plain_distance(
    metric: ArrayLike,
    sources: ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    stencil: str = "osher-sethian",
    mask: ArrayLike | None = None,
    steps: int | None = None,
) -> Float[Array, "source nx ny"]:
    """Return the same as `distance` from points, with no derivative rule: `jax.grad` passes through every step.

    This is for checks on small grids.
    There are by default 50 (nx + ny) `steps`. A node that has not settled after them is ∞, as if it were out of reach.
    """
    require_choice("stencil", stencil, [*STENCILS, "factored"])
    metric, sources, spacing, mask = check_arguments(metric, sources, spacing, mask)
    if sources.dtype == bool:
        raise InputError("the plain solver takes no regions. Give the sources as node indices.")
    steps = steps or _STEPS_PER_NODE * sum(metric.shape)
    is_open = mask & (metric < jnp.inf)
    metric = jnp.where(is_open, metric, 1)
    return jax.vmap(lambda source: _relax(metric, source, spacing, is_open, stencil, steps))(sources)


@partial(jax.jit, static_argnames=("stencil", "steps"))
def _relax(metric: Array, source: Array, spacing: Array, mask: Array, stencil: str, steps: int) -> Array:
    x, y = (jnp.indices(metric.shape) - source[:, None, None]).astype(metric.dtype)
    is_source = (x == 0) & (y == 0)
    radius = jnp.where(is_source, 1, jnp.hypot(x, y))

    def beside(values: Array, di: int, dj: int) -> Array:
        return jnp.pad(values, 1)[1 + di : 1 + di + len(values), 1 + dj : 1 + dj + values.shape[1]]

    def relax(u: Array) -> Array:
        if stencil == "factored":  # Here u is τ, and the slopes are those of T₁τ by the product rule.
            slopes = [radius * (u - beside(u, *d)) - u * (x * d[0] + y * d[1]) / radius for d in _DIRECTIONS]
            rate = _RATE / (1 + radius)
            at_source = metric
        else:
            slopes = [(u - beside(u, *d)) / spacing for d in _DIRECTIONS]
            rate = _RATE * spacing
            at_source = 0 * metric
        west, east, south, north = (
            jnp.where(beside(mask, *d), jnp.maximum(slope, 0), 0) for slope, d in zip(slopes, _DIRECTIONS, strict=True)
        )
        if stencil == "osher-sethian":
            square = (west**2 + east**2) + (south**2 + north**2)
        else:
            square = jnp.maximum(west, east) ** 2 + jnp.maximum(south, north) ** 2
        return jnp.where(is_source, at_source, u + rate * (metric - jnp.sqrt(square + jnp.finfo(u.dtype).tiny)))

    u = lax.fori_loop(0, steps, lambda _, u: jax.checkpoint(relax)(u), jnp.zeros_like(metric))
    is_settled = jnp.abs(relax(u) - u) <= _SETTLED_ROUNDINGS * jnp.finfo(u.dtype).eps * u
    distance = jnp.where(is_source, 0, spacing * radius * u) if stencil == "factored" else u
    return jnp.where(mask & is_settled, distance, jnp.inf)
