"""Links whose cost has a pole at their capacity (§4.1 of the paper)."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment.market import Market


def is_pressed(market: Market, spare: Float[Array, " link"]) -> Bool[Array, ""]:
    """Whether the share of some capacity that is left `spare` is too small for the solvers to tell from none."""
    return (spare < market.rounding**0.6).any()


def proves_overload(market: Market, cost: Float[Array, " link"], od_cost: Float[Array, " trip"]) -> Bool[Array, ""]:
    """Whether these costs show that no flow fits under the capacities, as in the proof of the paper's Theorem 4.

    A flow that fits, with its cycles taken out, would cost no more than full links do, and no less than Σ g τ.
    """
    if not market.costs.may_saturate:
        return jnp.array(False)
    volume = market.demand.least()
    full = (cost * jnp.minimum(market.costs.law.limit, volume.sum())).sum()
    return (volume * od_cost).sum() > full * (1 + market.rounding**0.5)
