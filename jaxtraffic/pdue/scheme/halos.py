"""How the kernels store a field: flattened, with a closed column after each row and a closed row at either end.

A neighbour is then the same array at an offset, which XLA vectorises, where it would not vectorise a padded array. All
that the scheme does for the sake of XLA and of several devices is in this file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.arrays import round_up
from jaxtraffic.numerics.pytrees import Tree
from jaxtraffic.numerics.xla import transposable_fusion_barrier

Field = Float[Array, "group cell"]
# A stencil gives its values on the inner cells, which are all but the closed rows at the two ends.
InnerField = Float[Array, "group inner"]
Snapshots = Float[Array, "snapshot group cell"]
Combine = Callable[[Array, Array], Array]


def sum_over_groups(values: Float[Array, "group cell"]) -> Float[Array, "1 cell"]:
    """Return the sum of a field over the groups, as additions that XLA can fuse."""
    return reduce(jnp.add, jnp.split(values, len(values)))


def sum_by_group(values: Array, groups: tuple[int, ...], axis: int = 0) -> Array:
    """Return each group's sum over an axis of exits or of sources, whose `groups` are given."""
    if len(groups) == max(groups) + 1:
        return values
    parts = jnp.split(values, len(groups), axis)
    of_groups = [
        [part for part, own in zip(parts, groups, strict=True) if own == group] for group in sorted(set(groups))
    ]
    return jnp.concatenate([reduce(jnp.add, own) for own in of_groups], axis)


def repeat_by_group(values: Array, groups: tuple[int, ...], axis: int = 0) -> Array:
    """Return, for each exit or source, the values of its group. This is the transpose of `sum_by_group`."""
    if len(groups) == max(groups) + 1:
        return values
    return jnp.concatenate([lax.index_in_dim(values, group, axis) for group in groups], axis)


def flat_grid(shape: tuple[int, ...], hardware: Hardware) -> "FlatGrid":
    """Return the storage of a grid of that shape which suits the hardware."""
    nx, ny = shape
    return (FlatGrid if hardware == Hardware() else StripGrid)(nx, ny, hardware)


@dataclass(frozen=True)
class FlatGrid:
    """The storage of a grid of nx × ny cells on one CPU."""

    nx: int
    ny: int
    hardware: Hardware

    @property
    def row_length(self) -> int:
        """The number of entries to a row, with its closed column."""
        return self.ny + 1

    @property
    def rows(self) -> int:
        """The number of rows, with the closed ones."""
        return round_up(self.nx + 2, self.hardware.device_count)

    def flatten(self, field: Float[Array, "*batch nx ny"]) -> Float[Array, "*batch cell"]:
        """Return a field in this storage, with 0 on the closed cells that it adds."""
        padded = jnp.pad(field, [(0, 0)] * (field.ndim - 2) + [(1, self.rows - self.nx - 1), (0, 1)])
        return self.shard(padded.reshape(*field.shape[:-2], -1))

    def unflatten(self, values: Float[Array, "*batch cell"]) -> Float[Array, "*batch nx ny"]:
        """Undo `flatten`."""
        return values.reshape(*values.shape[:-1], self.rows, self.row_length)[..., 1 : self.nx + 1, :-1]

    def shard(self, values: Tree) -> Tree:
        """Divide the cells among the devices."""
        return self.hardware.shard(values, axis=-1)

    def barrier(self, values: Array) -> Array:
        """Return the same values, stored once instead of computed again for each neighbour that reads them."""
        return transposable_fusion_barrier(values)

    def vector_barrier(self, x: Field, y: Field) -> tuple[Field, Field]:
        """Act as `barrier` on two components. As one complex array, both are computed in a single pass."""
        pair = self.barrier(lax.complex(x, y))
        return pair.real, pair.imag

    def inner(self, values: Field) -> InnerField:
        """Return the values of the inner cells."""
        return self._offset(values, 0)

    def along_x(self, values: Field) -> tuple[InnerField, InnerField]:
        """Return the values to the west and to the east of each inner cell."""
        return self._offset(values, -self.row_length), self._offset(values, self.row_length)

    def along_y(self, values: Field) -> tuple[InnerField, InnerField]:
        """Return the values to the south and to the north of each inner cell."""
        return self._offset(values, -1), self._offset(values, 1)

    def neighbours(self, values: Field) -> Neighbours:
        """Return the values at the four neighbours of each inner cell."""
        return Neighbours(*self.along_x(values), *self.along_y(values))

    def facing(self, faces: Neighbours) -> Neighbours:
        """Return what each neighbour of an inner cell holds for the face between them, given a field for each face."""
        west, east, south, north = faces
        return Neighbours(self.along_x(east)[0], self.along_x(west)[1], self.along_y(north)[0], self.along_y(south)[1])

    def pack_faces(self, values: Float[Array, "1 cell"], combine: Combine = jnp.multiply) -> Any:
        """Return what `unpack_faces` needs. A face's value is a symmetric function of those of its two cells."""
        return tuple(combine(values, jnp.roll(values, -offset, axis=1)) for offset in (self.row_length, 1))

    def unpack_faces(self, faces: Any) -> Neighbours:
        """Return the value of each face of an inner cell."""
        east, north = faces
        west = self._offset(east, -self.row_length)
        south = self._offset(north, -1)
        return Neighbours(west, self.inner(east), south, self.inner(north))

    def set_inner(self, values: Field, inner: InnerField) -> Field:
        """Return the field with new inner values. Their stencil would not be vectorised without the barrier."""
        return lax.dynamic_update_slice_in_dim(values, self.barrier(inner), self.row_length, axis=-1)

    def pad(self, inner: InnerField) -> Field:
        """Return the field that has these inner values, and 0 elsewhere. `jnp.pad` would take four times as long."""
        closed_row = jnp.zeros((len(inner), self.row_length), inner.dtype)
        return self.barrier(jnp.concatenate([closed_row, self.barrier(inner), closed_row], axis=1))

    def _offset(self, values: Field, offset: int) -> InnerField:
        start = self.row_length + offset
        return lax.slice_in_dim(values, start, start + self.nx * self.row_length, axis=-1)


