"""A problem as the kernels take it: the supply of roads and the demand for them, as arrays alone."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment.arrangement import Batches, Junctions, Routes, block_of
from jaxtraffic.assignment.choice import Choice, is_uniform_logit
from jaxtraffic.assignment.costs import CostFaults, LinkCosts, link_costs
from jaxtraffic.assignment.demand import Demand, DemandFaults, ShareFunction
from jaxtraffic.network.graph import Graph
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.laws import CostFunction

if TYPE_CHECKING:
    from jaxtraffic.assignment.problem import Problem


class Market(NamedTuple):
    hardware: Hardware
    graph: Graph
    batches: Batches
    routes: Routes
    junctions: tuple[Junctions, ...]  # empty unless the choice needs them
    costs: LinkCosts
    demand: Demand
    choice: Choice | None
    is_valid: Bool[Array, ""]

    @property
    def dtype(self) -> Any:
        return self.demand.volume.dtype

    @property
    def block(self) -> int:
        return block_of(len(self.routes.trip), self.hardware.is_wide)

    @property
    def rounding(self) -> float:
        return float(jnp.finfo(self.dtype).eps)


class Survey(NamedTuple):
    costs: LinkCosts
    demand: Demand
    cost_faults: CostFaults
    demand_faults: DemandFaults
    is_valid: Bool[Array, ""]


def survey(problem: "Problem", marginal: float | None) -> Survey:
    """Examine the problem's numbers. `marginal` is the weight of the external cost, if it has any."""
    layout = problem._layout
    return _survey(
        problem.cost,
        problem.travel_share,
        _Numbers(problem.demand, problem.parameters, problem.fixed_cost, problem.share_parameters, marginal),
        layout.is_open,
        layout.is_routed,
        layout.is_unreachable & (not layout.drops_unreachable),
        problem.choice is None,
    )


def market_of(problem: "Problem", found: Survey, hardware: Hardware) -> Market:
    own, choice = problem._layout.arranged(hardware), problem.choice
    junctions = () if choice is None or is_uniform_logit(choice) else own.junctions
    return Market(
        hardware, own.graph, own.batches, own.routes, junctions, found.costs, found.demand, choice, found.is_valid
    )


class _Numbers(NamedTuple):
    demand: Float[Array, " trip"]
    parameters: Any
    fixed_cost: Float[Array, " link"]
    share_parameters: Any
    marginal: Any


@partial(jax.jit, static_argnames=("cost", "share"))
def _survey(
    cost: CostFunction,
    share: ShareFunction | None,
    numbers: _Numbers,
    is_open: Array,
    is_routed: Array,
    must_be_empty: Array,
    inverts_demand: Array,
) -> Survey:
    volume = jnp.where(is_routed, numbers.demand, 0)
    total = jnp.where(volume.sum() > 0, volume.sum(), 1)
    fixed = numbers.fixed_cost.astype(volume.dtype)
    costs, cost_faults = link_costs(cost, numbers.parameters, fixed, is_open, total, numbers.marginal)
    demand = Demand(volume, share, numbers.share_parameters, costs.typical)
    demand_faults = demand.faults()
    demand_faults = demand_faults._replace(levels_off=demand_faults.levels_off & inverts_demand)
    faults = jnp.concatenate([*cost_faults, *demand_faults, must_be_empty & (numbers.demand != 0)])
    return Survey(costs, demand, cost_faults, demand_faults, ~faults.any())
