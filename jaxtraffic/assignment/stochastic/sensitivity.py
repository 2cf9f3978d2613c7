"""How a Markovian equilibrium responds to small changes.

Let H = −∂w̃/∂t and q = √S′. If a change of the data alone moves the loading w̃ by r, then congestion moves the links'
costs by a further q y, where (I + q H q) y = q r.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.assignment.choice import Choice
from jaxtraffic.assignment.demand import Demand
from jaxtraffic.assignment.discretisation import DiscreteProblem
from jaxtraffic.assignment.methods.interface import FlowTangents
from jaxtraffic.assignment.stochastic.loading import differentiable_load, hessian_product, load
from jaxtraffic.numerics.conjugate_gradients import solve_sensitivity_system
from jaxtraffic.numerics.tangents import directional_derivative, linear_tolerance, restrict_to_varying


def flow_tangents(
    discrete: DiscreteProblem,
    flow: Float[Array, " link"],
    max_beta: Any,
    behaviour: tuple[Choice, Demand],
    d_behaviour: Any,
    d_cost: Float[Array, " class_arc"],
    tolerance: Array,
    by_destination: bool,
) -> FlowTangents:
    """Return the response to tangents of the choice and the demand, and to one of the arcs' costs at fixed flows."""
    cost = discrete.costs.at(flow)

    def loading(primals: tuple[Array, tuple[Choice, Demand]]) -> FlowTangents:
        cost, (choice, demand) = primals
        varied = replace(discrete, choice=choice, demand=demand)
        return FlowTangents(*differentiable_load(varied, cost, max_beta, by_destination))

    function, values, tangents = restrict_to_varying(
        loading, (discrete.class_arc_costs(cost), behaviour), (d_cost, d_behaviour)
    )
    _, jvp = jax.linearize(function, values)
    hessian = partial(hessian_product, discrete, *load(discrete, cost, max_beta, in_float32=False))
    scale = jnp.sqrt(discrete.costs.slope(flow))
    right = scale * discrete.link_sums(jvp(tangents).arc_flow)
    induced = scale * solve_sensitivity_system(
        hessian, scale, right, linear_tolerance(tolerance), discrete.hardware.agree
    )
    return jvp([d_cost + discrete.on_class_arcs(induced), *tangents[1:]])


def od_cost_tangent(
    discrete: DiscreteProblem, cost: Float[Array, " class_arc"], max_beta: Any, choice: Choice, d_choice: Any
) -> Float[Array, " trip"]:
    """Return the tangent of τ for one of the choice, at fixed costs. JAX can differentiate it once more."""

    def od_cost(choice: Choice) -> Array:
        return differentiable_load(replace(discrete, choice=choice), cost, max_beta, by_destination=False, order=2)[1]

    return directional_derivative(od_cost, choice, d_choice)
