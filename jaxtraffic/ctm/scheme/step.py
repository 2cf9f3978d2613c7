"""One step of the multi-commodity cell transmission model, and the `lax.scan` over all steps.

A step lets the demand into the buffers, adds up the vehicles by cell and by turn, finds the share of each that moves
on, and moves every commodity by those shares.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.ctm.scheme.buffers import OriginBuffers, Waiting
from jaxtraffic.ctm.scheme.demand_supply import Capacities, CellParameters, CellsAndTurns, outflow_rates
from jaxtraffic.ctm.scheme.node_model import NodeSolution
from jaxtraffic.ctm.scheme.topology import Topology
from jaxtraffic.numerics.indexing import IN_BOUNDS, scatter_sum, take, tree_get
from jaxtraffic.numerics.xla import fusion_barrier


class StepInputs(NamedTuple):
    """The inputs that change from step to step.

    Attributes:
        entering: The vehicles of each commodity that set out. It may end early, in a segment of zeros that stands for
            all the rest.
        capacities: With the incidents.
        splits: The split ratios of the background, or None if there is none.
    """

    entering: Float[Array, "*step commodity"]
    capacities: Capacities
    splits: Float[Array, "*step turn approach"] | None


class Inputs(NamedTuple):
    """All that a simulation can be differentiated by.

    Attributes:
        steps: The inputs of every step, grouped in segments as [segment, step, ...].
        parameters: Those that do not change in time.
        initial_background: The vehicles in each cell at the start, or None if there is no background.
    """

    steps: StepInputs
    parameters: CellParameters
    initial_background: Float[Array, " cell"] | None


class State(NamedTuple):
    """The vehicles in the network between two steps.

    Attributes:
        slots: Those that have paths.
        background: Those that follow the split ratios, or None.
        waiting: Those in the origins' buffers.
    """

    slots: Float[Array, "layer row"]
    background: Float[Array, " cell"] | None
    waiting: Waiting


class InjectedState(NamedTuple):
    """The state once a step's demand has entered, with two views of it that the step needs.

    Attributes:
        state: The state itself.
        upstream: For each slot, the vehicles in the slot of the row before.
        senders: The vehicles in each sending slot.
    """

    state: State
    upstream: Float[Array, "layer row"]
    senders: Float[Array, " sender"]


class Trajectory(NamedTuple):
    """What is kept of each step, once its demand has entered.

    Attributes:
        vehicles: Of all commodities together.
        rates: The share of those that moves on.
        background: Those of them that follow the split ratios, or None.
        queue: The vehicles in all the buffers of each origin.
    """

    vehicles: CellsAndTurns
    rates: CellsAndTurns
    background: Float[Array, "*step cell"] | None
    queue: Float[Array, "*step origin"]


def run_steps(
    buffers: OriginBuffers, inputs: Inputs, is_plain: bool, recomputes: bool = False
) -> tuple[Trajectory, NodeSolution, State]:
    """Run all steps. Return the trajectory, each step's node solution, and the state at the start of each segment.

    If it `recomputes`, JAX's own reverse mode runs each segment again, instead of storing its steps.
    """
    topology = buffers.topology

    def step(state: State, now: StepInputs) -> tuple[State, tuple[Trajectory, NodeSolution]]:
        injected = inject_demand(buffers, state, now.entering)
        vehicles = aggregate_vehicles(topology, injected, now.splits)
        rates, nodes = outflow_rates(
            topology, inputs.parameters, now.capacities, vehicles, buffers.negligible, is_plain
        )
        queue = sum_at_origins(topology, vehicles.turn)
        if topology.buffers > 1:
            queue += buffers.sum_by_origin(injected.state.waiting[1:]).sum(axis=0)
        row = Trajectory(vehicles, rates, state.background, queue)
        return move_vehicles(buffers, injected, now.splits, vehicles, rates), (row, nodes)

    def segment(state: State, number: Array) -> tuple[State, tuple[Trajectory, NodeSolution, State]]:
        rows: tuple[Trajectory, NodeSolution]
        later, rows = lax.scan(step, state, tree_get(inputs.steps, number))
        return later, (*rows, state)

    segments = jnp.arange(len(inputs.steps.capacities.cell), dtype=jnp.int32)
    start = empty_state(topology, inputs)._replace(background=inputs.initial_background)
    return lax.scan(jax.checkpoint(segment, prevent_cse=False) if recomputes else segment, start, segments)[1]


def empty_state(topology: Topology, inputs: Inputs) -> State:
    """Return the state of a network with no vehicles."""
    dtype = inputs.parameters.speed.dtype
    return State(
        slots=jnp.zeros((topology.layers, len(topology.row_cell)), dtype),
        background=jax.tree.map(jnp.zeros_like, inputs.initial_background),
        waiting=jnp.zeros((topology.buffers, len(topology.commodity_origin)), dtype),
    )


def inject_demand(buffers: OriginBuffers, state: State, entering: Float[Array, " commodity"]) -> InjectedState:
    """Let a step's demand into the origins' buffers, by the boundary conditions (H1c) and (H1d)."""
    upstream, slots = adjacent_rows(jnp.concatenate([state.slots[:, :1], state.slots], axis=1))
    state = State(slots, state.background, buffers.enqueue(state.waiting, entering))
    return InjectedState(state, upstream, sending_slots(buffers.topology, state))


def aggregate_vehicles(topology: Topology, injected: InjectedState, splits: Array | None) -> CellsAndTurns:
    """Sum the commodities by cell and by turn. The sums by turn are ρ times the aggregate split ratios (H4)."""
    state = injected.state
    targets = topology.turns.target
    by_cell = sum_by_cell(topology, state.slots)
    by_turn = scatter_sum(topology.sender_turn, injected.senders, targets.size).reshape(targets.shape)
    if state.background is None or splits is None:
        return CellsAndTurns(by_cell, by_turn)
    approaching = background_by_approach(topology, state.background, state.waiting)
    return CellsAndTurns(by_cell + state.background, by_turn + splits * approaching[None])


def move_vehicles(
    buffers: OriginBuffers, injected: InjectedState, splits: Array | None, vehicles: CellsAndTurns, rates: CellsAndTurns
) -> State:
    """Move every commodity at these rates: along the links, and across the nodes into the next links by (H6)."""
    topology = buffers.topology
    state = injected.state
    sent = injected.senders * gather(rates.turn, topology.sender_turn)
    slots = conserve_mass(state.slots, injected.upstream, gather(rates.cell, topology.row_cell)[None])
    slots = slots.at[topology.end_slot].subtract(sent[: topology.suffixes], **IN_BOUNDS)
    slots = slots.at[topology.sender_next].add(sent, mode="drop", wrap_negative_indices=False)

    background = state.background
    departed = sent[topology.suffixes :]
    if background is not None and splits is not None:
        approaching = background_by_approach(topology, background, state.waiting)
        turning = splits * approaching[None] * rates.turn
        # In this form an approach empties exactly if all its turns are open, though the splits add up to 1 only nearly.
        leaving = approaching * (1 - (splits * (1 - rates.turn)).sum(axis=0))
        arriving = take(turning.ravel(), topology.turns.incoming).sum(axis=0)[:-1]
        background = conserve_mass(background, jnp.roll(background, 1), rates.cell)
        background = background.at[topology.last_cell].subtract(leaving[: topology.links], **IN_BOUNDS)
        background = background.at[topology.first_cell].add(arriving, **IN_BOUNDS)
        departed = jnp.concatenate([departed, leaving[topology.links : -1]])

    waiting = state.waiting.at[0].subtract(departed)
    if topology.buffers > 1:
        waiting += buffers.move_up(state.waiting, sum_at_origins(topology, vehicles.turn * rates.turn))
    return State(slots, background, waiting)


def conserve_mass(vehicles: Array, upstream: Array, rate: Array) -> Array:
    """Return ρ − f_out + f_in of the mass conservation (H1a), for the flows within links along the last axis."""
    return (vehicles - vehicles * rate) + upstream * jnp.roll(rate, 1, axis=-1)


def background_by_approach(topology: Topology, background: Array, waiting: Waiting) -> Float[Array, " approach"]:
    """Return the background vehicles in each approach."""
    return jnp.pad(jnp.concatenate([take(background, topology.last_cell), waiting[0, topology.paths :]]), (0, 1))


def sum_at_origins(topology: Topology, by_turn: Float[Array, "*step turn approach"]) -> Float[Array, "*step origin"]:
    """Sum values over the turns out of each origin's buffer."""
    return by_turn[..., topology.links : -1].sum(axis=-2)


# The rest of this file is shaped by XLA's compiler for the CPU.


def sending_slots(topology: Topology, state: State) -> Float[Array, " sender"]:
    """Return the vehicles in each sending slot, stored once for the several gathers that read them."""
    return fusion_barrier(jnp.concatenate([take(state.slots, topology.end_slot), state.waiting[0, : topology.paths]]))


def gather(values: Array, index: Array) -> Array:
    """Return `values.ravel()[index]`. The barrier keeps XLA from computing a value again each time it is read."""
    return take(fusion_barrier(values.ravel()), index)


def adjacent_rows(slots: Float[Array, "layer row+1"]) -> tuple[Array, Array]:
    """Return the slots without the last row and without the first. XLA copies no others if a step reads only these."""
    slots = fusion_barrier(slots)
    return slots[:, :-1], slots[:, 1:]


def sum_by_cell(topology: Topology, layers: Iterable[Float[Array, " row"]]) -> Float[Array, " cell"]:
    """Sum the slots of each cell. The layers are added one by one, since XLA is slower at a sum along an axis."""
    return scatter_sum(topology.row_cell, reduce(jnp.add, layers), len(topology.is_last))
