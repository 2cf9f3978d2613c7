"""optax's L-BFGS with a backtracking Armijo line search, driven by reverse communication.

The caller evaluates the objective at `trial` and passes the value and the gradient to `update`. It so keeps whatever
else an evaluation yields, such as bounds, and the objective is compiled only once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxtraffic.numerics.line_search import armijo_condition, backtracking_factor

_LBFGS = optax.scale_by_lbfgs(memory_size=10)
# With no curvature to go by, the first step has this length, relative to the point's norm.
_FIRST_STEP = 0.01
# The line search has stalled after this many rejections in a row.
_MAX_BACKTRACKS = 25


class Lbfgs(NamedTuple):
    """The state of L-BFGS.

    Attributes:
        point: The last point that was accepted.
        value: The objective there.
        step: The step from `point` to the next trial.
        predicted_change: The change of the objective that the gradient predicts for that step.
        rejections: The number of trials that have been rejected since `point`.
        memory: optax's history of steps and gradients.
    """

    point: Array
    value: Array
    step: Array
    predicted_change: Array
    rejections: Array
    memory: optax.OptState

    @classmethod
    def init(cls, point: Array) -> "Lbfgs":
        """Return a state whose first trial is `point` itself."""
        unknown = jnp.array(jnp.inf, point.dtype)
        return cls(point, unknown, 0 * point, jnp.zeros((), point.dtype), jnp.int32(0), _empty_memory(point))

    @property
    def trial(self) -> Array:
        """The point at which to evaluate the objective next."""
        return self.point + self.step

    @property
    def is_stalled(self) -> Array:
        """Whether the line search has found no lower value, however short its step."""
        return self.rejections >= _MAX_BACKTRACKS

    def update(self, value: Array, gradient: Array) -> "Lbfgs":
        """Accept or reject `trial`, given the objective's value and gradient there, and choose the next."""

        def accept() -> Lbfgs:
            point = self.trial
            direction, memory = _LBFGS.update(gradient, self.memory, point)
            # optax keeps pairs of negative curvature, which can turn its direction uphill. The method then restarts.
            is_uphill = ~(_dot(direction, gradient) > 0)
            memory = lax.cond(is_uphill, lambda: _empty_memory(point), lambda: memory)
            steepest = _FIRST_STEP * jnp.sqrt(_dot(point, point) / _dot(gradient, gradient)) * gradient
            step = -jnp.where(is_uphill | (optax.tree.get(memory, "count") == 1), steepest, direction)
            return Lbfgs(point, value, step, _dot(step, gradient), jnp.int32(0), memory)

        def reject() -> Lbfgs:
            factor = backtracking_factor(value, self.value, self.predicted_change)
            return self._replace(
                step=factor * self.step, predicted_change=factor * self.predicted_change, rejections=self.rejections + 1
            )

        is_lower = armijo_condition(value, self.value, self.predicted_change) & (value < self.value)
        return lax.cond(is_lower, accept, reject)


def _empty_memory(point: Array) -> optax.OptState:
    memory = _LBFGS.init(point)
    # optax makes its weights in JAX's default dtype, whatever the point's.
    return optax.tree.set(memory, weights_memory=optax.tree.get(memory, "weights_memory").astype(point.dtype))


def _dot(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST)
