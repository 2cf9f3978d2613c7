"""An equilibrium on a network, and how good it is."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from jaxtraffic.assignment.problem import Problem
from jaxtraffic.numerics.outcome import Outcome


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Outcome):
    """Arrays over links are in the network's order, and those over trips in that of `problem.demand`.

    `objective` is the optimum of the paper's (P): Beckmann's value, or Σ g τ − Σ (w s − ∫ s) for a stochastic choice.
    `gap` is 1 − Σ g τ / Σ w s, or ‖w̃ − w‖ / ‖w‖ for a stochastic choice. For the system optimum, s is the marginal
    cost in both, so the objective of a deterministic one is its total cost.

    Attributes:
        flow: The volume w on each link.
        travel_time: Each link's, at its flow; ∞ if it is closed.
        cost: The travel time and the fixed cost.
        marginal_toll: w s′(w), the cost that a traveller brings upon the others. Charged at the system optimum, it
            makes that the users' equilibrium.
        od_cost: Each trip's least cost τ, or its expected least perceived cost; for the system optimum, with the
            marginal tolls. It is 0 within a zone, and ∞ for a trip that was dropped.
        od_flow: The trips that are on the network: the demand, less those dropped or, if it is elastic, not made.
        total_cost: Σ flow × cost.
        total_travel_time: Σ flow × travel time.
        deterministic_gap: With deterministic nodes among stochastic ones, what the choices there cost more than the
            best, as a share of the total cost. Otherwise None.
        destination_flow: The volume on each link that is bound for each of `destinations`, if it was asked for.
        user_equilibrium: For the system optimum, the solution in which each traveller chooses alone. Otherwise None.
        problem: The problem that was solved.
    """

    flow: Float[Array, " link"]
    travel_time: Float[Array, " link"]
    cost: Float[Array, " link"]
    marginal_toll: Float[Array, " link"]
    od_cost: Float[Array, " trip"]
    od_flow: Float[Array, " trip"]
    total_cost: Float[Array, ""]
    total_travel_time: Float[Array, ""]
    deterministic_gap: Float[Array, ""] | None
    destination_flow: Float[Array, "link destination"] | None
    user_equilibrium: "Solution | None"
    problem: Problem

    @property
    def destinations(self) -> NDArray:
        """The ids of the zones at which routed trips end."""
        return self.problem.network.zone_id[self.problem._layout.destination_zone]

    @property
    def price_of_anarchy(self) -> Float[Array, ""] | None:
        """For the system optimum, the users' total cost over its own: NaN unless both converged. Otherwise None."""
        if self.user_equilibrium is None:
            return None
        is_known = jnp.logical_and(self.converged, self.user_equilibrium.converged)
        return jnp.where(is_known, self.user_equilibrium.total_cost / self.total_cost, jnp.nan)
