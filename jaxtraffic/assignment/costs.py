"""Link costs: the paper's s, with the terms that do not depend on the flow."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.numerics.laws import CostFunction, CostLaw, examined

BPR_COLUMNS = ("free_flow_time", "capacity", "b", "power")
# A user's cost is checked up to this many times the total demand, which a link can exceed only if traffic cycles.
_CEILING = 100.0
# As a share of the total demand. Slopes are taken at no less than this flow, since that of √w is infinite at 0.
_TRICKLE = 1e-12


def bpr(flow: Float[Array, " link"], parameters: Mapping[str, Any]) -> Float[Array, " link"]:
    """The Bureau of Public Roads' travel time, free_flow_time (1 + b (flow / capacity)^power).

    A link of no capacity takes for ever, unless its `free_flow_time` or its `b` is 0.
    """
    time, capacity, b, power = (jnp.broadcast_to(parameters[name], flow.shape) for name in BPR_COLUMNS)
    is_closed = ((capacity == 0) & (time * b > 0)) | (time == jnp.inf)
    load = flow / jnp.where((capacity == 0) | (capacity == jnp.inf), 1, capacity) * (capacity < jnp.inf)
    congestion = jnp.where(load > 0, jnp.where(load > 0, load, 1) ** power, power == 0)
    return jnp.where(is_closed, jnp.inf, jnp.where(is_closed, 0, time) * (1 + b * congestion))


def external_cost(function: CostFunction, flow: Float[Array, " link"], parameters: Any) -> Float[Array, " link"]:
    """w s′(w): the delay that one more traveller brings upon the others."""
    some = jnp.where(flow > 0, flow, 1)
    _, external = jax.jvp(lambda flow: function(flow, parameters) + jnp.zeros_like(flow), (some,), (some,))
    return jnp.where(flow > 0, external, 0).astype(flow.dtype)


@dataclass(frozen=True)
class _Marginal:
    """s + weight · w s′. The weight is a parameter, so that one compilation serves both principles."""

    function: CostFunction

    def __call__(self, flow: Array, parameters: tuple[Array, Any]) -> Array:
        weight, own = parameters
        return self.function(flow, own) + weight * external_cost(self.function, flow, own)


class LinkCosts(NamedTuple):
    """The costs that travellers weigh. They are 0 on closed links, which no route takes."""

    law: CostLaw  # its limit is ∞ where the link does not saturate
    fixed: Float[Array, " link"]
    trickle: Float[Array, ""]
    typical: Float[Array, ""]  # of a link at free flow

    @property
    def may_saturate(self) -> bool:
        return self.law.function is not bpr

    def at(self, flow: Float[Array, " link"]) -> Float[Array, " link"]:
        return self.law(flow) + self.fixed

    def slope(self, flow: Float[Array, " link"]) -> Float[Array, " link"]:
        return jnp.maximum(self.law.with_slope(jnp.maximum(flow, self.trickle))[1], 0)

    def integral(self, flow: Float[Array, " link"]) -> Float[Array, " link"]:
        if self.law.function is not bpr:
            return self.law.integral(flow, 0.0) + self.fixed * flow
        parameters = self.law.parameters
        mean = replace(self.law, parameters={**parameters, "b": parameters["b"] / (1 + parameters["power"])})
        return flow * (mean(flow) + self.fixed)


class CostFaults(NamedTuple):
    """Where a cost cannot be used."""

    is_switched: Bool[Array, " link"]  # opened or closed since the graph was made
    is_negative: Bool[Array, " link"]  # or NaN, at free flow
    falls: Bool[Array, " link"]


@partial(jax.jit, static_argnames="function")
def free_flow_costs(
    function: CostFunction, parameters: Any, fixed: Array, total_demand: Array
) -> Float[Array, " link"]:
    """The costs of a mere trickle. A link on which even that is ∞ is closed."""
    trickle = jnp.full_like(fixed, _TRICKLE * total_demand)
    return CostLaw(function, parameters, jnp.ones(fixed.shape, bool), trickle)(trickle) + fixed


def link_costs(
    function: CostFunction,
    parameters: Any,
    fixed: Float[Array, " link"],
    is_open: Bool[Array, " link"],
    total_demand: Float[Array, ""],
    marginal: Float[Array, ""] | None,
) -> tuple[LinkCosts, CostFaults]:
    """`marginal` is the weight of the external cost: 1 for the system optimum."""
    is_switched = (free_flow_costs(function, parameters, fixed, total_demand) == jnp.inf) == is_open
    if function is bpr:
        columns = {name: jnp.broadcast_to(parameters[name], fixed.shape).astype(fixed.dtype) for name in BPR_COLUMNS}
        falls = ~jnp.all(jnp.stack(list(columns.values())) >= 0, axis=0) | jnp.isinf(columns["b"] + columns["power"])
        if marginal is not None:
            columns["b"] = columns["b"] * (1 + marginal * columns["power"])
        law = CostLaw(bpr, columns, is_open, jnp.full_like(fixed, jnp.inf))
    else:
        if marginal is not None:
            function, parameters = _Marginal(function), (marginal, parameters)
        law, falls = examined(function, parameters, is_open, _CEILING * total_demand)
        law = replace(law, limit=jnp.where(law.limit < _CEILING * total_demand, law.limit, jnp.inf))

    fixed = jnp.where(is_open, fixed, 0)
    free_flow = law.free_flow() + fixed
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(free_flow > 0, free_flow, jnp.nan)), nan=1)
    faults = CostFaults(is_switched, ~((free_flow >= 0) & (free_flow < jnp.inf)), falls & is_open)
    return LinkCosts(law, fixed, _TRICKLE * total_demand, typical), faults
