"""One distance map in the Osher–Sethian or Rouy–Tourin scheme, with its hand-derived derivative."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.eikonal.stencils import Stencil
from jaxtraffic.eikonal.sweeping import sweep
from jaxtraffic.eikonal.transport import propagate
from jaxtraffic.grid.neighbours import Neighbours, each, neighbours
from jaxtraffic.numerics.arrays import ratio, smaller


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def distance_map(
    stencil: Stencil, is_wide: bool, step_cost: Float[Array, "nx ny"], source: Bool[Array, "nx ny"]
) -> Float[Array, "nx ny"]:
    """The distance T from the nodes in `source`. `step_cost` is hξ, and ∞ on obstacles."""

    def update(distance: Array, around: Neighbours, fields: tuple[Array]) -> Array:
        return smaller(stencil.update(around, *fields), distance)

    start = jnp.where(source, 0, jnp.full_like(step_cost, jnp.inf))
    return sweep(update, start, (step_cost,), outside=jnp.inf, is_wide=is_wide)


@distance_map.defjvp
def _distance_map_jvp(
    stencil: Stencil, is_wide: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiating the scheme gives  Σₖ wₖ (δT − δTₖ) = hξ δ(hξ),  and hξ is the magnitude of the weights w."""
    distance = distance_map(stencil, is_wide, *primals)
    shares = upwind_shares(stencil, distance)
    return distance, propagate(shares, stencil.magnitude(shares) * tangents[0], is_wide)


def drops(distance: Float[Array, "nx ny"]) -> Neighbours:
    """(T − Tₖ)₊ towards each neighbour, and 0 at a node that is not reached."""
    here = jnp.where(distance < jnp.inf, distance, 0)
    return each(lambda other: jnp.where(other < here, here - other, 0), neighbours(distance, jnp.inf))


def upwind_shares(stencil: Stencil, distance: Float[Array, "nx ny"]) -> Neighbours:
    """The share of the shortest paths to a node that arrive from each neighbour: wₖ / Σ w. All 0 at a source."""
    weights = stencil.weights(drops(distance), distance)
    scale = ratio(1, weights.total())
    return each(lambda weight: weight * scale, weights)
