"""The discrete problem that the kernels solve, and how it is made from a `Problem`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.assignment.batching import Batches, NodeGroup, OdPairs, block_size
from jaxtraffic.assignment.choice import Choice, is_uniform_logit
from jaxtraffic.assignment.class_arcs import ArcViolations, ClassArcs, arc_violations, class_arcs_of, trip_pce
from jaxtraffic.assignment.costs import CostViolations, LinkCosts, link_costs
from jaxtraffic.assignment.demand import Demand, ShareViolations
from jaxtraffic.assignment.layout import Masks
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.assignment.start import Start
from jaxtraffic.core.fields import any_violation, layout_of, out_of_range, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.network.graph import Graph
from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.cost_law import CostLaw
from jaxtraffic.numerics.indexing import take
from jaxtraffic.numerics.pytrees import STATIC
from jaxtraffic.numerics.xla import as_runtime_values


class Options(NamedTuple):
    """The arguments of `solve` that only this model has, and the weight of the external cost in this solve.

    `users_start` is the start of the users' equilibrium that is solved beside a system optimum.
    `has_default_tolerance` says that the user gave none.
    """

    by_destination: bool
    pool_scale: float
    external_weight: float | None
    start: Start | None = None
    users_start: Start | None = None
    has_default_tolerance: bool = False


class Coefficients(NamedTuple):
    """The numbers of a problem that the equilibrium depends on.

    Attributes:
        travel_time: The links' s(w), which is 0 on closed links.
        fixed_cost: What each link costs beyond that.
        demand: The trips' g(τ), in passenger cars.
        choice: The choice model, or None for a deterministic choice.
        arcs: What follows from the classes and the turns, or None if there are neither.
    """

    travel_time: CostLaw
    fixed_cost: Float[Array, " link"]
    demand: Demand
    choice: Choice | None
    arcs: ClassArcs | None


def coefficients_of(problem: Problem, masks: Masks) -> Coefficients:
    """Return the coefficients that a problem's fields define.

    The solvers, the solution and the derivative rule all read the fields through this function alone. So a field that
    is used here has its derivative with no further work.
    """
    no_limit = jnp.full_like(problem.fixed_cost, jnp.inf)
    arcs = None if masks.arcs is None else class_arcs_of(problem, masks)
    volume = problem.demand * trip_pce(arcs, masks)
    return Coefficients(
        travel_time=CostLaw.of(problem.cost, problem.parameters, jnp.asarray(masks.is_open), no_limit),
        fixed_cost=problem.fixed_cost,
        demand=Demand(jnp.where(masks.is_routed, volume, 0), problem.travel_share, problem.share_parameters),
        choice=problem.choice,
        arcs=arcs,
    )


class Violations(NamedTuple):
    """Where a problem's numbers are invalid.

    Attributes:
        fields: The entries of each array field that are out of its declared range.
        costs: The links whose cost cannot be used.
        shares: The trips whose travel share cannot be used.
        unreachable: The trips that have a volume and no path.
        arcs: What is invalid in the classes and the turns, or None if there are neither.
    """

    fields: dict[str, Bool[Array, "..."]]
    costs: CostViolations
    shares: ShareViolations
    unreachable: Bool[Array, " trip"]
    arcs: ArcViolations | None


class SupplyAndDemand(NamedTuple):
    """The costs, the demand and the choice as the solvers take them, with what is invalid in them."""

    costs: LinkCosts
    demand: Demand
    choice: Choice | None
    arcs: ClassArcs | None
    violations: Violations
    is_valid: Bool[Array, ""]


def supply_and_demand(problem: Problem, external_weight: float | None = None) -> SupplyAndDemand:
    """Find the links' capacities and typical cost, and check all numbers. This needs no graph, and may be traced."""
    fields, masks = as_runtime_values((without_layout(problem), layout_of(problem).masks), problem)
    return _supply_and_demand(fields, masks, external_weight)


