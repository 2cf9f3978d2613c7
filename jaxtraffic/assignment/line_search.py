"""The step along a direction of flows at which a convex objective is least."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

_MOST_TRIALS = 60


class _Search(NamedTuple):
    trial: Array
    low: Array
    high: Array
    step: Array  # the answer so far
    width: Array  # of the last move
    is_done: Array
    trials: Array


def line_search(
    costs: Callable[[Array], tuple[Array, Array]],
    flow: Float[Array, " link"],
    direction: Float[Array, " link"],
    cost: Float[Array, " link"],
    descent: Float[Array, ""],
    slack: float,
) -> Float[Array, ""]:
    """A step in [0, 1] at which the derivative is within `slack` of 0, as a share of `descent`, its value at 0.

    `costs` gives the links' costs and slopes, and `cost` is the former at `flow`. The derivative is taken as a change
    from `descent`, which the caller can sum with less cancellation.
    """

    def trial(search: _Search) -> _Search:
        there, slope = costs(flow + search.trial * direction)
        derivative = descent + ((there - cost) * direction).sum()
        falls = derivative <= 0
        low, high = jnp.where(falls, search.trial, search.low), jnp.where(falls, search.high, search.trial)
        move = -derivative / (slope * direction**2).sum()
        # Newton's steps creep down the steep side of a high power or a pole, where bisection is quicker.
        is_useful = (search.trial + move > low) & (search.trial + move < high) & (jnp.abs(move) < search.width / 2)
        onward = jnp.where(is_useful, search.trial + move, jnp.where(low > 0, (low + high) / 2, high / 4))
        is_near = jnp.abs(derivative) <= -slack * descent
        step = jnp.where(is_near, search.trial, low)
        is_done = is_near | (high - low <= slack * low / 64)
        return _Search(onward, low, high, step, jnp.abs(onward - search.trial), is_done, search.trials + 1)

    zero, one = jnp.zeros_like(descent), jnp.ones_like(descent)
    start = _Search(one, zero, one, zero, 2 * one, ~(descent < 0), jnp.int32(0))
    return lax.while_loop(lambda search: ~search.is_done & (search.trials < _MOST_TRIALS), trial, start).step
