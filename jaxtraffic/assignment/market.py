"""A problem as the kernels take it: the supply of roads and the demand for them, as arrays alone."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment.arrangement import Batches, Junctions, Routes, block_of
from jaxtraffic.assignment.choice import Choice, is_uniform_logit
from jaxtraffic.assignment.costs import CostFaults, LinkCosts, link_costs
from jaxtraffic.assignment.demand import Demand, DemandFaults
from jaxtraffic.assignment.numbers import Numbers
from jaxtraffic.network.graph import Graph
from jaxtraffic.numerics.arrays import part_of
from jaxtraffic.numerics.hardware import Hardware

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
        part_of(problem, Numbers, choice=None, principle="user"),  # these two would only key the compilation
        marginal,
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


@jax.jit
def _survey(
    numbers: Numbers,
    marginal: Float[Array, ""] | None,
    is_open: Array,
    is_routed: Array,
    must_be_empty: Array,
    inverts_demand: Array,
) -> Survey:
    volume = jnp.where(is_routed, numbers.demand, 0)
    total = jnp.where(volume.sum() > 0, volume.sum(), 1)
    fixed = numbers.fixed_cost.astype(volume.dtype)
    costs, cost_faults = link_costs(numbers.cost, numbers.parameters, fixed, is_open, total, marginal)
    demand = Demand(volume, numbers.travel_share, numbers.share_parameters, costs.typical)
    demand_faults = demand.faults()
    demand_faults = demand_faults._replace(levels_off=demand_faults.levels_off & inverts_demand)
    faults = jnp.concatenate([*cost_faults, *demand_faults, must_be_empty & (numbers.demand != 0)])
    return Survey(costs, demand, cost_faults, demand_faults, ~faults.any())
