"""The buffers at the origins: one, or the chain of the paper's Appendix E, which keeps vehicles in their order.

Each buffer of a chain holds `size` vehicles, and the last any number. They are kept packed, so the paper's Algorithm 1
needs no loop: what leaves the first buffer moves up from every other, and new vehicles fill the places after the queue.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.ctm.scheme.limits import UNLIMITED, LimitedShare, reaches
from jaxtraffic.ctm.scheme.topology import Topology
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.indexing import IN_BOUNDS, take
from jaxtraffic.numerics.tangents import straight_through

Waiting = Float[Array, "buffer commodity"]


class _Placement(NamedTuple):
    """Where the vehicles that enter in a step are put. Each array is [buffer, origin].

    Attributes:
        share: The share of them that goes into each buffer.
        is_first: 1 for the buffer of the first of them.
        is_last: 1 for the buffer that one more would go into.
        per_vehicle: 1 over their number if they span several buffers, and 0 if not.
    """

    share: Array
    is_first: Array
    is_last: Array
    per_vehicle: Array


class OriginBuffers(NamedTuple):
    """The chains of buffers, which also carry the constants of the scheme that have no derivative.

    Attributes:
        topology: That of the whole network.
        size: The vehicles that each but the last buffer of an origin holds.
        negligible: The number of vehicles that counts as none.
    """

    topology: Topology
    size: Float[Array, " origin"]
    negligible: Float[Array, ""]

    def sum_by_origin(self, values: Waiting) -> Float[Array, "buffer origin"]:
        """Sum values over the commodities of each origin."""
        zero = jnp.zeros((len(values), self.topology.origins), values.dtype)
        return zero.at[:, self.topology.commodity_origin].add(values, **IN_BOUNDS)

    def by_commodity(self, values: Float[Array, "buffer origin"]) -> Waiting:
        """Give each commodity the value of its origin. This is the transpose of `sum_by_origin`."""
        return take(values, (slice(None), self.topology.commodity_origin))

    def enqueue(self, waiting: Waiting, entering: Float[Array, " commodity"]) -> Waiting:
        """Return the buffers after new vehicles have joined the end of the queue."""
        if len(waiting) == 1:
            return waiting + entering[None]
        return waiting + self.by_commodity(self._place(waiting, entering).share) * entering[None]

    def enqueue_transposed(self, waiting: Waiting, entering: Array, later_bar: Waiting) -> tuple[Waiting, Array]:
        """Return the cotangents of `waiting` and `entering`, given that of the result of `enqueue`."""
        if len(waiting) == 1:
            return later_bar, later_bar[0]
        share, is_first, is_last, per_vehicle = self._place(waiting, entering)
        mean_bar = self.sum_by_origin(later_bar * entering[None]) * per_vehicle
        queue_bar = (mean_bar * (is_last - is_first)).sum(axis=0, keepdims=True)
        count_bar = (mean_bar * (is_last - share)).sum(axis=0, keepdims=True)
        entering_bar = (self.by_commodity(share) * later_bar).sum(axis=0) + self.by_commodity(count_bar)[0]
        return later_bar + self.by_commodity(queue_bar), entering_bar

    def move_up(self, waiting: Waiting, departed: Float[Array, " origin"]) -> Waiting:
        """Return the change of each buffer by Algorithm 1, when `departed` vehicles have left the first buffer."""
        moving = waiting[1:] * self.by_commodity(self._moving_share(waiting, departed).value)
        return jnp.pad(moving, ((0, 1), (0, 0))) - jnp.pad(moving, ((1, 0), (0, 0)))

    def move_up_transposed(self, waiting: Waiting, departed: Array, change_bar: Waiting) -> tuple[Waiting, Array]:
        """Return the cotangents of `waiting` and `departed`, given that of the result of `move_up`."""
        share = self._moving_share(waiting, departed)
        moving_bar = change_bar[:-1] - change_bar[1:]
        total_bar, departed_bar, _ = share.transposed(self.sum_by_origin(waiting[1:] * moving_bar))
        waiting_bar = self.by_commodity(share.value) * moving_bar + self.by_commodity(total_bar)
        return jnp.pad(waiting_bar, ((1, 0), (0, 0))), departed_bar.sum(axis=0)

    def _moving_share(self, waiting: Waiting, departed: Array) -> LimitedShare:
        return LimitedShare.of(self.sum_by_origin(waiting[1:]), departed[None], 1.0, self.negligible)

    def _place(self, waiting: Waiting, entering: Array) -> _Placement:
        queue = self.sum_by_origin(waiting.sum(axis=0, keepdims=True))
        count = self.sum_by_origin(entering[None])
        bottom = jnp.arange(len(waiting), dtype=waiting.dtype)[:, None] * self.size[None]
        top = jnp.pad(bottom[1:], ((0, 1), (0, 0)), constant_values=UNLIMITED)

        def fill(length: Array) -> tuple[Array, Array]:
            """Return what each buffer holds of a queue of this length, and 1 for the buffer in which it ends."""
            is_full = reaches(length, top)
            is_end = reaches(length, bottom) & ~is_full
            return jnp.where(is_end, length - bottom, jnp.where(is_full, top - bottom, 0)), is_end.astype(length.dtype)

        before, is_first = fill(queue)
        after, is_last = fill(queue + count)
        # Those who all fit in one buffer are put there whole, since after − before would be mostly rounding.
        spans_buffers = (is_first != is_last).any(axis=0, keepdims=True)
        per_vehicle = safe_divide(spans_buffers.astype(count.dtype), count)
        added = straight_through(jnp.maximum(after - before, 0), after - before)
        return _Placement(jnp.where(spans_buffers, added * per_vehicle, is_first), is_first, is_last, per_vehicle)
