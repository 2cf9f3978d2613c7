"""One step of the multi-commodity cell transmission model, and the `lax.scan` over them.

A step lets the demand into the buffers, adds up the vehicles by cell and by turn, finds the share of each that moves
on, and moves every commodity by those shares: (H1) and (H6) of the paper.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.ctm.buffers import Chain, Waiting
from jaxtraffic.ctm.junctions import Settlement
from jaxtraffic.ctm.rates import Capacities, Load, Roads, rates_of
from jaxtraffic.ctm.wiring import Wiring
from jaxtraffic.numerics.indexing import TRUSTED, items_at, stored, summed_at, take


class Moment(NamedTuple):
    """What changes from step to step."""

    entering: Float[Array, "*step entry"]  # may end early, in a segment of zeros that stands for the rest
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


class Ready(NamedTuple):
    """For a step, once its demand has entered."""

    state: State
    behind: Float[Array, "lane row"]  # each slot's vehicles in the row before
    carriers: Float[Array, " carrier"]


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
        ready = readied(chain, state, moment.entering)
        state, load = ready.state, _load(wiring, ready.state, ready.carriers, moment.splits)
        rates, settlement = rates_of(wiring, inputs.roads, moment.capacities, load, chain.nothing, is_plain)
        queue = at_origins(wiring, load.turn)
        if wiring.buffers > 1:
            queue += chain.totals(state.waiting[1:]).sum(axis=0)
        trace = Trace(load, rates, state.background, queue)
        return moved(chain, ready, moment.splits, load, rates), (trace, settlement)

    def segment(state: State, number: Array) -> tuple[State, tuple[Trace, Settlement, State]]:
        kept: tuple[Trace, Settlement]
        after, kept = lax.scan(step, state, items_at(inputs.moments, number))
        return after, (*kept, state)

    segments = jnp.arange(len(inputs.moments.capacities.cell), dtype=jnp.int32)
    return lax.scan(segment, empty_state(wiring, inputs)._replace(background=inputs.initial), segments)[1]


def empty_state(wiring: Wiring, inputs: Inputs) -> State:
    dtype = inputs.roads.speed.dtype
    return State(
        slots=jnp.zeros((wiring.lanes, len(wiring.row_cell)), dtype),
        background=jax.tree.map(jnp.zeros_like, inputs.initial),
        waiting=jnp.zeros((wiring.buffers, len(wiring.entry_origin)), dtype),
    )


def readied(chain: Chain, state: State, entering: Float[Array, " entry"]) -> Ready:
    behind, slots = neighbouring(jnp.concatenate([state.slots[:, :1], state.slots], axis=1))
    state = State(slots, state.background, chain.joined(state.waiting, entering))
    return Ready(state, behind, carriers(chain.wiring, state))


def neighbouring(slots: Float[Array, "lane row+1"]) -> tuple[Array, Array]:
    """Without the last row, and without the first. If a step reads its slots from these alone, XLA copies no others."""
    slots = stored(slots)
    return slots[:, :-1], slots[:, 1:]


def moved(chain: Chain, ready: Ready, splits: Array | None, load: Load, rates: Load) -> State:
    wiring, strands, state = chain.wiring, chain.wiring.strands, ready.state
    carried = ready.carriers * take(stored(rates.turn.ravel()), wiring.carrier_turn)
    slots = _shifted(state.slots, ready.behind, take(stored(rates.cell), wiring.row_cell)[None])
    slots = slots.at[wiring.end_slot].subtract(carried[:strands], **TRUSTED)
    slots = slots.at[wiring.carrier_next].add(carried, mode="drop", wrap_negative_indices=False)

    background, left = state.background, carried[strands:]
    if background is not None and splits is not None:
        approaching = background_approaches(wiring, background, state.waiting)
        turning = splits * approaching[None] * rates.turn
        # All that an approach holds leaves if all its turns are open, though the splits add up to 1 only nearly.
        gone = approaching * _mean_rate(splits, rates.turn)
        arriving = take(turning.ravel(), wiring.turns.feeder).sum(axis=0)[:-1]
        background = _shifted(background, jnp.roll(background, 1), rates.cell)
        background = background.at[wiring.last_cell].subtract(gone[: wiring.links], **TRUSTED)
        background = background.at[wiring.first_cell].add(arriving, **TRUSTED)
        left = jnp.concatenate([left, gone[wiring.links : -1]])

    waiting = state.waiting.at[0].subtract(left)
    if wiring.buffers > 1:
        waiting += chain.moved_up(state.waiting, at_origins(wiring, load.turn * rates.turn))
    return State(slots, background, waiting)


def carriers(wiring: Wiring, state: State) -> Float[Array, " carrier"]:
    return stored(jnp.concatenate([take(state.slots, wiring.end_slot), state.waiting[0, : wiring.paths]]))


def background_approaches(wiring: Wiring, background: Array, waiting: Waiting) -> Float[Array, " approach"]:
    return jnp.pad(jnp.concatenate([take(background, wiring.last_cell), waiting[0, wiring.paths :]]), (0, 1))


def by_cell(wiring: Wiring, lanes: Iterable[Float[Array, " row"]]) -> Float[Array, " cell"]:
    """Lane by lane: a CPU takes longer over a sum along an axis."""
    return summed_at(wiring.row_cell, reduce(jnp.add, lanes), len(wiring.is_last))


def at_origins(wiring: Wiring, by_turn: Float[Array, "*step turn approach"]) -> Float[Array, "*step origin"]:
    return by_turn[..., wiring.links : -1].sum(axis=-2)


def _load(wiring: Wiring, state: State, at_ends: Array, splits: Array | None) -> Load:
    turns = wiring.turns.target
    cell = by_cell(wiring, state.slots)
    turn = summed_at(wiring.carrier_turn, at_ends, turns.size).reshape(turns.shape)
    if state.background is None or splits is None:
        return Load(cell, turn)
    approaching = background_approaches(wiring, state.background, state.waiting)
    return Load(cell + state.background, turn + splits * approaching[None])


def _shifted(vehicles: Array, behind: Array, rate: Array) -> Array:
    """After a share of them has moved to the next place along the last axis. None moves from the last."""
    return (vehicles - vehicles * rate) + behind * jnp.roll(rate, 1, axis=-1)


def _mean_rate(splits: Array, rates: Array) -> Float[Array, " approach"]:
    return 1 - (splits * (1 - rates)).sum(axis=0)
