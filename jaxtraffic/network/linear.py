"""Solve (I − M) x = b and its transpose, for a matrix M on the arcs that differs from column to column."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.network.elimination import Fill, Plan, Sweep
from jaxtraffic.numerics.indexing import TRUSTED, fold, summed_at, take


class Factors(NamedTuple):
    """(I − M)⁻¹ as two sweeps, with these weights, and a scaling between them."""

    lower: Float[Array, "step chunk column"]
    upper: Float[Array, "step chunk column"]
    returns: Float[Array, "node #column"]  # the weight of all cycles through the node and earlier ones

    def solve(self, plan: Plan, right: Float[Array, "node column"]) -> Float[Array, "node column"]:
        halfway = _sweep(right, plan.lower.target, plan.lower.source, self.lower) / (1 - self.returns)
        return _sweep(halfway, plan.upper.target, plan.upper.source, self.upper)

    def solve_transposed(self, plan: Plan, right: Float[Array, "node column"]) -> Float[Array, "node column"]:
        halfway = _sweep(right, plan.upper.source, plan.upper.target, self.upper, reverse=True) / (1 - self.returns)
        return _sweep(halfway, plan.lower.source, plan.lower.target, self.lower, reverse=True)


def eliminated(
    plan: Plan, entries: Float[Array, "arc *column"], rescaling: Float[Array, "step chunk"] | None = None
) -> Float[Array, "slot *column"]:
    """For each slot, the weight of all walks between its two nodes by way of earlier ones.

    If each slot is held in a unit of its own, `rescaling` converts each product of the fill to that of its target.
    """

    def add_walks(weight: Array, step: tuple[Fill, Array | None]) -> Array:
        fill, factor = step
        through = take(weight, fill.inward) * take(weight, fill.outward) / (1 - take(weight, fill.pivot))
        return weight.at[fill.target].add(through if factor is None else factor * through, **TRUSTED)

    return fold(add_walks, summed_at(plan.arc_slot, entries, (plan.slots, *entries.shape[1:])), (plan.fill, rescaling))


def sweep_weights(sweep: Sweep, weight: Float[Array, "slot *column"]) -> Float[Array, "step chunk *column"]:
    return take(weight, sweep.slot) / (1 - take(weight, sweep.pivot))


def factorised(plan: Plan, entries: Float[Array, "arc column"]) -> Factors:
    weight = eliminated(plan, entries)
    return Factors(sweep_weights(plan.lower, weight), sweep_weights(plan.upper, weight), weight[: plan.nodes])


def _sweep(values: Array, target: Array, source: Array, weights: Array, reverse: bool = False) -> Array:
    def add(values: Array, step: tuple[Array, Array, Array]) -> Array:
        target, source, weight = step
        return values.at[target].add(weight * take(values, source), **TRUSTED)

    return fold(add, values, (target, source, weights), reverse)


def row_sums(values: Float[Array, "row column"]) -> Float[Array, " row"]:
    """As a product, since XLA does not vectorise a sum along the last axis on a CPU."""
    return jnp.matmul(values, jnp.ones(values.shape[-1], values.dtype), precision="highest")
