"""One step of the multi-commodity cell transmission model, and the `lax.scan` over them.

A step lets the demand into the buffers, adds up the vehicles by cell and by turn, finds the share of each that moves
on, and moves every commodity by those shares: (H1) and (H6) of the paper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.ctm.buffers import Chain, Waiting
from jaxtraffic.ctm.junctions import Settlement
from jaxtraffic.ctm.rates import Capacities, Load, Roads, rates_of
from jaxtraffic.ctm.wiring import Wiring
from jaxtraffic.numerics.indexing import TRUSTED, stored, summed_at, take


class Moment(NamedTuple):
    """What changes from step to step."""

    entering: Float[Array, "*step entry"]
    capacities: Capacities
    splits: Float[Array, "*step turn approach"] | None  # None if there is no background


class Inputs(NamedTuple):
    """All that a run can be differentiated by."""

    moments: Moment
    roads: Roads
    initial: Float[Array, " cell"] | None


class State(NamedTuple):
    slots: Float[Array, "lane row"]
    background: Float[Array, " cell"] | None
    waiting: Waiting


class Trace(NamedTuple):
    """What is kept of each step, once its demand has entered."""

    load: Load
    rates: Load
    background: Float[Array, "*step cell"] | None
    queue: Float[Array, "*step origin"]


def evolve(chain: Chain, inputs: Inputs, is_plain: bool) -> tuple[Trace, Settlement, State]:
    """Run steps that are grouped in segments, [segment, step]. Also gives the state at the start of each segment."""
    wiring = chain.wiring

    def step(state: State, moment: Moment) -> tuple[State, tuple[Trace, Settlement]]:
        state = state._replace(waiting=chain.joined(state.waiting, moment.entering))
        load = _load(wiring, state, moment.splits)
        rates, settlement = rates_of(wiring, inputs.roads, moment.capacities, load, chain.nothing, is_plain)
        queue = at_origins(wiring, load.turn)
        if wiring.buffers > 1:
            queue += chain.totals(state.waiting[1:]).sum(axis=0)
        trace = Trace(load, rates, state.background, queue)
        return moved(chain, state, moment.splits, load, rates), (trace, settlement)

    def segment(state: State, moments: Moment) -> tuple[State, tuple[Trace, Settlement, State]]:
        kept: tuple[Trace, Settlement]
        after, kept = lax.scan(step, state, moments)
        return after, (*kept, state)

    return lax.scan(segment, empty_state(wiring, inputs)._replace(background=inputs.initial), inputs.moments)[1]


def empty_state(wiring: Wiring, inputs: Inputs) -> State:
    dtype = inputs.roads.speed.dtype
    return State(
        slots=jnp.zeros((wiring.lanes, len(wiring.row_cell)), dtype),
        background=jax.tree.map(jnp.zeros_like, inputs.initial),
        waiting=jnp.zeros((wiring.buffers, len(wiring.entry_origin)), dtype),
    )


def moved(chain: Chain, state: State, splits: Array | None, load: Load, rates: Load) -> State:
    wiring, strands = chain.wiring, chain.wiring.strands
    carried = carriers(wiring, state) * take(stored(rates.turn.ravel()), wiring.carrier_turn)
    slots = _shifted(state.slots, take(stored(rates.cell), wiring.row_cell)[None])
    slots = slots.at[wiring.end_slot].subtract(carried[:strands], **TRUSTED)
    slots = slots.at[wiring.carrier_next].add(carried, mode="drop", wrap_negative_indices=False)

    background, left = state.background, carried[strands:]
    if background is not None and splits is not None:
        turning = splits * background_approaches(wiring, state)[None] * rates.turn
        # All that an approach holds leaves if all its turns are open, though the splits add up to 1 only nearly.
        gone = background_approaches(wiring, state) * _mean_rate(splits, rates.turn)
        arriving = take(turning.ravel(), wiring.turns.feeder).sum(axis=0)[:-1]
        background = _shifted(background, rates.cell).at[wiring.last_cell].subtract(gone[: wiring.links], **TRUSTED)
        background = background.at[wiring.first_cell].add(arriving, **TRUSTED)
        left = jnp.concatenate([left, gone[wiring.links : -1]])

    waiting = state.waiting.at[0].subtract(left)
    if wiring.buffers > 1:
        waiting += chain.moved_up(state.waiting, at_origins(wiring, load.turn * rates.turn))
    return State(slots, background, waiting)


def carriers(wiring: Wiring, state: State) -> Float[Array, " carrier"]:
    return stored(jnp.concatenate([take(state.slots, wiring.end_slot), state.waiting[0, : wiring.paths]]))


def background_approaches(wiring: Wiring, state: State) -> Float[Array, " approach"]:
    assert state.background is not None
    return jnp.pad(
        jnp.concatenate([take(state.background, wiring.last_cell), state.waiting[0, wiring.paths :]]), (0, 1)
    )


def by_cell(wiring: Wiring, slots: Float[Array, "lane row"]) -> Float[Array, " cell"]:
    rows = jnp.matmul(jnp.ones(len(slots), slots.dtype), slots, precision="highest")  # quicker than a sum, on a CPU
    return summed_at(wiring.row_cell, rows, len(wiring.is_last))


def at_origins(wiring: Wiring, by_turn: Float[Array, "*step turn approach"]) -> Float[Array, "*step origin"]:
    return by_turn[..., wiring.links : -1].sum(axis=-2)


def _load(wiring: Wiring, state: State, splits: Array | None) -> Load:
    turns = wiring.turns.target
    cell = by_cell(wiring, state.slots)
    turn = summed_at(wiring.carrier_turn, carriers(wiring, state), turns.size).reshape(turns.shape)
    if state.background is None or splits is None:
        return Load(cell, turn)
    return Load(cell + state.background, turn + splits * background_approaches(wiring, state)[None])


def _shifted(vehicles: Array, rate: Array) -> Array:
    """After a share of them has moved to the next place along the last axis. None moves from the last."""
    moving = vehicles * rate
    return (vehicles - moving) + jnp.roll(moving, 1, axis=-1)


def _mean_rate(splits: Array, rates: Array) -> Float[Array, " approach"]:
    return 1 - (splits * (1 - rates)).sum(axis=0)
