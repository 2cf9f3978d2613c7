"""The first iterate of ADMM: from a given intensity, from a coarser grid, or from zero."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.grid.flux import inflows, net_flux, signed_inflows
from jaxtraffic.grid.neighbours import edge_differences, per_direction
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.wardrop.coarsening import BLOCK, coarsen, prolong
from jaxtraffic.wardrop.discretisation import DiscreteProblem
from jaxtraffic.wardrop.duality import Bounds, primal_objective
from jaxtraffic.wardrop.methods.admm.iteration import (
    BLOCK_ITERATIONS,
    Iterate,
    adapt_penalty,
    inflows_of,
    iterate_of,
    shard,
    take_block,
    zero_iterate,
)
from jaxtraffic.wardrop.methods.admm.penalty import penalty_for
from jaxtraffic.wardrop.methods.admm.proximal import NodeValues

# A grid of at least this many nodes starts from a coarser one. On a smaller grid that would save less time than a
# tenth of what it takes to compile.
MIN_NODES_TO_COARSEN = 150_000
# A coarser grid gets this many blocks of iterations. More do not help, since its own error is then the larger.
COARSE_BLOCKS = 2
# The shortest paths in a given metric crowd into lanes, and miss places that will carry traffic. So an origin's first
# penalty counts on at least this part of its usual share of the given intensity.
_LEAST_SHARE = 0.2


def from_coarser_grid(discrete: DiscreteProblem) -> tuple[Iterate, Float[Array, ""] | None]:
    """Return the interpolated iterate of a coarser grid, which starts in the same way, and the objective on that grid.

    If this grid is small, the iterate is zero and there is no such objective.
    """
    if discrete.mask.size < MIN_NODES_TO_COARSEN:
        return zero_iterate(discrete), None
    coarse = coarsen(discrete)

    def advance(_: Array, iterate: Iterate) -> Iterate:
        return shard(coarse, adapt_penalty(coarse, take_block(coarse, iterate, BLOCK_ITERATIONS)))

    iterate = lax.fori_loop(0, COARSE_BLOCKS, advance, shard(coarse, from_coarser_grid(coarse)[0]))
    potential, slopes, penalty, nodes = jax.tree.map(
        lambda values: prolong(values, discrete.mask.shape),
        (BLOCK * iterate.potential, iterate.slopes, iterate.penalty, iterate.nodes),
    )
    if discrete.areas is not None:
        potential = jnp.where(discrete.areas, 0, potential)
    return iterate_of(discrete, potential, slopes, penalty, nodes), _lagrangian(coarse, iterate)


def _lagrangian(discrete: DiscreteProblem, iterate: Iterate) -> Float[Array, ""]:
    """Estimate the optimum as the cost of the iterate's flow, plus that of the demand which it misses.

    The error is of the second order in the iterate's. Unlike a certificate, it needs no sweeps to be compiled.
    """
    flow = inflows_of(discrete, iterate)
    metric, intensity = iterate.nodes
    missing = discrete.net_demand / discrete.spacing - signed_inflows(net_flux(flow)).total()
    excess = discrete.stencil.magnitude(flow).sum(axis=0) - intensity
    correction = jnp.sum(iterate.potential * missing) + jnp.sum(metric * excess)
    return primal_objective(discrete, intensity) + discrete.spacing**2 * correction + discrete.least_entry_total


def from_intensity(discrete: DiscreteProblem, intensity: Float[Array, "nx ny"], bounds: Bounds) -> Iterate:
    """Return the distances in an intensity's metric, with that traffic along their shortest paths.

    `bounds` are those of the intensity.
    """
    potential = jnp.where(bounds.dual.distance < jnp.inf, bounds.dual.distance, 0) / discrete.spacing
    metric = discrete.cost(intensity)
    # The origins share the given intensity at a node in the proportions of their shortest paths.
    scale = safe_divide(intensity, bounds.primal.intensity)[None]
    flow = per_direction(lambda inflow: scale * inflow, inflows(bounds.primal.flux))
    slope = jnp.where(potential > 0, metric[None], 0)
    share = discrete.origin_scale / discrete.origin_scale.sum()
    least = _LEAST_SHARE * share[:, None, None] * intensity[None]
    penalty = penalty_for(discrete, jnp.maximum(discrete.stencil.magnitude(flow), least), slope)
    slopes = per_direction(lambda z, inflow: z + inflow / penalty, jax.vmap(edge_differences)(potential), flow)
    return iterate_of(discrete, potential, slopes, penalty, NodeValues(metric, intensity))