class StripGrid(FlatGrid):
    """The storage of a grid on a GPU, or on several devices. Each device has a strip of whole rows.

    A strip gets one row of halo from either side. More closed rows at the end make the strips equal. All cells count as
    inner ones, since the closed cells take no part anyway.
    """

    def barrier(self, values: Array) -> Array:
        return self.hardware.shard_map(lambda _, strip: self._strip_barrier(strip), None, values, axis=1)

    def inner(self, values: Field) -> InnerField:
        return values

    def along_x(self, values: Field) -> tuple[InnerField, InnerField]:
        def with_halos(_: None, strip: Array) -> tuple[Array, Array]:
            before = self.hardware.exchange_halo(strip[:, -self.row_length :], 1)
            after = self.hardware.exchange_halo(strip[:, : self.row_length], -1)
            extended = self._strip_barrier(jnp.concatenate([before, strip, after], axis=1))
            return extended[:, : -2 * self.row_length], extended[:, 2 * self.row_length :]

        return self.hardware.shard_map(with_halos, None, values, axis=1)

    def along_y(self, values: Field) -> tuple[InnerField, InnerField]:
        def shifted(_: None, strip: Array) -> tuple[Array, Array]:
            # What lies beyond either end is behind a closed face, so it needs no halo.
            extended = self._strip_barrier(jnp.pad(strip, [(0, 0), (1, 1)]))
            return extended[:, :-2], extended[:, 2:]

        return self.hardware.shard_map(shifted, None, values, axis=1)

    def pack_faces(self, values: Array, combine: Combine = jnp.multiply) -> Neighbours:
        return jax.tree.map(lambda other: combine(values, other), self.neighbours(values))

    def unpack_faces(self, faces: Neighbours) -> Neighbours:
        return faces

    def set_inner(self, values: Field, inner: InnerField) -> Field:
        return self.barrier(inner)

    def pad(self, inner: InnerField) -> Field:
        return self.barrier(inner)

    def _strip_barrier(self, strip: Array) -> Array:
        """A GPU should fuse all that it can, so the wide variant has no barrier."""
        return strip if self.hardware.is_wide else transposable_fusion_barrier(strip)
