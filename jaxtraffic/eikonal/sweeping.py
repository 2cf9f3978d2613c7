"""Gauss–Seidel sweeps over a grid, vectorised along its diagonals; or in the wide variant, Jacobi updates of all of it.

Nodes on one diagonal are not neighbours, so a sweep may update them together. The grid is stored skewed, with node
(i, j) in lane i of row (i + j) mod (ny + 1): a diagonal is then contiguous, and its four neighbours are slices of the
rows on either side. One spare column and a spare lane at each end stand for the outside. A round sweeps the diagonals
forward and back, then mirrors the grid in y; two rounds make the four orderings of fast sweeping (Zhao 2005).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtraffic.grid.neighbours import Neighbours, neighbours

# A CPU takes the lanes in strips of at most this many. Short diagonals then waste less than they would at full width,
# and a step is still long enough to pay for its overhead.
_STRIP_LANES = 128
_VECTOR_LANES = 8
# A round that moves no value by more than this many roundings ends the sweeps.
_SETTLED_ROUNDINGS = 16
# Jacobi updates to a round.
_JACOBI_STEPS = 16

Update = Callable[[Array, Neighbours, Any], Array]


class _Layout(NamedTuple):
    nx: int
    ny: int
    strips: int
    width: int

    @classmethod
    def of(cls, nx: int, ny: int) -> "_Layout":
        strips = -(-nx // min(_STRIP_LANES, 2 * ny))
        return cls(nx, ny, strips, _VECTOR_LANES * -(-nx // (strips * _VECTOR_LANES)))

    @property
    def rows(self) -> int:
        return self.ny + 1

    @property
    def lanes(self) -> int:
        return self.strips * self.width + 2

    @jax.jit(static_argnames=("self", "outside", "mirrored"), inline=True)  # traced once for all fields
    def skew(self, values: Float[Array, "nx ny"], outside: float, mirrored: bool = False) -> Float[Array, " slot"]:
        padded = jnp.pad(values, ((1, self.lanes - self.nx - 1), (0, 1)), constant_values=outside)
        row, lane = _indices(self.rows, self.lanes)
        column = self.ny - 1 - (row - lane) if mirrored else row - lane
        return _take(padded, lane * self.rows + column % self.rows).ravel()

    def unskew(self, slots: Float[Array, " slot"], mirrored: Array) -> Float[Array, "nx ny"]:
        i, j = _indices(self.nx, self.ny)
        row = (jnp.where(mirrored, self.ny - 1 - j, j) + i + 1) % self.rows
        return _take(slots, row * self.lanes + i + 1)

    def mirror(self) -> Int[Array, " slot"]:
        """The permutation of slots that mirrors the grid in y."""
        row, lane = _indices(self.rows, self.lanes)
        return ((self.ny - 1 - row + 2 * lane) % self.rows * self.lanes + lane).ravel()

    def schedule(self) -> Int[np.ndarray, "step 3"]:
        """For each step of a round, the first slot of its diagonal, of the row before and of the row after."""
        strip, step = np.divmod(np.arange(self.strips * (self.ny + self.width - 1)), self.ny + self.width - 1)
        lane = 1 + strip * self.width
        forward = np.stack([(lane + step + offset) % self.rows * self.lanes + lane for offset in (0, -1, 1)], axis=1)
        return np.concatenate([forward, forward[::-1]]).astype(np.int32)


class _Round(NamedTuple):
    values: Float[Array, "*slot"]
    number: Int[Array, ""]
    changed: Array


def sweep(
    update: Update,
    start: Float[Array, "nx ny"],
    fields: tuple[Array | Neighbours, ...],
    *,
    outside: float,
    is_wide: bool,
    scale: Array | float = 0.0,
) -> Float[Array, "nx ny"]:
    """Iterate `value = update(value, neighbours, fields)` until nothing changes.

    Args:
        update: The rule at a node, applied elementwise. It must keep `outside` where every field is `outside`.
        start: The first values.
        fields: Coefficients of the rule, each [nx, ny] or one such array for each direction.
        outside: The value, and every field's, beyond the edge of the grid.
        is_wide: Whether to update all nodes at once: far more work, in fewer steps.
        scale: Changes are measured against a value's own size plus this.

    Returns:
        The fixed point, or NaN if there are as many rounds as nodes without one, which no causal rule needs.
    """
    tolerance = _SETTLED_ROUNDINGS * float(jnp.finfo(start.dtype).eps)

    def settled(one_round: Callable[[_Round], Array], then: Callable[[Array], Array], values: Array) -> _Round:
        def advance(state: _Round) -> _Round:
            values = one_round(state)
            changed = jnp.any(jnp.abs(values - state.values) > tolerance * (jnp.abs(values) + scale))
            return _Round(then(values), state.number + 1, changed)

        first = _Round(values, jnp.int32(0), jnp.bool(True))
        return lax.while_loop(lambda state: state.changed & (state.number < start.size + 2), advance, first)

    def all_at_once(state: _Round) -> Array:
        return lax.fori_loop(
            0, _JACOBI_STEPS, lambda _, values: update(values, neighbours(values, outside), fields), state.values
        )

    if is_wide:
        last = settled(all_at_once, lambda values: values, start)
        return jnp.where(last.changed, jnp.nan, last.values)

    layout = _Layout.of(*start.shape)
    mirror = layout.mirror()
    last = settled(
        _by_diagonals(update, fields, layout, outside),
        lambda values: _take(values, mirror),
        layout.skew(start, outside),
    )
    return jnp.where(last.changed, jnp.nan, layout.unskew(last.values, mirrored=last.number % 2 == 1))


def steps_of_a_round(nx: int, ny: int) -> int:
    """Of the sweeps along diagonals."""
    layout = _Layout.of(nx, ny)
    return 2 * layout.strips * (ny + layout.width - 1)


def _by_diagonals(
    update: Update, fields: tuple[Array | Neighbours, ...], layout: _Layout, outside: float
) -> Callable[[_Round], Array]:
    schedule = jnp.asarray(layout.schedule())
    both_ways = jax.tree.map(
        lambda field, swapped: jnp.stack([layout.skew(field, outside), layout.skew(swapped, outside, mirrored=True)]),
        fields,
        tuple(_swap_y(field) for field in fields),
    )

    def diagonal(slots: Array, first: Array, extra: int = 0) -> Array:
        return lax.dynamic_slice(slots, (first,), (layout.width + extra,), allow_negative_indices=False)

    def one_round(state: _Round) -> Array:
        skewed_fields = jax.tree.map(lambda pair: pair[state.number % 2], both_ways)

        # A scan over the rows would copy them; this loop writes each diagonal in place.
        def step(index: Array, values: Array) -> Array:
            here, before, after = lax.dynamic_index_in_dim(schedule, index, 0, False, allow_negative_indices=False)
            behind, ahead = diagonal(values, before - 1, extra=1), diagonal(values, after, extra=1)
            around = Neighbours(west=behind[:-1], east=ahead[1:], south=behind[1:], north=ahead[:-1])
            new = update(diagonal(values, here), around, jax.tree.map(lambda f: diagonal(f, here), skewed_fields))
            return lax.dynamic_update_slice(values, new, (here,), allow_negative_indices=False)

        return lax.fori_loop(0, len(schedule), step, state.values)

    return one_round


def _swap_y(field: Array | Neighbours) -> Array | Neighbours:
    return field._replace(south=field.north, north=field.south) if isinstance(field, Neighbours) else field


def _indices(rows: int, columns: int) -> tuple[Array, Array]:
    return jnp.arange(rows, dtype=jnp.int32)[:, None], jnp.arange(columns, dtype=jnp.int32)[None, :]


def _take(values: Array, flat_indices: Array) -> Array:
    return values.ravel().at[flat_indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
