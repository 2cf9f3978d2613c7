"""A multigrid V-cycle for the diffusion equation  Σₖ cₖ (u − uₖ) + leak u = source,  with a closed edge.

Some nodes may be fixed at u = 0. The conductances cₖ > 0 may vary by orders of magnitude. A coarse node stands for
2 × 2 fine ones, the transfers are piecewise constant, and each grid is smoothed by two Jacobi steps on the way down and
two on the way up. The cycle works in float32, which halves its memory traffic. Solve for a correction, whose source
tends to zero, and the precision of the answer is not limited by that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.grid.neighbours import Neighbours, neighbours, per_direction, shifted
from jaxtraffic.numerics.arrays import safe_divide

# The first grid with at most this many nodes is solved directly, by a dense inverse.
DIRECT_NODES = 100
# These weights of the two Jacobi steps make a Chebyshev polynomial, which damps the short waves best.
_JACOBI_WEIGHTS = (0.55, 1.4)
# This is added to the unit diagonal of the coarsest grid's scaled matrix, which weak edges make nearly singular.
_RIDGE = 1e-6

Barrier = Callable[[Array], Array]


class Diffusion(NamedTuple):
    """The operator on one grid, as the conductance of the edge to the east and to the north of each node.

    It is 0 where there is no such neighbour. `is_fixed` marks the nodes at which u is 0. It may be None,
    and so may the `leak`.
    """

    east: Float[Array, "nx ny"]
    north: Float[Array, "nx ny"]
    is_fixed: Bool[Array, "nx ny"] | None = None
    leak: Float[Array, "nx ny"] | None = None

    @classmethod
    def of(
        cls, weights: Neighbours, is_fixed: Bool[Array, "nx ny"] | None = None, leak: Array | None = None
    ) -> "Diffusion":
        """Return the operator Dᵀ W D, where D takes the four differences u − uₖ at each node, and W weights them."""
        east = weights.east[:-1] + weights.west[1:]
        north = weights.north[:, :-1] + weights.south[:, 1:]
        return cls(jnp.pad(east, ((0, 1), (0, 0))), jnp.pad(north, ((0, 0), (0, 1))), is_fixed, leak)

    def conductances(self) -> Neighbours:
        """Return cₖ in each direction."""
        return Neighbours(shifted(self.east, -1, 0), self.east, shifted(self.north, 0, -1), self.north)

    def __call__(self, values: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        """Return the left side of the equation."""
        flows = per_direction(lambda c, other: c * (values - other), self.conductances(), neighbours(values, 0))
        return flows.total() if self.leak is None else flows.total() + self.leak * values

    def diagonal(self) -> Float[Array, "nx ny"]:
        """Return the diagonal of the operator's matrix."""
        return self.conductances().total() + (0 if self.leak is None else self.leak)

    def coarsened(self) -> "Diffusion":
        """Return the operator on the next coarser grid. An edge there has the mean of the two that it stands for."""
        east = _pad_to_even(self.east)
        north = _pad_to_even(self.north)
        is_fixed = None if self.is_fixed is None else _sum_blocks(_pad_to_even(self.is_fixed.astype(east.dtype))) > 0
        leak = None if self.leak is None else _sum_blocks(_pad_to_even(self.leak))
        return Diffusion(
            (east[1::2, ::2] + east[1::2, 1::2]) / 2, (north[::2, 1::2] + north[1::2, 1::2]) / 2, is_fixed, leak
        )

    def on_free_nodes(self, values: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        """Return the values with 0 on the fixed nodes."""
        return values if self.is_fixed is None else jnp.where(self.is_fixed, 0, values)


class Multigrid(NamedTuple):
    """The hierarchy of one operator.

    Attributes:
        operators: The operator on each grid, from the finest to the coarsest.
        inverse_diagonals: The reciprocal of each one's diagonal, and 0 on the fixed nodes.
        coarsest_inverse: The inverse of the last one's matrix.
    """

    operators: list[Diffusion]
    inverse_diagonals: list[Float[Array, "_ _"]]
    coarsest_inverse: Float[Array, "node node"]

    @classmethod
    def of(cls, operator: Diffusion, barrier: Barrier) -> "Multigrid":
        """Return the hierarchy of an operator whose conductances are of order 1. `barrier` may be a fusion barrier."""

        def stored(level: Diffusion) -> Diffusion:
            east, north, leak = jax.tree.map(lambda own: barrier(own.astype(jnp.float32)), (*level[:2], level.leak))
            return Diffusion(east, north, level.is_fixed, leak)

        operators = [stored(operator)]
        while operators[-1].east.size > DIRECT_NODES:
            operators.append(stored(operators[-1].coarsened()))
        inverse_diagonals = [level.on_free_nodes(1 / level.diagonal()) for level in operators]
        return cls(operators, inverse_diagonals, _dense_inverse(operators[-1], inverse_diagonals[-1]))

    def improve(self, source: Float[Array, "nx ny"], guess: Float[Array, "nx ny"], barrier: Barrier) -> Array:
        """Return an approximate solution in float32: a multiple of the `guess`, plus a multiple of one V-cycle.

        Each multiple minimises the error's energy, so the result is never worse than 0. The guess matters behind thin
        walls, which the coarse grids do not see: over successive calls it accumulates the smooth error that they leave.
        """
        operator = self.operators[0]
        source = barrier(source.astype(jnp.float32))
        image = barrier(operator(guess))
        factor = safe_divide(jnp.sum(guess * source), jnp.sum(guess * image))
        residual = barrier(source - factor * image)
        correction = self._v_cycle(residual, barrier)
        length = safe_divide(jnp.sum(correction * residual), jnp.sum(correction * operator(correction)))
        return factor * guess + length * correction

    def _v_cycle(self, source: Array, barrier: Barrier, level: int = 0) -> Array:
        if level == len(self.operators) - 1:
            return jnp.matmul(self.coarsest_inverse, source.ravel(), precision="highest").reshape(source.shape)
        operator = self.operators[level]
        inverse_diagonal = self.inverse_diagonals[level]

        def jacobi(values: Array, weight: float) -> Array:
            return barrier(values + weight * inverse_diagonal * (source - operator(values)))

        first, second = _JACOBI_WEIGHTS
        values = jacobi(barrier(first * inverse_diagonal * source), second)
        residual = operator.on_free_nodes(source - operator(values))
        coarse = self._v_cycle(barrier(_sum_blocks(barrier(_pad_to_even(residual)))), barrier, level + 1)
        values = barrier(values + operator.on_free_nodes(_repeat_blocks(coarse, values.shape)))
        return jacobi(jacobi(values, second), first)


def _pad_to_even(values: Array) -> Array:
    return jnp.pad(values, [(0, size % 2) for size in values.shape])


def _sum_blocks(values: Array) -> Array:
    """Sum each block of 2 × 2 nodes. On a CPU, a reshape and a reduction take ten times as long as these slices."""
    return sum(lax.slice(values, (i, j), values.shape, (2, 2)) for i in (0, 1) for j in (0, 1))  # type: ignore[return-value]


def _repeat_blocks(values: Array, shape: tuple[int, ...]) -> Array:
    nx, ny = values.shape
    return lax.broadcast_in_dim(values, (nx, 2, ny, 2), (0, 2)).reshape(2 * nx, 2 * ny)[: shape[0], : shape[1]]


def _dense_inverse(operator: Diffusion, inverse_diagonal: Array) -> Array:
    """Return the inverse of the operator's matrix. With no fixed node, the constants are given an eigenvalue of 1."""
    scale = jnp.sqrt(inverse_diagonal)
    identity = jnp.eye(scale.size, dtype=scale.dtype)
    scaled = jax.vmap(lambda unit: (scale * operator(scale * unit.reshape(scale.shape))).ravel())(identity)
    is_free = scale.ravel() > 0
    constant = safe_divide(1, scale.ravel())
    projection = jnp.where(is_free.all(), constant[:, None] * constant[None] / jnp.sum(constant**2), 0)
    regular = scaled + projection + jnp.where(is_free, _RIDGE, 1).astype(scale.dtype)[None] * identity
    return scale.reshape(-1, 1) * _gauss_jordan(regular) * scale.reshape(1, -1)


def _gauss_jordan(matrix: Float[Array, "node node"]) -> Float[Array, "node node"]:
    """Invert a positive definite matrix, which needs no pivoting.

    On several CPU devices, JAX's batched LAPACK routines can wait for ever for threads that the other devices hold.
    """
    nodes = jnp.arange(len(matrix))

    def eliminate(number: Array, matrix: Array) -> Array:
        is_pivot = nodes == number
        pivot = jnp.maximum(matrix[number, number], _RIDGE)  # It is less only by rounding.
        row = jnp.where(is_pivot, 1, matrix[number]) / pivot
        others = jnp.where(is_pivot[None], 0, matrix) - matrix[:, number, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], others)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)
