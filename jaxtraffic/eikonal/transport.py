"""The linearised eikonal equation and its adjoint: linear transport along shortest paths.

Every scheme linearises to  δT = Σₖ shareₖ δTₖ + source,  over a node's upwind neighbours k. The adjoint runs the other
way,  λ = load + Σₖ (the share that neighbour k takes from here) λₖ,  and is the traffic that passes through each node
when `load` travels back to the source.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.eikonal.sweeping import sweep
from jaxtraffic.grid.neighbours import Neighbours, each, facing, neighbours


def propagate(shares: Neighbours, source: Float[Array, "nx ny"], is_wide: bool) -> Float[Array, "nx ny"]:
    """Solve the linearised equation. JAX transposes this into `throughput`, and never looks inside the sweeps."""
    return lax.custom_linear_solve(
        lambda values: values - each(jnp.multiply, shares, neighbours(values, 0)).total(),
        source,
        solve=lambda _, source: gather_from_neighbours(shares, source, is_wide),
        transpose_solve=lambda _, load: throughput(shares, load, is_wide),
    )


def throughput(shares: Neighbours, load: Float[Array, "nx ny"], is_wide: bool) -> Float[Array, "nx ny"]:
    """Solve the adjoint equation."""
    return lax.custom_linear_solve(
        lambda values: values - facing(each(lambda share: share * values, shares)).total(),
        load,
        solve=lambda _, load: gather_from_neighbours(facing(shares), load, is_wide),
        transpose_solve=lambda _, source: gather_from_neighbours(shares, source, is_wide),
    )


def gather_from_neighbours(weights: Neighbours, source: Float[Array, "nx ny"], is_wide: bool) -> Float[Array, "nx ny"]:
    """Solve  u = source + Σₖ weightₖ uₖ."""

    def update(_: Array, around: Neighbours, fields: tuple[Neighbours, Array]) -> Array:
        weights, source = fields
        return source + each(jnp.multiply, weights, around).total()

    size = jnp.sqrt(jnp.sum(source**2))
    return sweep(update, jnp.zeros_like(source), (weights, source), outside=0.0, is_wide=is_wide, scale=size)
