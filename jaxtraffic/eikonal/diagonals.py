"""The memory layout that lets XLA vectorise a Gauss–Seidel sweep along the grid's diagonals.

Nodes on one diagonal are not neighbours, so a sweep may update them together. The grid is stored skewed, with node
(i, j) in lane i of row (i + j) mod (ny + 1). A diagonal is then contiguous, and its four neighbours are slices of the
rows on either side. One spare column, and a spare lane at each end, stand for the outside.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.indexing import read_block, take, write_block

# A CPU takes the lanes in strips of at most this many. Short diagonals then waste less than they would at full width,
# and a step is still long enough to pay for its overhead.
_STRIP_LANES = 128
# A strip's width is a multiple of this, so that it fills whole vector registers.
_VECTOR_LANES = 8

Update = Callable[[Array, Neighbours, Any], Array]
Fields = tuple[Array | Neighbours, ...]


class SkewedGrid(NamedTuple):
    """The sizes of a skewed grid of nx × ny nodes. Each diagonal is cut into `strips` pieces of `width` nodes."""

    nx: int
    ny: int
    strips: int
    width: int

    @classmethod
    def of(cls, nx: int, ny: int) -> "SkewedGrid":
        """Choose the strips for a grid of nx × ny nodes."""
        strips = -(-nx // min(_STRIP_LANES, 2 * ny))
        return cls(nx, ny, strips, _VECTOR_LANES * -(-nx // (strips * _VECTOR_LANES)))

    @property
    def rows(self) -> int:
        """The number of rows, with the one for the spare column."""
        return self.ny + 1

    @property
    def lanes(self) -> int:
        """The length of a row, with its two spare lanes."""
        return self.strips * self.width + 2

    @property
    def steps_per_round(self) -> int:
        """The number of diagonals that one round updates, one after another."""
        return 2 * self.strips * (self.ny + self.width - 1)

    @jax.jit(static_argnames=("self", "outside", "mirrored"), inline=True)  # It is then traced once for all fields.
    def skew(self, values: Float[Array, "nx ny"], outside: float, mirrored: bool = False) -> Float[Array, " slot"]:
        """Return a field in the skewed layout, flattened, and if asked mirrored in y."""
        padded = jnp.pad(values, ((1, self.lanes - self.nx - 1), (0, 1)), constant_values=outside)
        row, lane = _indices(self.rows, self.lanes)
        column = self.ny - 1 - (row - lane) if mirrored else row - lane
        return take(padded.ravel(), lane * self.rows + column % self.rows).ravel()

    def unskew(self, slots: Float[Array, " slot"], mirrored: Array) -> Float[Array, "nx ny"]:
        """Undo `skew`."""
        i, j = _indices(self.nx, self.ny)
        row = (jnp.where(mirrored, self.ny - 1 - j, j) + i + 1) % self.rows
        return take(slots, row * self.lanes + i + 1)

    def mirror(self) -> Int[Array, " slot"]:
        """Return the permutation of slots that mirrors the grid in y."""
        row, lane = _indices(self.rows, self.lanes)
        return ((self.ny - 1 - row + 2 * lane) % self.rows * self.lanes + lane).ravel()

    def schedule(self) -> Int[np.ndarray, "step 3"]:
        """Return, for each step of a round, the first slot of its diagonal, of the row before and of the row after."""
        strip, step = np.divmod(np.arange(self.steps_per_round // 2), self.ny + self.width - 1)
        lane = 1 + strip * self.width
        forward = np.stack([(lane + step + offset) % self.rows * self.lanes + lane for offset in (0, -1, 1)], axis=1)
        return np.concatenate([forward, forward[::-1]]).astype(np.int32)


def gauss_seidel_round(
    update: Update, fields: Fields, grid: SkewedGrid, outside: float
) -> Callable[[Array, Array], Array]:
    """Return a function that sweeps skewed values forwards and backwards, given them and the number of the round.

    In odd rounds it takes the values to be mirrored in y.
    """
    schedule = jnp.asarray(grid.schedule())
    both_ways = jax.tree.map(
        lambda field, swapped: jnp.stack([grid.skew(field, outside), grid.skew(swapped, outside, mirrored=True)]),
        fields,
        tuple(_swap_south_and_north(field) for field in fields),
    )

    def one_round(values: Array, number: Array) -> Array:
        skewed_fields = jax.tree.map(lambda pair: pair[number % 2], both_ways)

        # A scan over the rows would copy them, where this loop writes each diagonal in place.
        def step(index: Array, values: Array) -> Array:
            here, before, after = lax.dynamic_index_in_dim(schedule, index, 0, False, allow_negative_indices=False)
            behind = read_block(values, before - 1, grid.width + 1)
            ahead = read_block(values, after, grid.width + 1)
            around = Neighbours(west=behind[:-1], east=ahead[1:], south=behind[1:], north=ahead[:-1])
            diagonal, coefficients = jax.tree.map(lambda f: read_block(f, here, grid.width), (values, skewed_fields))
            return write_block(values, here, update(diagonal, around, coefficients))

        return lax.fori_loop(0, len(schedule), step, values)

    return one_round


def _swap_south_and_north(field: Array | Neighbours) -> Array | Neighbours:
    return field._replace(south=field.north, north=field.south) if isinstance(field, Neighbours) else field


def _indices(rows: int, columns: int) -> tuple[Array, Array]:
    return jnp.arange(rows, dtype=jnp.int32)[:, None], jnp.arange(columns, dtype=jnp.int32)[None, :]
