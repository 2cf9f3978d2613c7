"""The smoothing filter by which the default method damps fine waves in the change of the density."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtraffic.pdue.discretisation import DiscreteProblem
from jaxtraffic.pdue.scheme.differences import divergence, one_sided_differences
from jaxtraffic.pdue.scheme.halos import Field


def smooth(discrete: DiscreteProblem, values: Field) -> Field:
    """Apply a low-pass filter that conserves mass, and is its own transpose.

    It is the square of a Chebyshev polynomial of the fourth kind in the Laplacian with closed faces. Its width in cells
    grows with the number of stages, where that of plain diffusion would grow only with the square root.
    """
    grid = discrete.grid

    def advance(state: tuple[Field, Field], stage: Array) -> tuple[tuple[Field, Field], None]:
        current, previous = state
        momentum = jnp.maximum(2 * stage - 3, 0) / (2 * stage + 1)
        diffusion = (stage - 0.5) / (2 * stage + 1)
        laplacian = divergence(one_sided_differences(discrete, current))
        following = grid.inner(current) + momentum * grid.inner(current - previous) + diffusion * laplacian
        return (grid.set_inner(previous, following), current), None

    stages = jnp.tile(jnp.arange(1, discrete.level.smoothing_stages + 1, dtype=values.dtype), 2)
    return lax.scan(advance, (values, values), stages, unroll=2)[0][0]
