"""The three schemes, written as directly as possible, and solved by relaxation in pseudo-time."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.inputs import checked
from jaxtraffic.eikonal.stencils import STENCILS
from jaxtraffic.errors import InputError, require_choice

_DIRECTIONS = [(-1, 0), (1, 0), (0, -1), (0, 1)]
_RATE, _STEPS_PER_NODE, _SETTLED_ROUNDINGS = 0.45, 50, 256


def plain_distance(
    metric: ArrayLike,
    sources: ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    stencil: str = "osher-sethian",
    mask: ArrayLike | None = None,
    steps: int | None = None,
) -> Float[Array, "source nx ny"]:
    """`distance` from points with no derivative rule, for checks on small grids: `jax.grad` passes through every step.

    There are by default 50 (nx + ny) `steps`. A node that has not settled after them is ∞, as if it were out of reach.
    """
    require_choice("stencil", stencil, [*STENCILS, "factored"])
    metric, sources, spacing, mask = checked(metric, sources, spacing, mask)
    if sources.dtype == bool:
        raise InputError("the plain solver takes no regions. Give the sources as node indices.")
    steps = steps or _STEPS_PER_NODE * sum(metric.shape)
    is_open = mask & (metric < jnp.inf)
    return jax.vmap(lambda source: _relaxed(jnp.where(is_open, metric, 1), source, spacing, is_open, stencil, steps))(
        sources
    )


@partial(jax.jit, static_argnames=("stencil", "steps"))
def _relaxed(metric: Array, source: Array, spacing: Array, mask: Array, stencil: str, steps: int) -> Array:
    x, y = (jnp.indices(metric.shape) - source[:, None, None]).astype(metric.dtype)
    is_source = (x == 0) & (y == 0)
    radius = jnp.where(is_source, 1, jnp.hypot(x, y))

    def beside(values: Array, di: int, dj: int) -> Array:
        return jnp.pad(values, 1)[1 + di : 1 + di + len(values), 1 + dj : 1 + dj + values.shape[1]]

    def relax(u: Array) -> Array:
        if stencil == "factored":  # u is τ, and these are the slopes of T₁τ by the product rule
            slopes = [radius * (u - beside(u, *d)) - u * (x * d[0] + y * d[1]) / radius for d in _DIRECTIONS]
            rate, at_source = _RATE / (1 + radius), metric
        else:
            slopes = [(u - beside(u, *d)) / spacing for d in _DIRECTIONS]
            rate, at_source = _RATE * spacing, 0 * metric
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
