"""optax's L-BFGS with an Armijo line search, turned inside out: the caller evaluates, and hands back each result.

The caller so keeps whatever else an evaluation yields, such as bounds, and the objective is compiled only once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

_LBFGS = optax.scale_by_lbfgs(memory_size=10)
_SUFFICIENT_DECREASE = 1e-4
# With no curvature to go by, the first trial moves this far, relative to the point.
_FIRST_MOVE = 0.01
_MAX_BACKTRACKS = 25


def decreases_enough(value: Array, start_value: Array, predicted_change: Array) -> Array:
    """Armijo's condition, given the change that the slope predicts."""
    return value <= start_value + _SUFFICIENT_DECREASE * predicted_change


def backtracking_factor(value: Array, start_value: Array, predicted_change: Array) -> Array:
    """By how much to shorten a rejected step: to the minimum of the parabola through what is known, within reason."""
    factor = -predicted_change / (2 * (value - start_value - predicted_change))
    return jnp.where(factor > 0.1, jnp.minimum(factor, 0.5), 0.1)


class Lbfgs(NamedTuple):
    point: Array
    value: Array
    move: Array  # to the next trial
    predicted_change: Array
    rejections: Array
    memory: optax.OptState

    @classmethod
    def start(cls, point: Array) -> "Lbfgs":
        memory = _empty_memory(point)
        return cls(point, jnp.array(jnp.inf, point.dtype), 0 * point, jnp.zeros((), point.dtype), jnp.int32(0), memory)

    @property
    def trial(self) -> Array:
        """Where to evaluate next."""
        return self.point + self.move

    @property
    def is_stalled(self) -> Array:
        return self.rejections >= _MAX_BACKTRACKS

    def told(self, value: Array, gradient: Array) -> "Lbfgs":
        """Go on from the value and gradient at `trial`."""

        def accept() -> Lbfgs:
            point = self.trial
            direction, memory = _LBFGS.update(gradient, self.memory, point)
            # optax keeps pairs of negative curvature, which can turn its direction uphill. Then start afresh.
            is_uphill = ~(_dot(direction, gradient) > 0)
            memory = lax.cond(is_uphill, lambda: _empty_memory(point), lambda: memory)
            cautious = _FIRST_MOVE * jnp.sqrt(_dot(point, point) / _dot(gradient, gradient)) * gradient
            move = -jnp.where(is_uphill | (optax.tree.get(memory, "count") == 1), cautious, direction)
            return Lbfgs(point, value, move, _dot(move, gradient), jnp.int32(0), memory)

        def reject() -> Lbfgs:
            factor = backtracking_factor(value, self.value, self.predicted_change)
            return self._replace(
                move=factor * self.move, predicted_change=factor * self.predicted_change, rejections=self.rejections + 1
            )

        is_lower = decreases_enough(value, self.value, self.predicted_change) & (value < self.value)
        return lax.cond(is_lower, accept, reject)


def _empty_memory(point: Array) -> optax.OptState:
    memory = _LBFGS.init(point)
    # optax makes its weights in JAX's default dtype, whatever the point's.
    return optax.tree.set(memory, weights_memory=optax.tree.get(memory, "weights_memory").astype(point.dtype))


def _dot(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST)
