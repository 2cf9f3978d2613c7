"""The buffers at the origins: one, or the chain of the paper's Appendix E, which keeps vehicles in their order.

Each buffer of a chain holds `size` vehicles, and the last any number. They are kept packed, so the paper's Algorithm 1
needs no loop: what leaves the first buffer moves up from every other, and new vehicles fill the places after the queue.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.ctm.fractions import UNLIMITED, Fraction, reaches, with_derivative_of
from jaxtraffic.ctm.wiring import Wiring
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.indexing import TRUSTED, take

Waiting = Float[Array, "buffer entry"]


class Chain(NamedTuple):
    wiring: Wiring
    size: Float[Array, " origin"]
    nothing: Float[Array, ""]

    def totals(self, values: Float[Array, "buffer entry"]) -> Float[Array, "buffer origin"]:
        zero = jnp.zeros((len(values), self.wiring.origins), values.dtype)
        return zero.at[:, self.wiring.entry_origin].add(values, **TRUSTED)

    def on_entries(self, values: Float[Array, "buffer origin"]) -> Float[Array, "buffer entry"]:
        return take(values, (slice(None), self.wiring.entry_origin))

    def joined(self, waiting: Waiting, entering: Float[Array, " entry"]) -> Waiting:
        if len(waiting) == 1:
            return waiting + entering[None]
        return waiting + self.on_entries(self._places(waiting, entering)[0]) * entering[None]

    def joined_transposed(self, waiting: Waiting, entering: Array, cotangent: Waiting) -> tuple[Waiting, Array]:
        """The cotangents of those who waited and those who entered."""
        if len(waiting) == 1:
            return cotangent, cotangent[0]
        share, is_first, is_last, per_vehicle = self._places(waiting, entering)
        moved = self.totals(cotangent * entering[None]) * per_vehicle
        queue_bar, count_bar = ((moved * (is_last - other)).sum(axis=0, keepdims=True) for other in (is_first, share))
        entering_bar = (self.on_entries(share) * cotangent).sum(axis=0) + self.on_entries(count_bar)[0]
        return cotangent + self.on_entries(queue_bar), entering_bar

    def moved_up(self, waiting: Waiting, left: Float[Array, " origin"]) -> Waiting:
        """The change in each buffer when so many have `left` the first."""
        moving = waiting[1:] * self.on_entries(self._moving(waiting, left).value)
        return jnp.pad(moving, ((0, 1), (0, 0))) - jnp.pad(moving, ((1, 0), (0, 0)))

    def moved_up_transposed(self, waiting: Waiting, left: Array, cotangent: Waiting) -> tuple[Waiting, Array]:
        """The cotangents of those who wait and those who left."""
        moving, gain = self._moving(waiting, left), cotangent[:-1] - cotangent[1:]
        held_bar, left_bar, _ = moving.transposed(self.totals(waiting[1:] * gain))
        waiting_bar = self.on_entries(moving.value) * gain + self.on_entries(held_bar)
        return jnp.pad(waiting_bar, ((1, 0), (0, 0))), left_bar.sum(axis=0)

    def _moving(self, waiting: Waiting, left: Array) -> Fraction:
        return Fraction.of(self.totals(waiting[1:]), left[None], 1.0, self.nothing)

    def _places(self, waiting: Waiting, entering: Array) -> tuple[Array, Array, Array, Array]:
        """The share of the newcomers in each buffer; the buffers of the first and of one more; and 1 / their number."""
        queue, count = self.totals(waiting.sum(axis=0, keepdims=True)), self.totals(entering[None])
        bottom = jnp.arange(len(waiting), dtype=waiting.dtype)[:, None] * self.size[None]
        top = jnp.pad(bottom[1:], ((0, 1), (0, 0)), constant_values=UNLIMITED)

        def locate(place: Array) -> tuple[Array, Array]:
            is_past, is_here = reaches(place, top), reaches(place, bottom) & ~reaches(place, top)
            return jnp.where(is_here, place - bottom, jnp.where(is_past, top - bottom, 0)), is_here.astype(place.dtype)

        (before, is_first), (after, is_last) = locate(queue), locate(queue + count)
        # Those who all fit in one buffer are put there whole, since after − before would be mostly rounding.
        spills = (is_first != is_last).any(axis=0, keepdims=True)
        per_vehicle = ratio(spills.astype(count.dtype), count)
        part = with_derivative_of(after - before, jnp.maximum(after - before, 0))
        return jnp.where(spills, part * per_vehicle, is_first), is_first, is_last, per_vehicle
