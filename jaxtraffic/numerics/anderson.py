"""Anderson acceleration of a fixed-point iteration x ← x + damping (f(x) − x)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtraffic.numerics.arrays import ratio, root

# Added to the Gram matrix of the normalised differences.
_RIDGE = 1e-4


class Anderson(NamedTuple):
    """The differences between successive damped iterates, and between their residuals, in a ring."""

    moves: Float[Array, "memory n"]
    changes: Float[Array, "memory n"]
    gram: Float[Array, "memory memory"]  # of the changes
    damped: Float[Array, " n"]  # the last
    residual: Float[Array, " n"]
    steps: Int[Array, ""]

    @classmethod
    def empty(cls, like: Array, memory: int) -> "Anderson":
        shapes = [(memory, like.size)] * 2 + [(memory, memory)] + [(like.size,)] * 2
        moves, changes, gram, damped, residual = (jnp.zeros(shape, like.dtype) for shape in shapes)
        return cls(moves, changes, gram, damped, residual, jnp.int32(0))

    def stepped(self, point: Array, image: Array, damping: ArrayLike) -> tuple[Array, "Anderson"]:
        """The next point, given that f(point) is `image`."""
        residual = (image - point).ravel()
        damped, slot, has_past = point.ravel() + damping * residual, self.steps % len(self.gram), self.steps > 0
        change = jnp.where(has_past, residual - self.residual, 0)
        moves = self.moves.at[slot].set(jnp.where(has_past, damped - self.damped, 0))
        changes = self.changes.at[slot].set(change)
        overlaps = _product(changes, change)
        gram = self.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)

        scale = ratio(1, root(jnp.diagonal(gram)))
        normalised = scale[:, None] * gram * scale[None] + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype)
        weights = scale * jnp.linalg.solve(normalised, scale * _product(changes, residual))
        following = (damped - _product(weights, moves)).reshape(point.shape)
        return following, Anderson(moves, changes, gram, damped, residual, self.steps + 1)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
