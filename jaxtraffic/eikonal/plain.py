"""The three schemes, written as directly as possible, and solved by relaxation in pseudo-time."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.factored import distance_of, second_differences
from jaxtraffic.eikonal.maps import maps_between_nodes
from jaxtraffic.eikonal.validation import check_arguments, check_scheme
from jaxtraffic.errors import InputError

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
    order: int = 1,
    mask: ArrayLike | None = None,
    steps: int | None = None,
) -> Float[Array, "source nx ny"]:
    """Return the same as `distance` from points, with no derivative rule: `jax.grad` passes through every step.

    This is for checks on small grids.
    There are by default 50 (nx + ny) `steps`. A node that has not settled after them is ∞, as if it were out of reach.
    """
    check_scheme(stencil, order)
    metric, sources, spacing, mask = check_arguments(metric, sources, spacing, mask)
    if sources.dtype == bool:
        raise InputError("the plain solver takes no regions. Give the sources as node indices.")
    steps = steps or _STEPS_PER_NODE * sum(metric.shape)
    is_open = mask & (metric < jnp.inf)
    metric = jnp.where(is_open, metric, 1)
    maps_from = jax.vmap(lambda source: _relax(metric, source, spacing, is_open, stencil, order, steps))
    is_fractional = jnp.issubdtype(sources.dtype, jnp.floating)
    maps = maps_between_nodes(maps_from, sources, is_open) if is_fractional else maps_from(sources)
    return jax.vmap(partial(distance_of, spacing=spacing))(maps, sources) if stencil == "factored" else maps


@partial(jax.jit, static_argnames=("stencil", "order", "steps"))
def _relax(metric: Array, source: Array, spacing: Array, mask: Array, stencil: str, order: int, steps: int) -> Array:
    """Return the distances T from one node, or in the factored stencil τ."""
    x, y = (jnp.indices(metric.shape) - source[:, None, None]).astype(metric.dtype)
    is_source = (x == 0) & (y == 0)
    radius = jnp.where(is_source, 1, jnp.hypot(x, y))

    def beside(values: Array, di: int, dj: int) -> Array:
        return jnp.pad(values, 1)[1 + di : 1 + di + len(values), 1 + dj : 1 + dj + values.shape[1]]

    def slopes(u: Array) -> list[Array]:
        if stencil == "factored":  # These are the slopes of T₁τ, by the product rule.
            return [radius * (u - beside(u, *d)) - u * (x * d[0] + y * d[1]) / radius for d in _DIRECTIONS]
        return [(u - beside(u, *d)) / spacing for d in _DIRECTIONS]

    def norm(slopes: list[Array]) -> Array:
        west, east, south, north = (
            jnp.where(beside(mask, *d), jnp.maximum(slope, 0), 0) for slope, d in zip(slopes, _DIRECTIONS, strict=True)
        )
        if stencil == "osher-sethian":
            square = (west**2 + east**2) + (south**2 + north**2)
        else:
            square = jnp.maximum(west, east) ** 2 + jnp.maximum(south, north) ** 2
        return jnp.sqrt(square + jnp.finfo(metric.dtype).tiny)

    def settle(residual: Callable[[Array], Array], at_source: Array, size: Array) -> Array:
        """Return the root of the residual, and ∞ where that has not been reached to the rounding of it plus `size`."""
        rate = _RATE / (1 + radius) if stencil == "factored" else _RATE * spacing

        def relax(u: Array) -> Array:
            return jnp.where(is_source, at_source, jnp.where(mask, u - rate * residual(u), 0))

        u = lax.fori_loop(0, steps, lambda _, u: jax.checkpoint(relax)(u), jnp.zeros_like(metric))
        is_settled = jnp.abs(relax(u) - u) <= _SETTLED_ROUNDINGS * jnp.finfo(u.dtype).eps * (u + size)
        return jnp.where(mask & is_settled, u, jnp.inf)

    zero = jnp.zeros_like(metric)
    first = settle(lambda u: norm(slopes(u)) - metric, metric if stencil == "factored" else zero, zero)
    if order == 1:
        return first
    known = jnp.where(first < jnp.inf, first, 0)

    def linearised(change: Array) -> Array:
        changes = [
            slope + radius * half / 2 for slope, half in zip(slopes(change), second_differences(first), strict=True)
        ]
        return jax.jvp(norm, (slopes(known),), (changes,))[1]

    return first + settle(linearised, zero, known)
