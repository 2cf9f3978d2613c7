"""Fast marching with subgradient marching (Benmansour et al., §5.2), as a reference for small grids."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.eikonal.inputs import checked
from jaxtraffic.eikonal.stencils import ROUY_TOURIN
from jaxtraffic.errors import InputError
from jaxtraffic.grid.neighbours import Neighbours, each
from jaxtraffic.numerics.arrays import ratio

# The method keeps a gradient of N entries at each of N nodes: 2 GiB in float64 at this size.
MAX_NODES = 128 * 128


class _Front(NamedTuple):
    """Nodes are numbered row by row, and one more slot at the end stands for the outside."""

    trial: Float[Array, " slot"]
    accepted: Float[Array, " slot"]
    gradients: Float[Array, "node node"]


def subgradient_marching(
    metric: ArrayLike, source: ArrayLike, spacing: ArrayLike = 1.0, *, mask: ArrayLike | None = None
) -> tuple[Float[Array, "nx ny"], Float[Array, "nx ny nx ny"]]:
    """The Rouy–Tourin distance from one node, and a subgradient of every node's distance with respect to the metric.

    Time and memory grow as the square of the number of nodes, so grids above 16,384 nodes (128 × 128) are refused.
    `jax.grad` of `distance` gives any weighted sum of these gradients in linear time and memory.

    Args:
        metric: The cost per length ξ, [nx, ny].
        source: The node's indices, (i, j).
        spacing: The distance h between neighbouring nodes.
        mask: True where a path may pass, [nx, ny].

    Returns:
        The distances T, and the array whose entry [i, j, k, l] is ∂T[i, j] / ∂ξ[k, l].
    """
    metric, sources, spacing, mask = checked(metric, jnp.asarray(source)[None], spacing, mask)
    if sources.dtype == bool:
        raise InputError("subgradient marching starts from one node. Give its indices, (i, j).")
    if metric.size > MAX_NODES:
        raise InputError(
            f"subgradient marching takes at most {MAX_NODES:,} nodes, as its memory grows with their square, and this "
            f"grid has {metric.size:,}. Use `jax.grad` of `eikonal.distance`, which gives the same derivatives."
        )
    return _march(metric, sources[0], spacing, mask)


@jax.jit
def _march(metric: Array, source: Array, spacing: Array, mask: Bool[Array, "nx ny"]) -> tuple[Array, Array]:
    (nx, ny), outside = metric.shape, metric.size
    step_cost = jnp.append(jnp.where(mask, spacing * metric, jnp.inf), jnp.inf)

    def around(node: Array) -> Neighbours:
        i, j = jnp.divmod(node, ny)
        inside = Neighbours(i > 0, i < nx - 1, j > 0, j < ny - 1)
        others = Neighbours(node - ny, node + ny, node - 1, node + 1)
        return each(lambda exists, other: jnp.where(exists & (node < outside), other, outside), inside, others)

    def accept_nearest(front: _Front) -> _Front:
        node = jnp.argmin(front.trial)
        distance, upwind = front.trial[node], around(node)
        accepted = front.accepted.at[node].set(distance)

        drops = each(lambda other: jnp.maximum(distance - accepted[other], 0), upwind)
        weights = ROUY_TOURIN.weights(drops, distance)
        shares = each(lambda weight: ratio(weight, weights.total()), weights)
        gradient = each(lambda share, other: share * front.gradients[other % outside], shares, upwind).total()
        gradient += jnp.where(jnp.arange(outside) == node, spacing * ROUY_TOURIN.magnitude(shares), 0)

        nearby = jnp.stack(upwind)
        updated = ROUY_TOURIN.update(each(lambda other: accepted[other], around(nearby)), step_cost[nearby])
        trial = front.trial.at[nearby].min(jnp.where(accepted[nearby] < jnp.inf, jnp.inf, updated))
        return _Front(trial.at[node].set(jnp.inf), accepted, front.gradients.at[node].set(gradient))

    far = jnp.full_like(step_cost, jnp.inf)
    front = _Front(far.at[source[0] * ny + source[1]].set(0), far, jnp.zeros((outside, outside), metric.dtype))
    front = lax.while_loop(lambda front: front.trial.min() < jnp.inf, accept_nearest, front)
    return front.accepted[:outside].reshape(nx, ny), front.gradients.reshape(nx, ny, nx, ny)
