"""The demand (H2) and the supply (H3) of each cell, the outflow rates (H5) that follow, and their transposes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.ctm.scheme.limits import UNLIMITED, LimitedShare, reaches
from jaxtraffic.ctm.scheme.node_model import NodeSolution, node_model_transposed, solve_node_model, turn_shares
from jaxtraffic.ctm.scheme.topology import Topology
from jaxtraffic.numerics.indexing import IN_BOUNDS, take
from jaxtraffic.numerics.tangents import straight_through


class CellParameters(NamedTuple):
    """The parameters that do not change in time.

    Attributes:
        speed: The free-flow speed v.
        wave_speed: The speed w of congestion waves.
        jam: The vehicles that a cell holds at the jam density.
        approach_speed: v for each approach, which is 1 for a buffer.
        priority: The weight P of each approach at its node.
    """

    speed: Float[Array, " cell"]
    wave_speed: Float[Array, " cell"]
    jam: Float[Array, " cell"]
    approach_speed: Float[Array, " approach"]
    priority: Float[Array, " approach"]


class Capacities(NamedTuple):
    """The capacity F of each cell and of each approach."""

    cell: Float[Array, "*step cell"]
    approach: Float[Array, "*step approach"]


class CellsAndTurns(NamedTuple):
    """A value for each cell and for each turn: either the vehicles, or the *rates*, the shares of them that move on.

    The rate of a link's last cell is 0, since its vehicles move by the rates of its turns.
    """

    cell: Float[Array, "*step cell"]
    turn: Float[Array, "*step turn approach"]


class _LinkFlows(NamedTuple):
    """All that can be found without the node model.

    Attributes:
        demand: Each cell's demand δ, as a share of its vehicles.
        approach_demand: The same for each approach.
        is_congested: Whether a cell's supply σ is set by its room, and not by its capacity.
        admitted: The share of a cell's demand that the next cell of the link admits.
        turn_demand: The demand for each turn, in vehicles.
        link_supply: The supply of each link's first cell, and last that of the exit.
    """

    demand: LimitedShare
    approach_demand: LimitedShare
    is_congested: Bool[Array, " cell"]
    admitted: LimitedShare
    turn_demand: Float[Array, "turn approach"]
    link_supply: Float[Array, " link"]


def cell_demand(vehicles: Array, capacity: Array, speed: Array, negligible: Array) -> LimitedShare:
    """Return the demand δ = min(F, v ρ) of (H2), as a share of the vehicles. It is also called the sending flow."""
    return LimitedShare.of(vehicles, capacity, speed, negligible)


def cell_supply(vehicles: Array, capacity: Array, parameters: CellParameters) -> tuple[Array, Array]:
    """Return the supply, or receiving flow, σ = min(F, w (ρ_jam − ρ)) of (H3), and whether the second term binds."""
    room = parameters.wave_speed * (parameters.jam - vehicles)
    is_congested = reaches(capacity, room) & (capacity > 0)
    return jnp.where(is_congested, straight_through(jnp.clip(room, 0, capacity), room), capacity), is_congested


def outflow_rates(
    topology: Topology,
    parameters: CellParameters,
    capacities: Capacities,
    vehicles: CellsAndTurns,
    negligible: Array,
    is_plain: bool,
) -> tuple[CellsAndTurns, NodeSolution]:
    """Return f_out / ρ of (H5) for each cell and turn, and the node model's solution. All commodities share a rate."""
    flows = _link_flows(topology, parameters, capacities, vehicles, negligible)
    turns = topology.turns
    nodes = solve_node_model(turns, flows.turn_demand, flows.link_supply, parameters.priority, negligible, is_plain)
    shares = turn_shares(turns, nodes, flows.turn_demand, flows.link_supply, negligible)
    within_links = jnp.where(topology.is_last, 0, flows.demand.value * flows.admitted.value)
    return CellsAndTurns(within_links, flows.approach_demand.value[None] * shares), nodes


def outflow_rates_transposed(
    topology: Topology,
    parameters: CellParameters,
    capacities: Capacities,
    vehicles: CellsAndTurns,
    negligible: Array,
    nodes: NodeSolution,
    rates_bar: CellsAndTurns,
) -> tuple[CellsAndTurns, Capacities, CellParameters]:
    """Return the cotangents of the vehicles, the capacities and the parameters, given that of the rates."""
    flows = _link_flows(topology, parameters, capacities, vehicles, negligible)
    approach_demand = flows.approach_demand.value[None]
    shares = turn_shares(topology.turns, nodes, flows.turn_demand, flows.link_supply, negligible)
    passed_bar = (rates_bar.turn * approach_demand).sum(axis=0)
    turn_demand_bar, link_supply_bar, priority_bar = node_model_transposed(
        topology.turns, nodes, flows.turn_demand, shares, parameters.priority, passed_bar
    )
    approach_bar, approach_capacity_bar, approach_speed_bar = flows.approach_demand.transposed(
        (rates_bar.turn * shares + turn_demand_bar * vehicles.turn).sum(axis=0)
    )

    within_links_bar = jnp.where(topology.is_last, 0, rates_bar.cell)
    demand_bar, next_supply_bar, _ = flows.admitted.transposed(within_links_bar * flows.demand.value)
    cell_bar, capacity_bar, speed_bar = flows.demand.transposed(
        within_links_bar * flows.admitted.value + demand_bar * vehicles.cell
    )
    supply_bar = jnp.pad(next_supply_bar[:-1], (1, 0)).at[topology.first_cell].add(link_supply_bar[:-1], **IN_BOUNDS)
    room_bar = jnp.where(flows.is_congested, supply_bar, 0)
    vehicles_bar = CellsAndTurns(
        cell=cell_bar + demand_bar * flows.demand.value - room_bar * parameters.wave_speed,
        turn=turn_demand_bar * approach_demand + approach_bar[None],
    )
    parameters_bar = CellParameters(
        speed=speed_bar,
        wave_speed=room_bar * (parameters.jam - vehicles.cell),
        jam=room_bar * parameters.wave_speed,
        approach_speed=approach_speed_bar,
        priority=priority_bar,
    )
    return vehicles_bar, Capacities(capacity_bar + supply_bar - room_bar, approach_capacity_bar), parameters_bar


def _link_flows(
    topology: Topology, parameters: CellParameters, capacities: Capacities, vehicles: CellsAndTurns, negligible: Array
) -> _LinkFlows:
    demand = cell_demand(vehicles.cell, capacities.cell, parameters.speed, negligible)
    approach_demand = cell_demand(vehicles.turn.sum(axis=0), capacities.approach, parameters.approach_speed, negligible)
    supply, is_congested = cell_supply(vehicles.cell, capacities.cell, parameters)
    return _LinkFlows(
        demand=demand,
        approach_demand=approach_demand,
        is_congested=is_congested,
        admitted=LimitedShare.of(demand.value * vehicles.cell, jnp.pad(supply[1:], (0, 1)), 1.0, negligible),
        turn_demand=approach_demand.value[None] * vehicles.turn,
        link_supply=jnp.pad(take(supply, topology.first_cell), (0, 1), constant_values=UNLIMITED),
    )
