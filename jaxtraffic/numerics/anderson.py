"""Anderson acceleration of a fixed-point iteration x ← x + damping (f(x) − x)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtraffic.numerics.arrays import ratio, root
from jaxtraffic.numerics.hardware import Hardware

# Added to the Gram matrix of the normalised differences.
_RIDGE = 1e-4


class Anderson(NamedTuple):
    """The differences between successive damped iterates, and between their residuals, in a ring.

    They keep the shape of the point, whose last axis the devices share.
    """

    moves: Float[Array, "memory *point"]
    changes: Float[Array, "memory *point"]
    gram: Float[Array, "memory memory"]  # of the changes
    projections: Float[Array, " memory"]  # of the last residual on the changes
    damped: Float[Array, "*point"]  # the last
    residual: Float[Array, "*point"]
    steps: Int[Array, ""]

    @classmethod
    def empty(cls, like: Array, memory: int, hardware: Hardware) -> "Anderson":
        ring, last = hardware.split([jnp.zeros((memory, *like.shape), like.dtype), jnp.zeros_like(like)], -1)
        gram = jnp.zeros((memory, memory), like.dtype)
        return cls(ring, ring, gram, gram[0], last, last, jnp.int32(0))

    def stepped(self, point: Array, image: Array, damping: ArrayLike) -> tuple[Array, "Anderson"]:
        """The next point, given that f(point) is `image`."""
        residual = image - point
        damped, slot, has_past = point + damping * residual, self.steps % len(self.gram), self.steps > 0
        change = jnp.where(has_past, residual - self.residual, 0)
        moves = self.moves.at[slot].set(jnp.where(has_past, damped - self.damped, 0))
        changes = self.changes.at[slot].set(change)
        # One pass over the ring serves the Gram matrix too. For a matrix product XLA would flatten, and copy, the ring.
        projections = (changes * residual[None]).sum(axis=range(1, changes.ndim))
        overlaps = (projections - self.projections).at[slot].set((change**2).sum())
        gram = self.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)

        scale = ratio(1, root(jnp.diagonal(gram)))
        normalised = scale[:, None] * gram * scale[None] + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype)
        weights = scale * jnp.linalg.solve(normalised, scale * projections)
        following = damped - sum(weight * move for weight, move in zip(weights, moves, strict=True))
        return following, Anderson(moves, changes, gram, projections, damped, residual, self.steps + 1)
