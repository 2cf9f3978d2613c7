"""The share of its vehicles that each cell and turn passes on in a step, (H2) to (H5) of the paper; and its transpose.

Amounts are in vehicles, flows in vehicles a step, and speeds in cells a step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.ctm import junctions
from jaxtraffic.ctm.fractions import UNLIMITED, Fraction, reaches, with_derivative_of
from jaxtraffic.ctm.junctions import Settlement
from jaxtraffic.ctm.wiring import Wiring
from jaxtraffic.numerics.indexing import TRUSTED, take


class Roads(NamedTuple):
    """What does not change in time."""

    speed: Float[Array, " cell"]
    wave_speed: Float[Array, " cell"]
    jam: Float[Array, " cell"]
    approach_speed: Float[Array, " approach"]
    priority: Float[Array, " approach"]


class Capacities(NamedTuple):
    cell: Float[Array, "*step cell"]
    approach: Float[Array, "*step approach"]


class Load(NamedTuple):
    """Vehicles; or, as rates, the shares of them that move on. The rate of a last cell is 0: its turns have it."""

    cell: Float[Array, "*step cell"]
    turn: Float[Array, "*step turn approach"]


class _Local(NamedTuple):
    """All that needs no junction."""

    sending: Fraction  # the demand δ, as a share of the vehicles
    approach_sending: Fraction
    is_jammed: Bool[Array, " cell"]  # its supply σ is set by its room, and not by its capacity
    passing: Fraction  # of the demand, into the next cell of the link
    turn_demand: Float[Array, "turn approach"]
    link_supply: Float[Array, " link"]


def rates_of(
    wiring: Wiring, roads: Roads, capacities: Capacities, load: Load, nothing: Array, is_plain: bool
) -> tuple[Load, Settlement]:
    local = _local(wiring, roads, capacities, load, nothing)
    settlement = junctions.settle(wiring.turns, local.turn_demand, local.link_supply, roads.priority, nothing, is_plain)
    shares = junctions.turn_shares(wiring.turns, settlement, local.turn_demand, local.link_supply, nothing)
    within = jnp.where(wiring.is_last, 0, local.sending.value * local.passing.value)
    return Load(within, local.approach_sending.value[None] * shares), settlement


def transposed(
    wiring: Wiring,
    roads: Roads,
    capacities: Capacities,
    load: Load,
    nothing: Array,
    settlement: Settlement,
    cotangent: Load,
) -> tuple[Load, Capacities, Roads]:
    """From the cotangent of the rates, those of all that they came from. A name ending in `_bar` is a cotangent."""
    local = _local(wiring, roads, capacities, load, nothing)
    approach_sending = local.approach_sending.value[None]
    shares = junctions.turn_shares(wiring.turns, settlement, local.turn_demand, local.link_supply, nothing)
    turn_demand_bar, price, priority_bar = junctions.transposed(
        wiring.turns,
        settlement,
        local.turn_demand,
        shares,
        roads.priority,
        (cotangent.turn * approach_sending).sum(axis=0),
    )
    waiting_bar, approach_capacity_bar, approach_speed_bar = local.approach_sending.transposed(
        (cotangent.turn * shares + turn_demand_bar * load.turn).sum(axis=0)
    )

    within_bar = jnp.where(wiring.is_last, 0, cotangent.cell)
    demand_bar, next_supply_bar, _ = local.passing.transposed(within_bar * local.sending.value)
    vehicles_bar, capacity_bar, speed_bar = local.sending.transposed(
        within_bar * local.passing.value + demand_bar * load.cell
    )
    supply_bar = jnp.pad(next_supply_bar[:-1], (1, 0)).at[wiring.first_cell].add(price[:-1], **TRUSTED)
    room_bar = jnp.where(local.is_jammed, supply_bar, 0)
    return (
        Load(
            cell=vehicles_bar + demand_bar * local.sending.value - room_bar * roads.wave_speed,
            turn=turn_demand_bar * approach_sending + waiting_bar[None],
        ),
        Capacities(capacity_bar + supply_bar - room_bar, approach_capacity_bar),
        Roads(
            speed_bar, room_bar * (roads.jam - load.cell), room_bar * roads.wave_speed, approach_speed_bar, priority_bar
        ),
    )


def _local(wiring: Wiring, roads: Roads, capacities: Capacities, load: Load, nothing: Array) -> _Local:
    sending = Fraction.of(load.cell, capacities.cell, roads.speed, nothing)
    approach_sending = Fraction.of(load.turn.sum(axis=0), capacities.approach, roads.approach_speed, nothing)
    room = roads.wave_speed * (roads.jam - load.cell)
    is_jammed = reaches(capacities.cell, room) & (capacities.cell > 0)
    supply = jnp.where(is_jammed, with_derivative_of(room, jnp.clip(room, 0, capacities.cell)), capacities.cell)
    return _Local(
        sending=sending,
        approach_sending=approach_sending,
        is_jammed=is_jammed,
        passing=Fraction.of(sending.value * load.cell, jnp.pad(supply[1:], (0, 1)), 1.0, nothing),
        turn_demand=approach_sending.value[None] * load.turn,
        link_supply=jnp.pad(take(supply, wiring.first_cell), (0, 1), constant_values=UNLIMITED),
    )
