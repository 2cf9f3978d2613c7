"""The adjoint state equation (3.10) of Luo et al., derived in the continuum and then discretised, as in their §3.2.3.

    λ ∇T₁·∇T − ∇·(λ T₁ ∇T) = T₁ R

The paper's λ is `adjoint_state` here, and λξ is the traffic intensity of one origin. That is also the gradient of the
travel cost by the metric. Under refinement it agrees with a discrete scheme's gradient in its averages over areas, but
not node by node. So only the paper's own method uses it, in `wardrop/methods/adjoint_state.py`. The derivative rules
use the discrete adjoint in `linearised.py`.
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
    """Return the upwind scheme (3.30) as the weights and the right-hand side of  λ = right_hand_side + Σₖ weightₖ λₖ.

    The paper writes the equation as (3.27),  cλ + (aλ)_x + (bλ)_y = f,  with (a, b) = −T₁∇T, c = ∇T₁·∇T and f = T₁R.
    So λ flows out of a node towards its neighbours of smaller T, and in from the others. `radius` is T₁/h.
    """
    face_radius = per_direction(lambda other: (radius + other) / 2, neighbours(radius, 0))
    descents = upwind_differences(distance)  # These are (T − Tₖ)₊, for each neighbour k.

    def diagonal_term(descent: Array, at_face: Array) -> Array:
        """Return a face's outflow coefficient |a| or |b|, plus its part of c, as in the paper's Lemma 3.2."""
        radius_slope = 2 * (radius - at_face)
        return descent * (at_face + radius_slope)

    diagonal = per_direction(diagonal_term, descents, face_radius).total()
    scale = safe_divide(1, jnp.where(radius > 0, diagonal, 0))
    weights = per_direction(lambda descent, at_face: scale * at_face * descent, facing(descents), face_radius)
    return weights, scale * radius * arrivals
