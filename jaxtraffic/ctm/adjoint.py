"""The discrete adjoint of `scheme`, derived by hand. Its cost is linear in the size of the state.

λ is what one more vehicle in a slot adds to the cost from there on. With Δ = λ[next] − λ, what it gains by moving, and
r the share that moves, a step back is λ ← λ + r Δ + ∂cost/∂n + ratesᵀ(Σ n Δ). This is §4.4 of the paper with the flows
eliminated. It holds where there are no vehicles too, so a path that nobody takes has its true marginal cost.

The slots are stored only at the start of each segment of steps. The way back replays a segment from the stored rates,
which is quicker than reading it from memory, and makes the memory grow as the root of the number of steps.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Float

from jaxtraffic.ctm import rates as rating
from jaxtraffic.ctm.buffers import Chain, Waiting
from jaxtraffic.ctm.junctions import Settlement
from jaxtraffic.ctm.rates import Load, Roads
from jaxtraffic.ctm.scheme import (
    Inputs,
    Moment,
    State,
    Trace,
    at_origins,
    background_approaches,
    by_cell,
    carriers,
    empty_state,
    evolve,
    moved,
    neighbouring,
    readied,
)
from jaxtraffic.numerics.indexing import TRUSTED, fold, items_at, stored, summed_at, take, take_or, with_items_at


class _Seen(NamedTuple):
    """What the replay saw before a step's demand entered; and the carriers, after."""

    lanes: Sequence[Float[Array, " row"]]  # of the slots: apart, so that XLA reads them from the tape with no copy
    background: Float[Array, " cell"] | None
    waiting: Waiting
    carriers: Float[Array, " carrier"]


@jax.custom_vjp
def trace_of(chain: Chain, inputs: Inputs) -> Trace:
    return evolve(chain, inputs, is_plain=False)[0]


def _forward(chain: Any, inputs: Any) -> tuple[Trace, Any]:
    chain, inputs = custom_vjp_primal_tree_values((chain, inputs))
    trace, settlements, starts = evolve(chain, inputs, is_plain=False)
    return trace, (chain, inputs, trace.load, trace.rates, settlements, starts)


def _backward(saved: Any, cotangent: Trace) -> tuple[None, Inputs]:
    chain, inputs, loads, rates, settlements, starts = saved
    # What the cost does not depend on has no cotangent, and no array of zeros is made for it.
    cotangent = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, cotangent)
    segments, steps = (jnp.arange(count, dtype=jnp.int32) for count in loads.cell.shape[:2])

    def replay(segment: Array, carry: tuple[State, Array], step: Array) -> tuple[tuple[State, Array], _Seen]:
        (state, tape), (moment, load, rate) = carry, items_at((inputs.moments, loads, rates), segment, step)
        ready = readied(chain, state, moment.entering)
        tape = with_items_at(tape, ready.state.slots, step)
        seen = _Seen((), state.background, state.waiting, ready.carriers)
        return (moved(chain, ready, moment.splits, load, rate), tape), seen

    def back(segment: Array, tape: Array, bars: tuple[State, Inputs], own: tuple[Array, _Seen]) -> tuple[State, Inputs]:
        (later, inputs_bar), (step, seen) = bars, own
        seen = seen._replace(lanes=[items_at(tape, step, lane) for lane in range(chain.wiring.lanes)])
        given = items_at((inputs.moments, loads, rates, settlements, cotangent), segment, step)
        earlier, moment_bar, roads_bar = _step_back(chain, inputs.roads, later, seen, *given)
        moments_bar = with_items_at(inputs_bar.moments, moment_bar, segment, step)
        return earlier, Inputs(moments_bar, jax.tree.map(jnp.add, inputs_bar.roads, roads_bar), None)

    def back_through(carry: tuple[Any, Array], segment: Array) -> tuple[Any, Array]:
        bars, tape = carry
        (_, tape), seen = lax.scan(partial(replay, segment), (items_at(starts, segment), tape), steps)
        return fold(partial(back, segment, tape), bars, (steps, seen), reverse=True), tape

    end = empty_state(chain.wiring, inputs), jax.tree.map(jnp.zeros_like, inputs._replace(initial=None))
    # One for all segments: as the output of a scan it would be cleared for each.
    tape = jnp.zeros_like(end[0].slots, shape=(len(steps), *end[0].slots.shape))
    (first, inputs_bar), _ = fold(back_through, (end, tape), segments, reverse=True)
    return None, inputs_bar._replace(initial=first.background)


trace_of.defvjp(_forward, _backward, symbolic_zeros=True)


