"""An optax optimiser, as a pytree that the kernels can take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxtraffic.numerics.traced_function import trace_function

# An objective takes a pytree of data and the point.
Objective = Callable[[Any, Array], Array]


class Optimizer(NamedTuple):
    """The two functions of an optimiser.

    Attributes:
        init: Takes the first point, and returns the state.
        step: Takes the objective's data, the point, the value and the gradient there, and the state. Returns the next
            point and the next state.
    """

    init: Callable[[Array], optax.OptState]
    step: Callable[[Any, Array, Array, Array, optax.OptState], tuple[Array, optax.OptState]]

    @classmethod
    def of(cls, transformation: optax.GradientTransformation, objective: Objective) -> "Optimizer":
        """Return the optimiser for an objective, which a line search may evaluate. Each new one is compiled for."""
        return cls(_Init(transformation), _Step(transformation, objective))

    def traced(self, data: Any, point: Any) -> "Optimizer":
        """Trace a user's optimiser with its present rates. One with the same operations reuses the compiled code."""
        init = trace_function(self.init, "optimiser", (point,), has_derivative=False)
        state = jax.eval_shape(lambda point: init(point), point)
        value = jax.ShapeDtypeStruct((), point.dtype)
        step = trace_function(self.step, "optimiser", (data, point, value, point, state), has_derivative=False)
        return Optimizer(init, step)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Init:
    """`Optimizer.init` for an optax optimiser."""

    transformation: optax.GradientTransformation

    def __call__(self, point: Array) -> optax.OptState:
        # A weakly typed leaf would turn strong in the first step, and the loop would be compiled twice.
        return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), self.transformation.init(point))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Step:
    """`Optimizer.step` for an optax optimiser."""

    transformation: optax.GradientTransformation
    objective: Objective

    def __call__(
        self, data: Any, point: Array, value: Array, gradient: Array, state: optax.OptState
    ) -> tuple[Array, optax.OptState]:
        updates, later = optax.with_extra_args_support(self.transformation).update(
            gradient, state, point, value=value, grad=gradient, value_fn=lambda point: self.objective(data, point)
        )
        return optax.apply_updates(point, updates), optax.tree.cast_like(later, state)
