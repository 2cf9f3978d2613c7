"""How an equilibrium on a network changes with its data.

A change of the data alters the links' costs at fixed flows, and the demand at fixed costs. How the traffic responds to
those two is the choice model's part: `_stochastic` here, or `rebalancing`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment import rebalancing
from jaxtraffic.assignment.choice import Choice
from jaxtraffic.assignment.costs import external_cost
from jaxtraffic.assignment.demand import Demand
from jaxtraffic.assignment.loading import differentiable_load, hessian_product, load
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.numbers import Numbers
from jaxtraffic.numerics.derivatives import linear_tolerance, only_if, pushed, restricted
from jaxtraffic.numerics.krylov import solved_or_nan
from jaxtraffic.numerics.laws import integral_change, varied_cost


class Equilibrium(NamedTuple):
    market: Market
    is_routed: Bool[Array, " trip"]
    flow: Float[Array, " link"]
    od_cost: Float[Array, " trip"]  # 0 for a trip that is not routed
    tolerance: Float[Array, ""]
    converged: Bool[Array, ""]
    choices: Any  # the sharpness of a stochastic choice, or a deterministic one's `rebalancing.Freedom`


class Response(NamedTuple):
    flow: Float[Array, " link"]
    od_cost: Float[Array, " trip"]
    od_flow: Float[Array, " trip"]
    destination_flow: Float[Array, "link column"] | None


@jax.jit(static_argnames="by_destination")
def changes(at: Equilibrium, numbers: Numbers, change: Numbers, by_destination: bool) -> dict[str, Any]:
    """Those of a solution's fields."""
    market, is_open = at.market, at.market.costs.law.mask
    flow, time = jnp.maximum(at.flow, market.costs.trickle), varied_cost(numbers.cost, is_open)

    def weighed(flow: Array, parameters: Any) -> Array:
        return time(flow, parameters) + (external_cost(time, flow, parameters) if numbers.principle == "system" else 0)

    def made(cost: Array, demand: tuple[Array, Any]) -> Array:
        return _varied(at, demand).made(cost)

    def fixed(numbers: Numbers) -> Array:
        return jnp.where(is_open, numbers.fixed_cost, 0).astype(flow.dtype)

    demand, d_demand = ((own.demand, own.share_parameters) for own in (numbers, change))
    d_fixed = pushed(fixed, numbers, change)
    d_cost = pushed(partial(weighed, flow), numbers.parameters, change.parameters) + d_fixed
    if numbers.choice is None:
        d_made = pushed(partial(made, at.od_cost), demand, d_demand)
        responded = rebalancing.response(market, at.choices, d_cost, d_made, at.tolerance)
        # Flows by destination are not unique, and have no derivative.
        unknown = jnp.nan * responded[0][:, None] * jnp.ones((1, market.batches.destination.size), flow.dtype)
        response = Response(*responded, unknown if by_destination else None)
    else:
        response = _stochastic(at, (numbers.choice, demand), (change.choice, d_demand), d_cost, by_destination)

    def figures(given: tuple[Array, Numbers]) -> dict[str, Array]:
        flow, numbers = given
        travel_time = time(flow, numbers.parameters)
        return {
            "travel_time": travel_time,
            "cost": travel_time + fixed(numbers),
            "marginal_toll": external_cost(time, flow, numbers.parameters),
            "total_cost": (flow * (travel_time + fixed(numbers))).sum(),
            "total_travel_time": (flow * travel_time).sum(),
        }

    # The objective is Σ ∫ g − Σ (w s − ∫ s), and stationary in the flows.
    d_objective = (at.flow * d_fixed).sum() + integral_change(weighed, flow, numbers.parameters, change.parameters)
    if market.demand.is_elastic:
        d_objective += integral_change(made, at.od_cost, demand, d_demand)
    else:
        d_objective += (at.od_cost * pushed(partial(made, at.od_cost), demand, d_demand)).sum()
    if jax.tree.leaves(change.choice):
        d_weighed = d_cost + market.costs.slope(flow) * response.flow
        d_objective += (made(at.od_cost, demand) * response.od_cost).sum() - (at.flow * d_weighed).sum()
    fields = pushed(figures, (flow, numbers), (response.flow, change)) | response._asdict()
    return market.hardware.whole(only_if(at.converged, fields | {"objective": d_objective}))


def _varied(at: Equilibrium, demand: tuple[Array, Any]) -> Demand:
    return replace(at.market.demand, volume=at.is_routed * demand[0], parameters=demand[1])


def _stochastic(at: Equilibrium, given: Any, change: Any, d_cost: Array, by_destination: bool) -> Response:
    """With H = −∂w̃/∂t and q = √S′: if the data alone move w̃ by r, costs move by q y, where (I + q H q) y = q r."""
    market, cost = at.market, at.market.costs.at(at.flow)

    def loaded(given: tuple[Array, tuple[Choice, Any]]) -> Response:
        cost, (choice, demand) = given
        own = market._replace(choice=choice, demand=_varied(at, demand))
        return Response(*differentiable_load(own, cost, at.choices, by_destination))

    function, values, tangents = restricted(loaded, (cost, given), (d_cost, change))
    _, linear = jax.linearize(function, values)
    hessian = partial(hessian_product, market, *load(market, cost, at.choices, is_rough=False))
    scale = jnp.sqrt(market.costs.slope(at.flow))
    induced = scale * solved_or_nan(hessian, scale, scale * linear(tangents).flow, linear_tolerance(at.tolerance))
    return linear([d_cost + induced, *tangents[1:]])
