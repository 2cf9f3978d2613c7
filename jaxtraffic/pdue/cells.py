"""Fields as the kernels hold them: flattened, with a closed column after each row and a closed row at either end.

A neighbour is then the same array at an offset, which XLA vectorises, where it would not a padded one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.indexing import stored_both_ways


class Cells(NamedTuple):
    """The shape of a grid. `inner` arrays lack the two closed rows, and others have them."""

    nx: int
    ny: int

    @property
    def row(self) -> int:
        return self.ny + 1

    @property
    def offsets(self) -> tuple[int, int, int, int]:
        """To the west, east, south and north."""
        return -self.row, self.row, -1, 1

    def flat(self, field: Float[Array, "*batch nx ny"]) -> Float[Array, "*batch cell"]:
        padded = jnp.pad(field, [(0, 0)] * (field.ndim - 2) + [(1, 1), (0, 1)])
        return padded.reshape(*field.shape[:-2], -1)

    def field(self, values: Float[Array, "*batch cell"]) -> Float[Array, "*batch nx ny"]:
        return values.reshape(*values.shape[:-1], self.nx + 2, self.row)[..., 1:-1, :-1]

    def inner(self, values: Float[Array, "*batch cell"], offset: int = 0) -> Float[Array, "*batch inner"]:
        return lax.slice_in_dim(values, self.row + offset, self.row * (self.nx + 1) + offset, axis=-1)

    def around(self, values: Float[Array, "*batch cell"]) -> Neighbours:
        return Neighbours(*(self.inner(values, offset) for offset in self.offsets))

    def with_inner(self, values: Float[Array, "*batch cell"], inner: Float[Array, "*batch inner"]) -> Array:
        """Fused into the update, the stencil that made `inner` would not be vectorised."""
        return lax.dynamic_update_slice_in_dim(values, stored_both_ways(inner), self.row, axis=-1)

    def padded(self, inner: Float[Array, "*batch inner"]) -> Float[Array, "*batch cell"]:
        return jnp.pad(stored_both_ways(inner), [(0, 0)] * (inner.ndim - 1) + [(self.row, self.row)])
