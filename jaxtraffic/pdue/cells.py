"""Fields as the kernels hold them: flattened, with a closed column after each row and a closed row at either end.

A neighbour is then the same array at an offset, which XLA vectorises, where it would not a padded one.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.indexing import rounded_up, stored_both_ways

Tree = TypeVar("Tree")


def cells_of(shape: tuple[int, ...], hardware: Hardware) -> "Cells":
    nx, ny = shape
    return (Cells if hardware == Hardware() else Strips)(nx, ny, hardware)


@dataclass(frozen=True)
class Cells:
    """A grid on one CPU. `inner` arrays lack the two closed rows, and others have them."""

    nx: int
    ny: int
    hardware: Hardware

    @property
    def row(self) -> int:
        return self.ny + 1

    @property
    def rows(self) -> int:
        return rounded_up(self.nx + 2, self.hardware.count)

    def flat(self, field: Float[Array, "*batch nx ny"]) -> Float[Array, "*batch cell"]:
        padded = jnp.pad(field, [(0, 0)] * (field.ndim - 2) + [(1, self.rows - self.nx - 1), (0, 1)])
        return self.placed(padded.reshape(*field.shape[:-2], -1))

    def field(self, values: Float[Array, "*batch cell"]) -> Float[Array, "*batch nx ny"]:
        return values.reshape(*values.shape[:-1], self.rows, self.row)[..., 1 : self.nx + 1, :-1]

    def placed(self, values: Tree) -> Tree:
        """On the devices."""
        return self.hardware.split(values, axis=-1)

    def stored(self, values: Float[Array, "group cell"]) -> Float[Array, "group cell"]:
        return stored_both_ways(values)

    def inner(self, values: Float[Array, "group cell"]) -> Float[Array, "group inner"]:
        return self._at(values, 0)

    def along_x(self, values: Float[Array, "group cell"]) -> tuple[Array, Array]:
        """To the west and the east of each inner cell."""
        return self._at(values, -self.row), self._at(values, self.row)

    def along_y(self, values: Float[Array, "group cell"]) -> tuple[Array, Array]:
        return self._at(values, -1), self._at(values, 1)

    def around(self, values: Float[Array, "group cell"]) -> Neighbours:
        return Neighbours(*self.along_x(values), *self.along_y(values))

    def faces(self, inside: Float[Array, "1 cell"]) -> Any:
        """What `doors` needs, from 1 on the open cells."""
        return inside * jnp.roll(inside, -self.row, axis=1), inside * jnp.roll(inside, -1, axis=1)

    def doors(self, faces: Any) -> Neighbours:
        """1 where an inner cell's face is open, and 0 at a wall or a centre."""
        east, north = faces
        return Neighbours(self._at(east, -self.row), self.inner(east), self._at(north, -1), self.inner(north))

    def with_inner(self, values: Float[Array, "group cell"], inner: Float[Array, "group inner"]) -> Array:
        """Fused into the update, the stencil that made `inner` would not be vectorised."""
        return lax.dynamic_update_slice_in_dim(values, self.stored(inner), self.row, axis=-1)

    def padded(self, inner: Float[Array, "group inner"]) -> Float[Array, "group cell"]:
        return jnp.pad(self.stored(inner), [(0, 0), (self.row, self.row)])

    def _at(self, values: Array, offset: int) -> Array:
        return lax.slice_in_dim(values, self.row + offset, self.row * (self.nx + 1) + offset, axis=-1)


class Strips(Cells):
    """A grid on a GPU, or on several devices. Each has a strip of whole rows, and gets a row of halo from either side.

    More closed rows at the end make the strips equal. All cells count as inner: closed ones take no part anyway.
    """

    def stored(self, values: Array) -> Array:
        return self.hardware.on_parts(lambda _, strip: self._stored(strip), None, values, axis=1)

    def inner(self, values: Array) -> Array:
        return values

    def along_x(self, values: Array) -> tuple[Array, Array]:
        def with_halo(_: None, strip: Array) -> tuple[Array, Array]:
            before = self.hardware.passed_on(strip[:, -self.row :], 1)
            after = self.hardware.passed_on(strip[:, : self.row], -1)
            ringed = self._stored(jnp.concatenate([before, strip, after], axis=1))
            return ringed[:, : -2 * self.row], ringed[:, 2 * self.row :]

        return self.hardware.on_parts(with_halo, None, values, axis=1)

    def along_y(self, values: Array) -> tuple[Array, Array]:
        def shifted(_: None, strip: Array) -> tuple[Array, Array]:
            ringed = self._stored(jnp.pad(strip, [(0, 0), (1, 1)]))  # what lies beyond is behind a closed face
            return ringed[:, :-2], ringed[:, 2:]

        return self.hardware.on_parts(shifted, None, values, axis=1)

    def faces(self, inside: Array) -> Neighbours:
        return jax.tree.map(lambda other: inside * other, self.around(inside))

    def doors(self, faces: Neighbours) -> Neighbours:
        return faces

    def with_inner(self, values: Array, inner: Array) -> Array:
        return self.stored(inner)

    def padded(self, inner: Array) -> Array:
        return self.stored(inner)

    def _stored(self, strip: Array) -> Array:
        """A GPU is better off fusing all that it can."""
        return strip if self.hardware.is_wide else stored_both_ways(strip)
