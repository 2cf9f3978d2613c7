"""The adjoint state equation (3.10) of Luo et al., derived in the continuum and then discretised, as in their §3.2.3.

    λ ∇T₁·∇T − ∇·(λ T₁ ∇T) = T₁ R

Its gradient λξ approaches that of a discrete scheme only weakly, so it is no derivative rule: it serves their method.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.eikonal.factored import radius
from jaxtraffic.eikonal.transport import gather_from_neighbours
from jaxtraffic.eikonal.unfactored import drops
from jaxtraffic.grid.neighbours import each, facing, neighbours
from jaxtraffic.numerics.arrays import ratio


def adjoint_state(
    distance: Float[Array, "nx ny"], source: Int[Array, "2"], arrivals: Float[Array, "nx ny"], is_wide: bool
) -> Float[Array, "nx ny"]:
    """λ by the upwind scheme (3.30), for the trips that end at each node, h²R.

    The boundary on which λ = 0 is the ring of blocked nodes around the grid and its obstacles. The equation says
    nothing at the source, where λ is given its neighbours' mean.
    """
    cells = radius(source, distance)
    on_faces = each(lambda other: (cells + other) / 2, neighbours(cells, 0))
    downhill = drops(distance)
    # The faces' outflow, and the term ∇T₁·∇T on the same faces, as in the paper's Lemma 3.2.
    diagonal = each(lambda drop, face: drop * (face + 2 * (cells - face)), downhill, on_faces).total()
    scale = ratio(1, jnp.where(cells > 0, diagonal, 0))
    weights = each(lambda rise, face: scale * face * rise, facing(downhill), on_faces)
    state = gather_from_neighbours(weights, scale * cells * arrivals, is_wide)

    reached = (distance < jnp.inf).astype(distance.dtype)
    return jnp.where(cells > 0, state, ratio(neighbours(state, 0).total(), neighbours(reached, 0).total()))