def _step_back(
    chain: Chain,
    roads: Roads,
    later: State,
    before: _Seen,
    moment: Moment,
    load: Load,
    rates: Load,
    settlement: Settlement,
    cotangent: Trace,
) -> tuple[State, Moment, Roads]:
    """λ before a step from λ after it (`later`), and the cotangents of the step's inputs."""
    wiring, strands, turns = chain.wiring, chain.wiring.strands, chain.wiring.turns.target
    waiting = chain.joined(before.waiting, moment.entering)

    # What a vehicle gains by moving on, and so what the rates are worth.
    here, ahead = neighbouring(jnp.concatenate([later.slots, later.slots[:, :1]], axis=1))
    later, slot_gain = later._replace(slots=here), ahead - here
    carrier_gain = take_or(later.slots, wiring.carrier_next, 0) - carriers(wiring, later)
    cell_rate_bar = by_cell(wiring, (n * (b - a) for n, a, b in zip(before.lanes, here, ahead, strict=True)))
    turn_rate_bar = summed_at(wiring.carrier_turn, before.carriers * carrier_gain, turns.size).reshape(turns.shape)
    if later.background is not None:
        assert moment.splits is not None
        assert before.background is not None
        background_gain = jnp.roll(later.background, -1) - later.background
        staying = background_approaches(wiring, later.background, later.waiting)[None]
        approaching = background_approaches(wiring, before.background, waiting)[None]
        turn_gain = take(jnp.pad(take(later.background, wiring.first_cell), (0, 1)), turns) - staying
        cell_rate_bar += before.background * background_gain
        turn_rate_bar += moment.splits * approaching * turn_gain

    # What the queue is worth to the cost, and to the buffers behind the first.
    waiting_bar, load_bar = later.waiting, Load(jnp.zeros_like(load.cell), jnp.zeros_like(load.turn))
    if cotangent.queue is not None:
        load_bar = load_bar._replace(turn=load_bar.turn + _on_approaches(wiring.links, cotangent.queue))
        waiting_bar = waiting_bar.at[1:].add(chain.on_entries(cotangent.queue[None]))
    if wiring.buffers > 1:
        left = at_origins(wiring, load.turn * rates.turn)
        behind_bar, left_bar = chain.moved_up_transposed(waiting, left, later.waiting)
        waiting_bar += behind_bar
        turn_rate_bar += _on_approaches(wiring.links, left_bar) * load.turn
        load_bar = load_bar._replace(turn=load_bar.turn + _on_approaches(wiring.links, left_bar) * rates.turn)

    # What a vehicle does to the others, through the rates.
    rates_bar = _plus(Load(cell_rate_bar, turn_rate_bar), cotangent.rates)
    crowding, capacities_bar, roads_bar = rating.transposed(
        wiring, roads, moment.capacities, load, chain.nothing, settlement, rates_bar
    )
    load_bar = _plus(_plus(load_bar, crowding), cotangent.load)

    slots = (
        here + take(rates.cell, wiring.row_cell)[None] * slot_gain + take(stored(load_bar.cell), wiring.row_cell)[None]
    )
    carrier_bar = take(stored(rates.turn.ravel()), wiring.carrier_turn) * carrier_gain + take(
        stored(load_bar.turn.ravel()), wiring.carrier_turn
    )
    slots = slots.at[wiring.end_slot].add(carrier_bar[:strands], **TRUSTED)
    first_bar, background, splits_bar = carrier_bar[strands:], None, None
    if later.background is not None:
        assert moment.splits is not None
        by_turn = rates.turn * turn_gain + load_bar.turn
        approach_bar = (moment.splits * by_turn).sum(axis=0)
        background = later.background + rates.cell * background_gain + load_bar.cell
        background += 0 if cotangent.background is None else cotangent.background
        background = background.at[wiring.last_cell].add(approach_bar[: wiring.links], **TRUSTED)
        first_bar, splits_bar = jnp.concatenate([first_bar, approach_bar[wiring.links : -1]]), approaching * by_turn

    waiting, entering_bar = chain.joined_transposed(before.waiting, moment.entering, waiting_bar.at[0].add(first_bar))
    return State(slots, background, waiting), Moment(entering_bar, capacities_bar, splits_bar), roads_bar


def _on_approaches(links: int, by_origin: Array) -> Array:
    return jnp.pad(by_origin, (links, 1))[None]


def _plus(total: Load, term: Load) -> Load:
    return Load(*(own if other is None else own + other for own, other in zip(total, term, strict=True)))
