"""Whom to send where, and what it saves."""

from dataclasses import dataclass, field

import jax
from jax import Array
from jaxtyping import Float

from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.simulation import Traffic
from jaxtraffic.numerics.outcome import STATIC, Outcome


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Outcome):
    """The best advice that was found. The true optimum lies between `lower_bound` and `objective`.

    The problem is not convex, so `converged` means that the descent has settled, and not that `gap`, the relative
    difference of those two, is small. The criterion is the relative `improvement` over the last 20 iterations.

    Attributes:
        initial_objective: The objective without advice.
        lower_bound: None for a cost of your own.
        bound: Where it comes from: "lp", "free-flow" or "none".
        total_cost: The same as `objective`.
        total_travel_time: Of all vehicles, in the network and in its buffers, up to the horizon.
        remaining_vehicles: Those that have not left by then.
        advice: The paths' shares among the vehicles that follow it.
        shares: The paths' shares among all vehicles.
        marginal_cost: What one more vehicle on a path, in that step, would add to the objective; NaN for padding.
        traffic: With the advice.
        initial_traffic: Without it.
        curve: If it was asked for, the columns "controlled_share", "objective" and "converged".
        problem: The problem that was solved.
    """

    initial_objective: Float[Array, ""]
    lower_bound: Float[Array, ""] | None
    bound: str = field(metadata=STATIC)
    total_cost: Float[Array, ""]
    total_travel_time: Float[Array, ""]
    remaining_vehicles: Float[Array, ""]
    advice: Float[Array, "step trip path"]
    shares: Float[Array, "step trip path"]
    marginal_cost: Float[Array, "step trip path"]
    traffic: Traffic
    initial_traffic: Traffic
    curve: dict[str, Array] | None
    problem: Problem
