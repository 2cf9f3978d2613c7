"""The linearised eikonal equation and its discrete adjoint. Both are linear transport along the shortest paths.

Every stencil linearises to the *tangent equation*  δT = Σₖ shareₖ δTₖ + forcing,  over a node's upwind neighbours k.
Its transpose is the *discrete adjoint*  p = load + Σₖ (the share that neighbour k takes from here) pₖ.  This p is the
traffic that passes through each node when `load` travels back to the source.

It is not the λ of Luo et al., who discretise the adjoint of the continuous equation: see `continuous_adjoint.py`.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.eikonal.sweeping import linear_sweep
from jaxtraffic.grid.neighbours import Neighbours, facing, neighbours, per_direction


def solve_tangent(shares: Neighbours, forcing: Float[Array, "nx ny"], is_wide: bool) -> Float[Array, "nx ny"]:
    """Solve the tangent equation for δT. JAX transposes this into the discrete adjoint, and never enters the sweeps."""
    return lax.custom_linear_solve(
        lambda values: values - per_direction(jnp.multiply, shares, neighbours(values, 0)).total(),
        forcing,
        solve=lambda _, forcing: linear_sweep(shares, forcing, is_wide),
        transpose_solve=lambda _, load: solve_discrete_adjoint(shares, load, is_wide),
    )


def solve_discrete_adjoint(shares: Neighbours, load: Float[Array, "nx ny"], is_wide: bool) -> Float[Array, "nx ny"]:
    """Solve the discrete adjoint equation for p. JAX transposes this into the tangent equation."""
    return lax.custom_linear_solve(
        lambda values: values - facing(per_direction(lambda share: share * values, shares)).total(),
        load,
        solve=lambda _, load: linear_sweep(facing(shares), load, is_wide),
        transpose_solve=lambda _, forcing: linear_sweep(shares, forcing, is_wide),
    )
