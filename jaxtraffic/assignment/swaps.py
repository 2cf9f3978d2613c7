"""Swaps: moving flow from a route's main path to one of its spares, which changes only the options where they differ.

Many routes have the same swap. Merging them leaves far fewer unknowns: on Chicago, 800 for 21,000 spares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtraffic.assignment.deterministic import option_count
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.pool import Pool
from jaxtraffic.assignment.trees import STRIDE
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.indexing import (
    TRUSTED,
    block,
    count,
    for_blocks,
    listed,
    ranks,
    rounded_up,
    summed_at,
    take,
    take_or,
)

# Swaps are written out so many at a time, in segments of so many entries, which are read so many at a time.
BLOCK, _SEGMENT, _CHUNK = 128, 4, 512
# A batch has room for this many segments to a swap, on average.
_SEGMENTS_PER_SWAP = 16
# Swaps of the same hash are merged only if their costs also agree, to so many rounding errors of a path's.
_AGREEMENT = 256


class Merged(NamedTuple):
    """The distinct swaps, of which there are `total`, and how the spares belong to them."""

    total: Int[Array, ""]
    model: Int[Array, " swap"]  # the spare that stands for it
    lowest: Float[Array, " swap"]  # the bounds of its shift
    highest: Float[Array, " swap"]
    swap: Int[Array, " spare"]
    is_reversed: Array  # a positive shift takes from the spare
    room: Float[Array, " spare"]  # its equal part of the main path's flow, which makes the bounds a box


def merged_swaps(market: Market, pool: Pool, salt: Int[Array, ""]) -> Merged:
    """Merge by a hash table. A false merger would spoil a step, but not the gap, which comes from the paths' flows."""
    routes = len(market.routes.trip)
    main, flow = pool.route[routes:], pool.flow[routes:]
    spares = len(main)
    spare, is_used = jnp.arange(spares, dtype=jnp.int32), pool.hops[routes:] > 0
    key, saving = pool.key[routes:] - take(pool.key, main), take(pool.cost, main) - pool.cost[routes:]
    key, is_reversed, signed_saving = jnp.abs(key), key < 0, jnp.where(key < 0, -saving, saving)

    bits = spares.bit_length() + 1
    bucket = ((key.astype(jnp.uint32) * (2 * salt.astype(jnp.uint32) + 1)) >> (32 - bits)).astype(jnp.int32)
    model = take(jnp.zeros(2**bits, jnp.int32).at[bucket].max(jnp.where(is_used, spare, 0), **TRUSTED), bucket)
    noise = _AGREEMENT * market.rounding * (pool.cost[routes:] + take(pool.cost[routes:], model))
    agrees = (take(key, model) == key) & (jnp.abs(take(signed_saving, model) - signed_saving) <= noise)
    model = jnp.where(agrees & is_used, model, spare)
    is_model = is_used & (model == spare)
    swap = take(ranks(is_model), model)

    part = is_used.astype(flow.dtype)
    room = part * take(ratio(pool.flow[:routes], summed_at(main, part, routes)), main)
    lowest = -summed_at(swap, jnp.where(is_reversed, room, flow), spares + 1)[:-1]
    highest = summed_at(swap, jnp.where(is_reversed, flow, room), spares + 1)[:-1]
    return Merged(count(is_model), listed(is_model), lowest, highest, swap, is_reversed, room)


def shared_out(merged: Merged, flow: Float[Array, " spare"], shift: Float[Array, " swap"]) -> Float[Array, " spare"]:
    """The spares' flows after the shifts. Each goes the same share of the way to its own bound."""
    share = jnp.where(shift > 0, ratio(shift, merged.highest), -ratio(-shift, -merged.lowest))
    share = jnp.clip(take_or(share, merged.swap, 0), -1, 1) * jnp.where(merged.is_reversed, -1, 1)
    return flow + share * jnp.where(share > 0, merged.room, flow)


