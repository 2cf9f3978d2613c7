"""Newton's method on a batch of swaps, whose shifts have bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.assignment.line_search import line_search
from jaxtraffic.assignment.swaps import Swaps
from jaxtraffic.numerics.arrays import ratio

_NEWTON_STEPS = 2
# A full step is taken if it leaves less than this share of the derivative: only full steps empty a path.
_SLACK = 0.2
# FISTA stops when its move, in the norm of the scaling, has shrunk by the root of the gap, within these bounds.
_FINEST, _COARSEST = 0.003, 0.05
# Or after so many moves over the cube root of the gap, up to the second number. While paths are missing an exact shift
# is wasted; at the end, flow must drift along directions in which the cost is nearly flat, which takes long runs.
_MOVES, _MOST_MOVES = 20, 5000
# The weight of a swap that its gradient holds against a bound, where it will probably stay.
_WEIGHT_IF_HELD = 0.1


class Box(NamedTuple):
    lowest: Float[Array, " swap"]
    highest: Float[Array, " swap"]


class _Newton(NamedTuple):
    shift: Float[Array, " swap"]
    flow: Float[Array, " option"]
    steps: Array
    moves_left: Array


def best_shifts(
    costs: Callable[[Array], tuple[Array, Array]], swaps: Swaps, box: Box, flow: Float[Array, " option"], gap: Array
) -> tuple[Float[Array, " swap"], Float[Array, " option"]]:
    """Shifts that nearly minimise Beckmann's objective, and the flow after them. `costs` gives costs and slopes."""
    reduction = jnp.clip(jnp.sqrt(gap), _FINEST, _COARSEST)

    def newton_step(state: _Newton) -> _Newton:
        shift, flow = state.shift, state.flow
        cost, slope = costs(flow)
        gradient = swaps.collect(cost, len(shift))
        target, moves = _minimise_model(swaps, box, shift, gradient, slope, reduction, state.moves_left)
        direction = swaps.spread(target - shift, len(flow))
        step = line_search(costs, flow, direction, cost, (gradient * (target - shift)).sum(), _SLACK)
        shift = jnp.where(step == 1, target, shift + step * (target - shift))
        return _Newton(shift, flow + step * direction, state.steps + 1, state.moves_left - moves * (step == 1))

    moves = jnp.minimum(_MOVES / jnp.cbrt(jnp.minimum(gap, 1)), _MOST_MOVES).astype(jnp.int32)
    start = _Newton(jnp.zeros_like(box.lowest), flow, jnp.int32(0), moves)
    last = lax.while_loop(lambda state: (state.steps < _NEWTON_STEPS) & (state.moves_left > 0), newton_step, start)
    return last.shift, last.flow


class _Descent(NamedTuple):
    shift: Array
    ahead: Array  # where the momentum carries it
    run: Array  # moves since the momentum was last dropped
    moves: Array
    size: Array  # of the last move
    first_size: Array


def _minimise_model(
    swaps: Swaps, box: Box, origin: Array, gradient: Array, slope: Array, reduction: Array, budget: Array
) -> tuple[Array, Array]:
    """The quadratic model's minimum in the box, by FISTA with restarts (Beck and Teboulle 2009), and its moves."""
    step = _safe_steps(swaps, box, origin, gradient, slope)

    def move(state: _Descent) -> _Descent:
        there = gradient + swaps.collect(slope * swaps.spread(state.ahead - origin, len(slope)), len(origin))
        shift = jnp.clip(state.ahead - step * there, box.lowest, box.highest)
        force = ratio(state.ahead - shift, step)
        run = jnp.where((force * (shift - state.shift)).sum() > 0, 0, state.run + 1)
        size = (force * (state.ahead - shift)).sum()
        ahead = shift + run / (run + 3) * (shift - state.shift)
        return _Descent(shift, ahead, run, state.moves + 1, size, jnp.where(state.moves == 0, size, state.first_size))

    def goes_on(state: _Descent) -> Array:
        return (state.size > reduction**2 * state.first_size) & (state.moves < budget)

    zero = jnp.zeros((), origin.dtype)
    last = lax.while_loop(goes_on, move, _Descent(origin, origin, zero, jnp.int32(0), zero + 1, zero))
    return last.shift, last.moves


def _safe_steps(swaps: Swaps, box: Box, shift: Array, gradient: Array, slope: Array) -> Float[Array, " swap"]:
    """The inverse of a diagonal that bounds the Hessian Cᵀ S C from above.

    (|C|ᵀ S |C| ω) / ω is one for any weights ω > 0. It is tightest when they are the distances that the shifts will go.
    """
    count, width = len(shift), box.highest - box.lowest
    force = jnp.abs(gradient).sum() / jnp.maximum(swaps.used, 1)
    curvature = swaps.collect(slope, count, sign=1)
    is_held = jnp.where(gradient > 0, shift <= box.lowest, shift >= box.highest)
    distance = jnp.where(force < curvature * width, ratio(force, curvature), width)
    weight = distance * jnp.where(is_held, _WEIGHT_IF_HELD, 1)
    bound = swaps.collect(slope * swaps.spread(weight, len(slope), sign=1), count, sign=1)
    # With no curvature, a step that crosses the box under a force far below the mean.
    return ratio(weight, jnp.maximum(bound, force * float(jnp.finfo(shift.dtype).eps) ** 0.5))
