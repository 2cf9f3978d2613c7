"""Anderson acceleration of the damped fixed-point iteration x ← x + damping (f(x) − x)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtraffic.numerics.arrays import safe_divide, safe_sqrt

# This is added to the diagonal of the normalised Gram matrix, which is singular when two differences are parallel.
_RIDGE = 1e-4


class Anderson(NamedTuple):
    """The history of Anderson's method, in ring buffers whose rows have the shape of the point.

    Attributes:
        iterate_differences: The differences between successive damped iterates.
        residual_differences: The differences between successive residuals f(x) − x.
        gram: The Gram matrix of `residual_differences`.
        projections: The inner products of the last residual with `residual_differences`.
        damped: The last damped iterate.
        residual: The last residual.
        steps: The number of updates so far.
    """

    iterate_differences: Float[Array, "memory *point"]
    residual_differences: Float[Array, "memory *point"]
    gram: Float[Array, "memory memory"]
    projections: Float[Array, " memory"]
    damped: Float[Array, "*point"]
    residual: Float[Array, "*point"]
    steps: Int[Array, ""]

    @classmethod
    def init(cls, like: Array, memory: int, shard: Callable[[Array], Array] = lambda array: array) -> "Anderson":
        """Return an empty history for points like this one. `shard` places each large array on the devices."""
        ring = shard(jnp.zeros((memory, *like.shape), like.dtype))
        last = shard(jnp.zeros_like(like))
        gram = jnp.zeros((memory, memory), like.dtype)
        return cls(ring, ring, gram, gram[0], last, last, jnp.int32(0))

    def update(self, point: Array, image: Array, damping: ArrayLike) -> tuple[Array, "Anderson"]:
        """Return the next point and the new history, given that f(point) is `image`."""
        residual = image - point
        damped = point + damping * residual
        row = self.steps % len(self.gram)
        difference = jnp.where(self.steps > 0, residual - self.residual, 0)
        iterates = self.iterate_differences.at[row].set(jnp.where(self.steps > 0, damped - self.damped, 0))
        residuals = self.residual_differences.at[row].set(difference)
        # This one pass over the history gives the Gram matrix too. For a matrix product XLA would copy the history.
        projections = (residuals * residual[None]).sum(axis=range(1, residuals.ndim))
        overlaps = (projections - self.projections).at[row].set((difference**2).sum())
        gram = self.gram.at[row].set(overlaps).at[:, row].set(overlaps)

        scale = safe_divide(1, safe_sqrt(jnp.diagonal(gram)))
        normalised = scale[:, None] * gram * scale[None] + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype)
        weights = scale * jnp.linalg.solve(normalised, scale * projections)
        next_point = damped - sum(weight * iterate for weight, iterate in zip(weights, iterates, strict=True))
        return next_point, Anderson(iterates, residuals, gram, projections, damped, residual, self.steps + 1)