@jax.jit
def _supply_and_demand(problem: Problem, masks: Masks, external_weight: Array | None) -> SupplyAndDemand:
    travel_time, fixed_cost, demand, choice, arcs = coefficients_of(problem, masks)
    total = jnp.where(demand.volume.sum() > 0, demand.volume.sum(), 1)
    costs, cost_violations = link_costs(travel_time, fixed_cost, total, external_weight)
    demand = replace(demand, typical_cost=costs.typical)
    shares = demand.violations()
    violations = Violations(
        fields=out_of_range(problem, {"trip": masks.is_routed, "link": masks.is_open}),
        costs=cost_violations,
        # Only the deterministic solvers invert the demand function.
        shares=shares._replace(levels_off=shares.levels_off & (choice is None)),
        unreachable=masks.must_be_empty & (problem.demand != 0),
        arcs=None if arcs is None else arc_violations(problem, masks, arcs, costs),
    )
    return SupplyAndDemand(costs, demand, choice, arcs, violations, ~any_violation(violations))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DiscreteProblem:
    """All that stays fixed during a solve, as the kernels take it.

    Attributes:
        hardware: The devices, and the variant of the kernels.
        graph: The graph, with the plan of its elimination.
        batches: The trips by batch of destinations.
        pairs: The trips by the length of their paths.
        node_groups: The nodes by their number of links. A deterministic choice has none.
        longest_path: The most arcs on any trip's shortest path at free flow.
        costs: The costs by which travellers choose.
        demand: The trips' demand functions.
        choice: The choice model, or None for a deterministic choice.
        arcs: What follows from the classes and the turns, or None if there are neither.
        is_valid: Whether the problem's numbers are in their ranges.
        shares_elimination: Whether one elimination serves all destinations, as it can for logit with a single β.
    """

    hardware: Hardware
    graph: Graph
    batches: Batches
    pairs: OdPairs
    node_groups: tuple[NodeGroup, ...]
    longest_path: int
    costs: LinkCosts
    demand: Demand
    choice: Choice | None
    arcs: ClassArcs | None
    is_valid: Bool[Array, ""]
    shares_elimination: bool = field(metadata=STATIC)

    @property
    def dtype(self) -> Any:
        """The dtype in which the solver works."""
        return self.demand.volume.dtype

    @property
    def epsilon(self) -> float:
        """The relative rounding error of that dtype."""
        return machine_epsilon(self.demand.volume)

    @property
    def block_size(self) -> int:
        """The number of pairs whose paths are followed together."""
        return block_size(len(self.pairs.trip), self.hardware.is_wide)

    @property
    def classes(self) -> int:
        """The number of classes of vehicles, which is 1 if the problem names none."""
        return 1 if self.arcs is None else len(self.arcs.pce)

    @property
    def class_arcs(self) -> int:
        """The number of class arcs. With neither classes nor turns, they are the links."""
        return self.classes * self.graph.link_arcs

    @property
    def destination_columns(self) -> int:
        """The number of columns in the batches of one class."""
        return self.batches.destination.size // self.classes

    def class_of(self, pairs: OdPairs) -> Int[Array, " pair"]:
        """Return the index of each pair's class."""
        return take(self.batches.vehicle_class, pairs.batch)

    def destination_of(self, pairs: OdPairs) -> Int[Array, " pair"]:
        """Return the column of each pair's destination, among the `destination_columns`."""
        return (pairs.batch * self.batches.destination.shape[1] + pairs.column) % self.destination_columns

    def on_class_arcs(self, values: Float[Array, " link"]) -> Float[Array, " class_arc"]:
        """Return, for each class arc, the value of its link."""
        return jnp.tile(self.graph.on_link_arcs(values), self.classes)

    def link_sums(self, values: Float[Array, " class_arc"]) -> Float[Array, " link"]:
        """Return, for each link, the sum of the values on its class arcs."""
        return values if self.arcs is None else self.graph.link_sums(values.reshape(self.classes, -1).sum(axis=0))

    def class_arc_costs(self, link_cost: Float[Array, " link"]) -> Float[Array, " class_arc"]:
        """Return the cost of each class arc: its link's, with the class's own fixed cost and the turn's penalty."""
        return link_cost if self.arcs is None else self.on_class_arcs(link_cost) + self.arcs.fixed_cost

    def map_classes(self, function: Callable[[Array], Any], cost: Float[Array, " class_arc"]) -> Any:
        """Return `function` of each class's costs of the link arcs, which are ∞ where it may not go.

        The results are stacked along a first axis, from which `of_class` takes one.
        """
        if self.arcs is not None:
            cost = jnp.where(self.arcs.is_allowed, cost, jnp.inf)
        if self.classes == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(cost))
        return lax.map(function, cost.reshape(self.classes, -1))

    def by_trip(self, trip: Int[Array, "*row"], values: Float[Array, "*row"]) -> Float[Array, " trip"]:
        """Return the values of the given trips in the order of all trips, with 0 for the others."""
        return jnp.zeros_like(self.demand.volume).at[trip].set(values, mode="drop")


def of_class(stacked: Any, batch: Batches) -> Any:
    """Return the part of a result of `DiscreteProblem.map_classes` that belongs to a batch's class."""
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else take(leaf, batch.vehicle_class), stacked)


def may_share_elimination(choice: Choice | None, graph: Graph) -> bool:
    """Return whether one elimination serves all destinations. That takes a single β, and one node to each sink."""
    return choice is not None and is_uniform_logit(choice) and graph.arrival is None


def discretise(problem: Problem, numbers: SupplyAndDemand, hardware: Hardware) -> DiscreteProblem:
    """Join a problem's supply and demand to its graph, as batched for this hardware."""
    layout = layout_of(problem)
    batching = layout.batching(hardware)
    discrete = DiscreteProblem(
        hardware=hardware,
        graph=batching.graph,
        batches=batching.batches,
        pairs=batching.pairs,
        node_groups=() if numbers.choice is None else batching.node_groups,
        longest_path=int(layout.hops.max()),
        costs=numbers.costs,
        demand=numbers.demand,
        choice=numbers.choice,
        arcs=numbers.arcs,
        is_valid=numbers.is_valid,
        shares_elimination=may_share_elimination(numbers.choice, batching.graph),
    )
    return as_runtime_values(discrete, problem)
