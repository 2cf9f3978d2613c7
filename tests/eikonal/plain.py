"""The three schemes, written as directly as possible and solved by relaxation in pseudo-time.

Nothing here is shared with the package, and `jax.grad` passes through every step.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

DIRECTIONS = [(-1, 0), (1, 0), (0, -1), (0, 1)]


def at_neighbour(values, di, dj):
    nx, ny = values.shape
    return jnp.pad(values, 1)[1 + di : 1 + di + nx, 1 + dj : 1 + dj + ny]


def norm(slopes, stencil):
    west, east, south, north = (jnp.maximum(slope, 0) for slope in slopes)
    if stencil == "osher-sethian":
        square = (west**2 + east**2) + (south**2 + north**2)
    else:
        square = jnp.maximum(west, east) ** 2 + jnp.maximum(south, north) ** 2
    return jnp.sqrt(square + 1e-200)


@partial(jax.jit, static_argnames=("stencil", "steps"))
def plain_distance(metric, source, spacing, mask, stencil, steps=2500):
    """From one node. Nodes that it cannot reach hold meaningless values."""
    x, y = (
        jnp.asarray(index, float) - source[axis].astype(float) for axis, index in enumerate(np.indices(metric.shape))
    )
    is_source = (x == 0) & (y == 0)
    radius = jnp.where(is_source, 1, jnp.hypot(x, y))

    def relax(u, _):
        if stencil == "factored":  # u is τ, and these are the slopes of T₁τ by the product rule
            slopes = [radius * (u - at_neighbour(u, *d)) - u * (x * d[0] + y * d[1]) / radius for d in DIRECTIONS]
            rate, at_source = 0.45 / (1 + radius), metric
        else:
            slopes = [(u - at_neighbour(u, *d)) / spacing for d in DIRECTIONS]
            rate, at_source = 0.45 * spacing, 0.0
        slopes = [jnp.where(at_neighbour(mask, *d), slope, 0) for slope, d in zip(slopes, DIRECTIONS, strict=True)]
        return jnp.where(is_source, at_source, u + rate * (metric - norm(slopes, stencil))), None

    u, _ = jax.lax.scan(relax, jnp.zeros_like(metric), length=steps)
    return jnp.where(is_source, 0, spacing * radius * u) if stencil == "factored" else u
