"""Newton's method on the equilibrium condition i = j(g(i)), from a point near the equilibrium.

A gap sees no error in the fields that is below the square root of rounding, so the other methods cannot remove it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.numerics.conjugate_gradients import solve_newton_system
from jaxtraffic.numerics.pytrees import tree_where
from jaxtraffic.wardrop.discretisation import DiscreteProblem
from jaxtraffic.wardrop.duality import Bounds, Result, certify, dual_objective, surplus_share
from jaxtraffic.wardrop.linearisation import linearise_at, with_fixed_intensity

_MAX_STEPS = 40
# Each step's linear system is solved to this relative tolerance, in at most `_MAX_PRODUCTS` products.
_LINEAR_TOLERANCE = 1e-3
_MAX_PRODUCTS = 500
# The method has converged when the root mean square of j − i is this share of the typical intensity.
_TOLERANCE = 1e-13
# A rise of J by less than this many rounding errors of the total cost is noise.
_NOISE_ROUNDINGS = 64
# A node whose queue has just cleared has this share of its capacity to spare.
_CLEARED_ROOM = 1e-10
# A gap below this is all rounding, so it does not matter if Newton's result has a larger one than it was given.
_ROUNDING_GAP = 1e-13


class _State(NamedTuple):
    """The last accepted intensity with its J and its error, the next step, and the intensity of the least error."""

    intensity: Array
    value: Array
    error: Array
    direction: Array
    step_size: Array
    best_error: Array
    best_intensity: Array
    steps: Array


def refine(discrete: DiscreteProblem, result: Result) -> Result:
    """Return the result after Newton's method, or the one that was given if that has the smaller gap."""
    # The certificate is a kernel of its own, which the other methods have compiled already.
    refined, _ = certify(discrete, *_refined_intensity(discrete, result))
    return _better(refined, result)


@jax.jit
def _refined_intensity(discrete: DiscreteProblem, result: Result) -> tuple[Result, Array, Array, Array]:
    """Return the arguments of `certify`: no bounds, no further iterations, Newton's intensity, and no flux."""
    start = result.bounds.dual.intensity
    factor = 1 if discrete.can_queue is None else 1 + surplus_share(discrete, start, discrete.tolerance)
    intensity = _solve(replace(discrete, net_demand=factor * discrete.net_demand), start)
    unbounded = Bounds.unbounded(discrete)
    return result._replace(bounds=unbounded), jnp.int32(0), intensity, unbounded.primal.flux


@jax.jit
def _better(refined: Result, result: Result) -> Result:
    return tree_where(refined.record.value <= jnp.maximum(result.record.value, _ROUNDING_GAP), refined, result)


def _solve(discrete: DiscreteProblem, intensity: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
    law = discrete.law

    def step(old: _State) -> _State:
        spare_capacity = law.ceiling(1) - old.intensity
        # The slope of the law jumps at a queue's capacity, so a queue that clears stops just below that.
        lowest = jnp.where(law.is_full(old.intensity), (1 - _CLEARED_ROOM) * discrete.cost.limit, 0)
        trial = old.intensity + jnp.clip(old.step_size * old.direction, lowest - old.intensity, spare_capacity / 2)
        loading, _, hessian, scale, _ = linearise_at(discrete, trial)
        residual = loading.intensity - law.intensity(trial)
        if discrete.can_queue is not None:
            hessian = with_fixed_intensity(hessian, scale, law.is_full(trial))
        total_cost = (discrete.net_demand * loading.distance).sum() + discrete.least_entry_total
        value = dual_objective(discrete, trial, total_cost)
        error = jnp.sqrt(jnp.mean(residual**2)) / discrete.intensity_scale
        noise = _NOISE_ROUNDINGS * machine_epsilon(value) * total_cost
        is_accepted = (value <= old.value + noise) | (error < old.error)

        products = jnp.where(is_accepted & (error > _TOLERANCE), _MAX_PRODUCTS, 0)
        solution = solve_newton_system(
            hessian, scale, scale * residual, _LINEAR_TOLERANCE, products, discrete.hardware.agree
        )
        # The two forms of the direction agree only for an exact y. The first is noise where s is tiny.
        is_stiff = scale**2 * discrete.intensity_scale > _LINEAR_TOLERANCE * discrete.metric_scale
        direction = jnp.where(is_stiff, safe_divide(solution.value, scale), residual - solution.auxiliary)
        best = tree_where(error < old.best_error, (error, trial), (old.best_error, old.best_intensity))
        new = _State(trial, value, error, direction, jnp.minimum(2 * old.step_size, 1), *best, old.steps + 1)
        return tree_where(is_accepted, new, old._replace(step_size=old.step_size / 4, steps=old.steps + 1))

    def continues(state: _State) -> Array:
        return (state.error > _TOLERANCE) & (state.steps < _MAX_STEPS)

    unknown = jnp.full_like(discrete.spacing, jnp.inf)
    start = _State(intensity, unknown, unknown, 0 * intensity, jnp.ones_like(unknown), unknown, intensity, jnp.int32(0))
    return lax.while_loop(continues, step, start).best_intensity
