"""Line searches: Armijo's backtracking, and a safeguarded Newton search for a separable convex objective."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

# Armijo's condition asks for this share of the decrease that the gradient predicts.
_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 60


def armijo_condition(value: Array, start_value: Array, predicted_change: Array) -> Array:
    """Return whether a step has lowered the objective enough, given the change that the gradient predicts."""
    return value <= start_value + _SUFFICIENT_DECREASE * predicted_change


def backtracking_factor(value: Array, start_value: Array, predicted_change: Array) -> Array:
    """Return the factor that shortens a rejected step to the minimum of the interpolating parabola, from 0.1 to 0.5."""
    factor = -predicted_change / (2 * (value - start_value - predicted_change))
    return jnp.where(factor > 0.1, jnp.minimum(factor, 0.5), 0.1)


class _Bracket(NamedTuple):
    """The state of `exact_line_search`: the minimum lies between `low` and `high`, and `step` is the answer so far."""

    trial: Array
    low: Array
    high: Array
    step: Array
    last_move: Array
    is_done: Array
    trials: Array


def exact_line_search(
    derivatives: Callable[[Array], tuple[Array, Array]],
    point: Float[Array, " n"],
    direction: Float[Array, " n"],
    gradient: Float[Array, " n"],
    slope: Float[Array, ""],
    tolerance: float,
) -> Float[Array, ""]:
    """Return the step in [0, 1] along a direction that minimises a separable convex objective.

    Args:
        derivatives: Gives the objective's gradient at a point, and the diagonal of its Hessian.
        point: The point at a step of 0.
        direction: The change of the point for a step of 1.
        gradient: The gradient at `point`.
        slope: The derivative along the direction at `point`. Later slopes are found as changes from this one, which
            the caller can sum with less cancellation.
        tolerance: The search ends when the slope has fallen to this share of its first value.
    """

    def try_step(search: _Bracket) -> _Bracket:
        trial_gradient, curvature = derivatives(point + search.trial * direction)
        trial_slope = slope + ((trial_gradient - gradient) * direction).sum()
        low = jnp.where(trial_slope <= 0, search.trial, search.low)
        high = jnp.where(trial_slope <= 0, search.high, search.trial)
        move = -trial_slope / (curvature * direction**2).sum()
        # Newton's steps creep down the steep side of a high power or a pole, where bisection is quicker.
        is_useful = (search.trial + move > low) & (search.trial + move < high) & (jnp.abs(move) < search.last_move / 2)
        trial = jnp.where(is_useful, search.trial + move, jnp.where(low > 0, (low + high) / 2, high / 4))
        is_flat = jnp.abs(trial_slope) <= -tolerance * slope
        step = jnp.where(is_flat, search.trial, low)
        is_done = is_flat | (high - low <= tolerance * low / 64)
        return _Bracket(trial, low, high, step, jnp.abs(trial - search.trial), is_done, search.trials + 1)

    zero = jnp.zeros_like(slope)
    one = jnp.ones_like(slope)
    start = _Bracket(one, zero, one, zero, 2 * one, ~(slope < 0), jnp.int32(0))
    return lax.while_loop(lambda search: ~search.is_done & (search.trials < _MAX_TRIALS), try_step, start).step
