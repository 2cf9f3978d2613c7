"""The derivative rule: how an equilibrium on a network changes with its data.

A change of the data alters the links' costs at fixed flows, and the demand at fixed costs. How the flows respond to
those two depends on the choice model: see `deterministic/sensitivity.py` and `stochastic/sensitivity.py`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment.costs import external_cost
from jaxtraffic.assignment.demand import Demand
from jaxtraffic.assignment.deterministic import sensitivity as deterministic
from jaxtraffic.assignment.discretisation import DiscreteProblem, coefficients_of
from jaxtraffic.assignment.layout import Masks
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.assignment.result import Result
from jaxtraffic.assignment.solution import Solution, cost_fields
from jaxtraffic.assignment.stochastic import sensitivity as stochastic
from jaxtraffic.core.fields import layout_of, require_every_array_read, without_layout
from jaxtraffic.core.implicit import TangentRule
from jaxtraffic.errors import InputError, warn
from jaxtraffic.numerics.cost_law import CostLaw
from jaxtraffic.numerics.pytrees import is_traced
from jaxtraffic.numerics.quadrature import integral_tangent
from jaxtraffic.numerics.tangents import directional_derivative, nan_unless, sparse_jvp


class Equilibrium(NamedTuple):
    """The point about which the rule is linearised.

    Attributes:
        discrete: The problem that was solved.
        flow: The links' flows.
        od_cost: The trips' costs, with 0 for a trip that is not routed.
        tolerance: The tolerance of the solve.
        converged: Whether it was met.
        choice_state: The `ActiveSet` of a deterministic choice, or the largest β that a stochastic one has reached.
    """

    discrete: DiscreteProblem
    flow: Float[Array, " link"]
    od_cost: Float[Array, " trip"]
    tolerance: Float[Array, ""]
    converged: Bool[Array, ""]
    choice_state: Any


def linearise(solution: Solution, discrete: DiscreteProblem, result: Result) -> TangentRule:
    """Return the rule that takes a tangent of the problem to those of the solution's fields."""
    if result.state is None:
        raise InputError("Frank–Wolfe keeps no paths, and a derivative needs them. Use the method 'newton'.")
    if discrete.choice is None:
        choice_state = deterministic.find_active_set(discrete, *result.state)
        if not is_traced(choice_state) and choice_state.is_degenerate:
            warn(
                "the equilibrium is on a kink: a path over an empty link is as cheap as those in use. The derivative "
                "holds for changes that leave it empty. A logit choice has no kinks."
            )
    else:
        shares_elimination, choice_state = result.state
        discrete = replace(discrete, shares_elimination=shares_elimination)
    point = Equilibrium(discrete, result.flow, result.od_cost, solution.tolerance, solution.converged, choice_state)
    problem = without_layout(solution.problem)
    layout = layout_of(solution.problem)
    by_destination = solution.destination_flow is not None

    def rule(tangent: Problem) -> dict[str, Any]:
        tangents = solution_tangents(point, problem, layout.masks, without_layout(tangent), by_destination)
        if by_destination:
            tangents["destination_flow"] = tangents["destination_flow"][:, : len(layout.destination_zone)]
        return tangents

    return rule


@jax.jit(static_argnames="by_destination")
def solution_tangents(
    point: Equilibrium, problem: Problem, masks: Masks, tangent: Problem, by_destination: bool
) -> dict[str, Any]:
    """Return the tangents of the solution's fields for a given tangent of the problem, or NaN unless it converged."""
    discrete = point.discrete
    flow = jnp.maximum(point.flow, discrete.costs.min_flow)
    read_coefficients = partial(coefficients_of, masks=masks)
    require_every_array_read(read_coefficients, problem)
    # If `Coefficients` gains an attribute, this unpacking raises: add that attribute's terms to the rule below.
    travel_time, fixed_cost, demand, choice = read_coefficients(problem)
    d_travel_time, d_fixed_cost, d_demand, d_choice = sparse_jvp(read_coefficients, problem, tangent)

    def variable_cost(flow: Array, travel_time: CostLaw) -> Array:
        law = travel_time.with_finite_derivatives()
        return law(flow) + (external_cost(law, flow) if problem.principle == "system" else 0)

    def trips_made(od_cost: Array, demand: Demand) -> Array:
        return demand.at(od_cost)

    def costs(primals: tuple[CostLaw, Array, Array]) -> dict[str, Array]:
        travel_time, fixed_cost, flow = primals
        return cost_fields(travel_time.with_finite_derivatives(), fixed_cost, flow)

    d_fixed = directional_derivative(lambda fixed: jnp.where(masks.is_open, fixed, 0), fixed_cost, d_fixed_cost)
    d_cost = directional_derivative(lambda law: variable_cost(flow, law), travel_time, d_travel_time) + d_fixed
    d_made = directional_derivative(lambda demand: demand.at(point.od_cost), demand, d_demand)
    if choice is None:
        response = deterministic.flow_tangents(
            discrete, point.choice_state, d_cost, d_made, point.tolerance, by_destination
        )
    else:
        response = stochastic.flow_tangents(
            discrete,
            point.flow,
            point.choice_state,
            (choice, demand),
            (d_choice, d_demand),
            d_cost,
            point.tolerance,
            by_destination,
        )

    # The objective is Σ ∫ g − Σ (w s − ∫ s). It is stationary in the flows, so their tangent does not enter.
    d_objective = (point.flow * d_fixed).sum() + integral_tangent(variable_cost, flow, travel_time, d_travel_time)
    if demand.is_elastic:
        d_objective += integral_tangent(trips_made, point.od_cost, demand, d_demand)
    else:
        d_objective += (point.od_cost * d_made).sum()
    if jax.tree.leaves(d_choice):  # The choice alters τ by what the links' costs leave unexplained.
        d_total_cost = d_cost + discrete.costs.slope(flow) * response.flow
        d_objective += (demand.at(point.od_cost) * response.od_cost).sum() - (point.flow * d_total_cost).sum()

    d_costs = directional_derivative(
        costs, (travel_time, fixed_cost, flow), (d_travel_time, d_fixed_cost, response.flow)
    )
    tangents = d_costs | response._asdict() | {"objective": d_objective}
    return discrete.hardware.replicate(nan_unless(point.converged, tangents))
