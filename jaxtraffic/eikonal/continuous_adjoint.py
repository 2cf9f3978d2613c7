"""The adjoint state equation (3.10) of Luo et al., derived in the continuum and then discretised, as in their §3.2.3.

    λ ∇T₁·∇T − ∇·(λ T₁ ∇T) = T₁ R

The gradient λξ that it gives approaches that of a discrete scheme only weakly. So it serves the paper's own method, in
`wardrop/methods/adjoint_state.py`, and no derivative rule. Those use the discrete adjoint in `linearised.py`.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.eikonal.factored import euclidean_distance
from jaxtraffic.eikonal.sweeping import linear_sweep
from jaxtraffic.eikonal.unfactored import upwind_differences
from jaxtraffic.grid.neighbours import Neighbours, facing, neighbours, per_direction
from jaxtraffic.numerics.arrays import safe_divide


def solve_adjoint_state(
    distance: Float[Array, "nx ny"], source: Int[Array, "2"], arrivals: Float[Array, "nx ny"], is_wide: bool
) -> Float[Array, "nx ny"]:
    """Solve the adjoint state equation (3.10) for λ by fast sweeping. `arrivals` is h²R, the trips that end at a node.

    The boundary on which λ = 0 is the ring of blocked nodes around the grid and its obstacles. The equation says
    nothing at the source, where λ is given its neighbours' mean.
    """
    radius = euclidean_distance(source, distance)
    adjoint_state = linear_sweep(*upwind_adjoint_scheme(distance, radius, arrivals), is_wide)
    is_reached = (distance < jnp.inf).astype(distance.dtype)
    mean = safe_divide(neighbours(adjoint_state, 0).total(), neighbours(is_reached, 0).total())
    return jnp.where(radius > 0, adjoint_state, mean)


def upwind_adjoint_scheme(
    distance: Float[Array, "nx ny"], radius: Float[Array, "nx ny"], arrivals: Float[Array, "nx ny"]
) -> tuple[Neighbours, Float[Array, "nx ny"]]:
    """Return the upwind scheme (3.30) as the weights and the right-hand side of  λ = right + Σₖ weightₖ λₖ.

    `radius` is T₁/h. The term ∇T₁·∇T is taken on the same faces as the outflow, as in the paper's Lemma 3.2.
    """
    face_radius = per_direction(lambda other: (radius + other) / 2, neighbours(radius, 0))
    outward = upwind_differences(distance)
    diagonal = per_direction(lambda difference, face: difference * (face + 2 * (radius - face)), outward, face_radius)
    scale = safe_divide(1, jnp.where(radius > 0, diagonal.total(), 0))
    weights = per_direction(lambda difference, face: scale * face * difference, facing(outward), face_radius)
    return weights, scale * radius * arrivals