class Swaps(NamedTuple):
    """A batch of swaps, as a sparse matrix C of ±1 from shifts to the options' flows.

    An entry below `options` is an option that gains; the next `options` are those that lose; and then comes padding.
    """

    entries: Int[Array, "entry segment"]
    owner: Int[Array, " segment"]
    segments: Int[Array, ""]  # in use
    used: Int[Array, ""]  # of the places for swaps

    def spread(self, shift: Float[Array, " swap"], options: int, sign: int = -1) -> Float[Array, " option"]:
        """C shift, or |C| shift with a `sign` of 1."""

        def add(first: Array, total: Array) -> Array:
            amounts = take(shift, block(self.owner, first, _CHUNK))
            return total.at[self._chunk(first)].add(amounts[None], **TRUSTED)

        total = for_blocks(self.segments, _CHUNK, add, jnp.zeros(2 * options + 1, shift.dtype))
        return total[:options] + sign * total[options:-1]

    def collect(self, values: Float[Array, " option"], swaps: int, sign: int = -1) -> Float[Array, " swap"]:
        """Cᵀ values, or |C|ᵀ values with a `sign` of 1."""
        signed = jnp.concatenate([values, sign * values, jnp.zeros(1, values.dtype)])

        def add(first: Array, total: Array) -> Array:
            sums = sum(take(signed, entries) for entries in self._chunk(first))
            return total.at[block(self.owner, first, _CHUNK)].add(sums, **TRUSTED)

        return for_blocks(self.segments, _CHUNK, add, jnp.zeros(swaps, values.dtype))

    def _chunk(self, first: Array) -> Array:
        return lax.dynamic_slice_in_dim(self.entries, first, _CHUNK, axis=1, allow_negative_indices=False)


def written_out(market: Market, pool: Pool, merged: Merged, first: Int[Array, ""], most: int) -> Swaps:
    """As many of the swaps from `first` on as fit in a batch of `most`, a multiple of the block."""
    routes, options, width = len(market.routes.trip), option_count(market), pool.options.shape[1]
    full_block = BLOCK * 2 * width // _SEGMENT
    capacity = rounded_up(_SEGMENTS_PER_SWAP * most + full_block, _CHUNK)

    def has_room(swaps: Swaps) -> Array:
        return (first + swaps.used < merged.total) & (swaps.used < most) & (swaps.segments + full_block <= capacity)

    def add_block(swaps: Swaps) -> Swaps:
        number = swaps.used + jnp.arange(BLOCK, dtype=jnp.int32)
        spare = take_or(merged.model, first + number, len(merged.model))
        main = take_or(pool.route, routes + spare, 0)
        # Padding compares a path with itself.
        rows = jnp.stack([jnp.where(spare < len(merged.model), routes + spare, main), main])
        rows = jnp.where(take_or(merged.is_reversed, spare, False)[None], rows[::-1], rows)
        hops = take(pool.hops, rows).max()
        entries = _differences(take(pool.options, rows).transpose(2, 0, 1), hops, options)

        is_entry = entries < 2 * options
        segments = (is_entry.sum(axis=(0, 1), dtype=jnp.int32) + _SEGMENT - 1) // _SEGMENT
        start = swaps.segments + jnp.cumsum(segments, dtype=jnp.int32) - segments

        def write(hop: Array, state: tuple[Swaps, Array]) -> tuple[Swaps, Array]:
            swaps, place = state
            tile = block(entries, hop, STRIDE).reshape(-1, BLOCK)
            is_entry = (tile < 2 * options).astype(jnp.int32)
            ends = place[None] + jnp.cumsum(is_entry, axis=0, dtype=jnp.int32)
            segment = jnp.where(is_entry, (ends - 1) // _SEGMENT, capacity)
            written = swaps._replace(
                entries=swaps.entries.at[(ends - 1) % _SEGMENT, segment].set(tile, **TRUSTED),
                owner=swaps.owner.at[segment].set(jnp.broadcast_to(number[None], tile.shape), **TRUSTED),
            )
            return written, ends[-1]

        swaps, _ = for_blocks(hops, STRIDE, write, (swaps, _SEGMENT * start))
        return swaps._replace(segments=swaps.segments + segments.sum(dtype=jnp.int32), used=swaps.used + BLOCK)

    # One segment more than the capacity takes the writes of what is no entry.
    entries = jnp.full((_SEGMENT, capacity + 1), 2 * options, jnp.int32)
    empty = Swaps(entries, jnp.arange(capacity + 1, dtype=jnp.int32) % most, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(has_room, add_block, empty)


def _differences(paths: Int[Array, "hop 2 swap"], hops: Array, options: int) -> Int[Array, "hop 2 swap"]:
    """The entries for the options that only the first path takes, and only the second; padding for all others."""

    def strike(hop: Array, is_own: Array) -> Array:
        for other in block(paths, hop, STRIDE)[:, ::-1]:
            is_own &= paths != other[None]
        return is_own

    is_own = for_blocks(hops, STRIDE, strike, paths < options)
    return jnp.where(is_own, paths + options * jnp.arange(2, dtype=jnp.int32)[None, :, None], 2 * options)
