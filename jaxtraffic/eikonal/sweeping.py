"""The fast sweeping method (Zhao 2005): Gauss–Seidel iterations in alternating orderings, until nothing changes.

The wide variant takes Jacobi iterations of the whole grid instead, which is far more work in fewer steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtraffic.eikonal.diagonals import Fields, SkewedGrid, Update, gauss_seidel_round
from jaxtraffic.grid.neighbours import Neighbours, neighbours, per_direction
from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.indexing import take

# A round that moves no value by more than this many roundings ends the sweeps.
_CONVERGED_ROUNDINGS = 16
# The wide variant takes this many Jacobi iterations between two tests of convergence.
_JACOBI_STEPS = 16


class _State(NamedTuple):
    """The values after some rounds of sweeps, and whether the last round changed any."""

    values: Array
    rounds: Int[Array, ""]
    changed: Array


def fast_sweep(
    update: Update,
    start: Float[Array, "nx ny"],
    fields: Fields,
    *,
    outside: float,
    is_wide: bool,
    scale: Array | float = 0.0,
) -> Float[Array, "nx ny"]:
    """Iterate `value = update(value, neighbours, fields)` at every node until nothing changes.

    Args:
        update: The rule at a node, applied elementwise. It must keep `outside` where every field is `outside`.
        start: The first values.
        fields: Coefficients of the rule, each [nx, ny] or one such array for each direction.
        outside: The value, and every field's, beyond the edge of the grid.
        is_wide: Whether to update all nodes at once.
        scale: Changes are measured against a value's own size plus this.

    Returns:
        The fixed point, or NaN if it is not reached in as many rounds as there are nodes. A causal rule, by which a
        node depends only on upwind neighbours, always reaches it by then.
    """
    tolerance = _CONVERGED_ROUNDINGS * machine_epsilon(start)

    def converge(
        one_round: Callable[[Array, Array], Array], reorder: Callable[[Array], Array], values: Array
    ) -> _State:
        def advance(state: _State) -> _State:
            values = one_round(state.values, state.rounds)
            changed = jnp.any(jnp.abs(values - state.values) > tolerance * (jnp.abs(values) + scale))
            return _State(reorder(values), state.rounds + 1, changed)

        first = _State(values, jnp.int32(0), jnp.bool(True))
        return lax.while_loop(lambda state: state.changed & (state.rounds < start.size + 2), advance, first)

    def jacobi_round(values: Array, _: Array) -> Array:
        return lax.fori_loop(
            0, _JACOBI_STEPS, lambda _, values: update(values, neighbours(values, outside), fields), values
        )

    if is_wide:
        last = converge(jacobi_round, lambda values: values, start)
        return jnp.where(last.changed, jnp.nan, last.values)

    # A round sweeps the diagonals forwards and backwards, and then the grid is mirrored: two make the four orderings.
    grid = SkewedGrid.of(*start.shape)
    mirror = grid.mirror()
    one_round = gauss_seidel_round(update, fields, grid, outside)
    last = converge(one_round, lambda values: take(values, mirror), grid.skew(start, outside))
    return jnp.where(last.changed, jnp.nan, grid.unskew(last.values, mirrored=last.rounds % 2 == 1))


def linear_sweep(weights: Neighbours, right_hand_side: Float[Array, "nx ny"], is_wide: bool) -> Float[Array, "nx ny"]:
    """Solve the linear upwind system  u = right_hand_side + Σₖ weightₖ uₖ  by fast sweeping.

    The tangent equation, the discrete adjoint and the adjoint state equation of Luo et al. all have this form.
    """

    def update(_: Array, around: Neighbours, fields: tuple[Neighbours, Array]) -> Array:
        weights, right_hand_side = fields
        return right_hand_side + per_direction(jnp.multiply, weights, around).total()

    size = jnp.sqrt(jnp.sum(right_hand_side**2))
    return fast_sweep(
        update, jnp.zeros_like(right_hand_side), (weights, right_hand_side), outside=0.0, is_wide=is_wide, scale=size
    )
