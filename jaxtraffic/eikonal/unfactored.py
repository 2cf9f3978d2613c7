"""One distance map in the Osher–Sethian or the Rouy–Tourin stencil, with its hand-derived derivative."""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.eikonal.linearised import solve_tangent
from jaxtraffic.eikonal.stencils import Stencil
from jaxtraffic.eikonal.sweeping import fast_sweep
from jaxtraffic.grid.neighbours import Neighbours, neighbours, per_direction
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.derivative_rules import attach_derivative
from jaxtraffic.numerics.pytrees import without_derivatives
from jaxtraffic.numerics.xla import fast_minimum


def solve_eikonal(
    stencil: Stencil,
    is_wide: bool,
    step_cost: Float[Array, "nx ny"],
    source: Bool[Array, "nx ny"],
    ceiling: Array | None = None,
) -> Float[Array, "nx ny"]:
    """Solve the eikonal equation |∇T| = ξ, (3.4) of Luo et al. and (5.1) of Benmansour et al., by fast sweeping.

    T is 0 on the nodes in `source`. `step_cost` is hξ, and is ∞ on obstacles. Where a `ceiling` is finite, a path
    may also start at that cost. The derivative does not allow for such paths.
    """

    def update(distance: Array, around: Neighbours, fields: tuple[Array]) -> Array:
        return fast_minimum(stencil.update(around, *fields), distance)

    start = jnp.where(source, 0, jnp.full_like(step_cost, jnp.inf) if ceiling is None else ceiling)
    distance = fast_sweep(update, start, (without_derivatives(step_cost),), outside=jnp.inf, is_wide=is_wide)
    return with_eikonal_derivative(stencil, is_wide, step_cost, distance)


def with_eikonal_derivative(stencil: Stencil, is_wide: bool, step_cost: Array, distance: Array) -> Array:
    """Return a map that was solved as a constant for this step cost, with its derivative with respect to that cost."""
    return attach_derivative(distance, step_cost, partial(_eikonal_rule, stencil, is_wide))


def _eikonal_rule(stencil: Stencil, is_wide: bool, _: Array, distance: Array, d_step_cost: Array) -> Array:
    """With the stencil's weights wₖ, whose magnitude is hξ, the tangent solves  Σₖ wₖ (δT − δTₖ) = hξ δ(hξ)."""
    shares = upwind_shares(stencil, distance)
    return solve_tangent(shares, stencil.magnitude(shares) * d_step_cost, is_wide)


def upwind_differences(distance: Float[Array, "nx ny"], centre: Array | None = None) -> Neighbours:
    """Return (T − Tₖ)₊ towards each neighbour k, and 0 at a node that is not reached.

    If `centre` is given, T is read from that, and only the neighbours' Tₖ from `distance`.
    """
    here = jnp.where(distance < jnp.inf, distance if centre is None else centre, 0)
    return per_direction(lambda other: jnp.where(other < here, here - other, 0), neighbours(distance, jnp.inf))


def upwind_shares(stencil: Stencil, distance: Float[Array, "nx ny"], centre: Array | None = None) -> Neighbours:
    """Return wₖ / Σ w, the share of a node's shortest paths that arrive from each neighbour. All are 0 at a source."""
    weights = stencil.weights(upwind_differences(distance, centre), distance)
    scale = safe_divide(1, weights.total())
    return per_direction(lambda weight: weight * scale, weights)
