"""The discrete adjoint of `step.py`, derived by hand. Its cost is linear in the size of the state.

The adjoint state λ is what one more vehicle in a slot adds to the cost from there on. Let Δ = λ[next] − λ, let r be the
share that moves, and let n be the vehicles. A step back is then λ ← λ + r Δ + ∂cost/∂n + (∂r/∂n)ᵀ Σ n Δ. This is the
adjoint equation (24) with the flows eliminated. It holds where there are no vehicles too, so a path that nobody takes
has its true marginal cost.

The slots are stored only at the start of each segment of steps. The backward pass replays a segment from the stored
rates, which is quicker than reading it from memory, and makes the memory grow as the root of the number of steps.

`trajectory_of` makes this adjoint the reverse mode of a simulation. Forward mode, and any derivative of a derivative,
is JAX's own of the steps.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.ctm.scheme.buffers import OriginBuffers, Waiting
from jaxtraffic.ctm.scheme.demand_supply import CellParameters, CellsAndTurns, outflow_rates_transposed
from jaxtraffic.ctm.scheme.node_model import NodeSolution
from jaxtraffic.ctm.scheme.step import (
    Inputs,
    State,
    StepInputs,
    Trajectory,
    adjacent_rows,
    background_by_approach,
    empty_state,
    gather,
    inject_demand,
    move_vehicles,
    run_steps,
    sending_slots,
    sum_at_origins,
    sum_by_cell,
)
from jaxtraffic.ctm.scheme.topology import Topology
from jaxtraffic.numerics.derivative_rules import attach_derivative
from jaxtraffic.numerics.indexing import IN_BOUNDS, fold, scatter_sum, take, take_or_fill, tree_get, tree_set
from jaxtraffic.numerics.linear_maps import linear_map
from jaxtraffic.numerics.pytrees import without_derivatives
from jaxtraffic.numerics.tangents import directional_derivative


class ReplayedState(NamedTuple):
    """The forward state before a step, as the replay has found it again.

    Attributes:
        layers: The slots, layer by layer, so that XLA reads them from the tape with no copy.
        background: The vehicles that follow the split ratios, or None.
        waiting: The vehicles in the origins' buffers, before the step's demand has entered.
        senders: The vehicles in each sending slot, after it has entered.
    """

    layers: Sequence[Float[Array, " row"]]
    background: Float[Array, " cell"] | None
    waiting: Waiting
    senders: Float[Array, " sender"]


class ForwardRun(NamedTuple):
    """What the adjoint needs of a simulation: the three results of `run_steps`."""

    trajectory: Trajectory
    nodes: NodeSolution
    segment_starts: State


def solve_adjoint(buffers: OriginBuffers, inputs: Inputs, forward: ForwardRun, trajectory_bar: Trajectory) -> Inputs:
    """Solve the adjoint equations backwards in time, and return the gradient (22) with respect to all the inputs.

    What the cost does not depend on has None as its cotangent, so that no array of zeros is made for it.
    """
    (vehicles, rates, _, _), nodes, segment_starts = forward
    segments, steps = (jnp.arange(count, dtype=jnp.int32) for count in vehicles.cell.shape[:2])

    def replay(segment: Array, carry: tuple[State, Array], step: Array) -> tuple[tuple[State, Array], ReplayedState]:
        state, tape = carry
        now, *flows = tree_get((inputs.steps, vehicles, rates), segment, step)
        injected = inject_demand(buffers, state, now.entering)
        tape = tree_set(tape, injected.state.slots, step)
        replayed = ReplayedState((), state.background, state.waiting, injected.senders)
        return (move_vehicles(buffers, injected, now.splits, *flows), tape), replayed

    def step_back(
        segment: Array, tape: Array, carry: tuple[State, Inputs], item: tuple[Array, ReplayedState]
    ) -> tuple[State, Inputs]:
        later_bar, inputs_bar = carry
        step, replayed = item
        replayed = replayed._replace(layers=[tree_get(tape, step, layer) for layer in range(buffers.topology.layers)])
        rows = tree_get((inputs.steps, vehicles, rates, nodes, trajectory_bar), segment, step)
        earlier_bar, now_bar, parameters_bar = adjoint_step(buffers, inputs.parameters, later_bar, replayed, *rows)
        steps_bar = tree_set(inputs_bar.steps, now_bar, segment, step)
        return earlier_bar, Inputs(steps_bar, jax.tree.map(jnp.add, inputs_bar.parameters, parameters_bar), None)

    def segment_back(carry: tuple[Any, Array], segment: Array) -> tuple[Any, Array]:
        cotangents, tape = carry
        (_, tape), replayed = lax.scan(partial(replay, segment), (tree_get(segment_starts, segment), tape), steps)
        return fold(partial(step_back, segment, tape), cotangents, (steps, replayed), reverse=True), tape

    last_bar = empty_state(buffers.topology, inputs)
    inputs_bar = jax.tree.map(jnp.zeros_like, inputs._replace(initial_background=None))
    # All segments share one tape. As the output of a scan it would be cleared for each of them.
    tape = jnp.zeros_like(last_bar.slots, shape=(len(steps), *last_bar.slots.shape))
    (first_bar, inputs_bar), _ = fold(segment_back, ((last_bar, inputs_bar), tape), segments, reverse=True)
    return inputs_bar._replace(initial_background=first_bar.background)


def adjoint_step(
    buffers: OriginBuffers,
    parameters: CellParameters,
    later_bar: State,
    before: ReplayedState,
    now: StepInputs,
    vehicles: CellsAndTurns,
    rates: CellsAndTurns,
    nodes: NodeSolution,
    row_bar: Trajectory,
) -> tuple[State, StepInputs, CellParameters]:
    """Take one step of the adjoint equation (24): return λ before a step and the cotangents of the step's inputs.

    `later_bar` is λ after the step, and `row_bar` is the derivative of the cost by the step's row of the trajectory.
    """
    topology = buffers.topology
    targets = topology.turns.target
    waiting = buffers.enqueue(before.waiting, now.entering)

    # Δ is the change of λ for a vehicle that moves on. Its sum over the vehicles is the cotangent of their rate.
    here, ahead = adjacent_rows(jnp.concatenate([later_bar.slots, later_bar.slots[:, :1]], axis=1))
    later_bar = later_bar._replace(slots=here)
    sender_delta = take_or_fill(here, topology.sender_next, 0) - sending_slots(topology, later_bar)
    cell_rate_bar = sum_by_cell(topology, (n * (b - a) for n, a, b in zip(before.layers, here, ahead, strict=True)))
    turn_rate_bar = scatter_sum(topology.sender_turn, before.senders * sender_delta, targets.size).reshape(
        targets.shape
    )
    if later_bar.background is not None:
        assert now.splits is not None
        assert before.background is not None
        cell_delta = jnp.roll(later_bar.background, -1) - later_bar.background
        staying = background_by_approach(topology, later_bar.background, later_bar.waiting)[None]
        turn_delta = take(jnp.pad(take(later_bar.background, topology.first_cell), (0, 1)), targets) - staying
        approaching = background_by_approach(topology, before.background, waiting)[None]
        cell_rate_bar += before.background * cell_delta
        turn_rate_bar += now.splits * approaching * turn_delta

    # The queue counts in the cost, and what leaves the first buffer makes the others move up.
    waiting_bar = later_bar.waiting
    turn_bar = jnp.zeros_like(vehicles.turn)
    if row_bar.queue is not None:
        turn_bar += _on_approaches(topology, row_bar.queue)
        waiting_bar = waiting_bar.at[1:].add(buffers.by_commodity(row_bar.queue[None]))
    if topology.buffers > 1:
        departed = sum_at_origins(topology, vehicles.turn * rates.turn)
        behind_bar, departed_bar = buffers.move_up_transposed(waiting, departed, later_bar.waiting)
        waiting_bar += behind_bar
        turn_rate_bar += _on_approaches(topology, departed_bar) * vehicles.turn
        turn_bar += _on_approaches(topology, departed_bar) * rates.turn

    # A vehicle affects the others through the rates.
    rates_bar = _add(CellsAndTurns(cell_rate_bar, turn_rate_bar), row_bar.rates)
    vehicles_bar, capacities_bar, parameters_bar = outflow_rates_transposed(
        topology, parameters, now.capacities, vehicles, buffers.negligible, nodes, rates_bar
    )
    vehicles_bar = _add(vehicles_bar._replace(turn=turn_bar + vehicles_bar.turn), row_bar.vehicles)

    # Each slot then gets λ + r Δ, and the cotangent of the sum that it is part of.
    slots_bar = here + take(rates.cell, topology.row_cell)[None] * (ahead - here)
    slots_bar += gather(vehicles_bar.cell, topology.row_cell)[None]
    senders_bar = gather(rates.turn, topology.sender_turn) * sender_delta
    senders_bar += gather(vehicles_bar.turn, topology.sender_turn)
    slots_bar = slots_bar.at[topology.end_slot].add(senders_bar[: topology.suffixes], **IN_BOUNDS)
    first_buffer_bar = senders_bar[topology.suffixes :]
    background_bar = splits_bar = None
    if later_bar.background is not None:
        assert now.splits is not None
        by_turn = rates.turn * turn_delta + vehicles_bar.turn
        approach_bar = (now.splits * by_turn).sum(axis=0)
        background_bar = later_bar.background + rates.cell * cell_delta + vehicles_bar.cell
        background_bar += 0 if row_bar.background is None else row_bar.background
        background_bar = background_bar.at[topology.last_cell].add(approach_bar[: topology.links], **IN_BOUNDS)
        first_buffer_bar = jnp.concatenate([first_buffer_bar, approach_bar[topology.links : -1]])
        splits_bar = approaching * by_turn

    waiting_bar = waiting_bar.at[0].add(first_buffer_bar)
    waiting_bar, entering_bar = buffers.enqueue_transposed(before.waiting, now.entering, waiting_bar)
    now_bar = StepInputs(entering_bar, capacities_bar, splits_bar)
    return State(slots_bar, background_bar, waiting_bar), now_bar, parameters_bar


def _on_approaches(topology: Topology, by_origin: Array) -> Array:
    """Apply the transpose of `sum_at_origins`."""
    return jnp.pad(by_origin, (topology.links, 1))[None]


def _add(total: CellsAndTurns, term: CellsAndTurns) -> CellsAndTurns:
    """Add a term in which None stands for 0."""
    return CellsAndTurns(*(part if other is None else part + other for part, other in zip(total, term, strict=True)))


_Point = tuple[OriginBuffers, Inputs, ForwardRun]


def trajectory_of(buffers: OriginBuffers, inputs: Inputs) -> Trajectory:
    """Return the trajectory of `run_steps`, with derivatives of any order by the inputs."""
    buffers = without_derivatives(buffers)
    forward = ForwardRun(*run_steps(buffers, without_derivatives(inputs), is_plain=False))
    return attach_derivative(forward.trajectory, (buffers, inputs, forward), _trajectory_rule)


def _trajectory_rule(point: _Point, trajectory: Trajectory, tangent: Any) -> Trajectory:
    return linear_map(_tangent, _adjoint, point, tangent[1], trajectory)


def _plain_trajectory(buffers: OriginBuffers, inputs: Inputs) -> Trajectory:
    return run_steps(buffers, inputs, is_plain=True, recomputes=True)[0]


def _tangent(point: _Point, d_inputs: Inputs) -> Trajectory:
    buffers, inputs, _ = point
    return directional_derivative(partial(_plain_trajectory, buffers), inputs, d_inputs)


def _adjoint(point: _Point, trajectory_bar: Trajectory) -> Inputs:
    buffers, inputs, forward = point
    gradient = solve_adjoint(*without_derivatives((buffers, inputs, forward, trajectory_bar)))
    return attach_derivative(gradient, (buffers, (inputs, trajectory_bar)), _adjoint_rule)


def _adjoint_rule(point: Any, _: Inputs, tangent: Any) -> Inputs:
    """Differentiate JAX's own adjoint, since the hand-derived one reads the stored run as a constant."""
    buffers, arguments = point

    def plain_adjoint(arguments: tuple[Inputs, Trajectory]) -> Inputs:
        inputs, trajectory_bar = arguments
        trajectory, pullback = jax.vjp(partial(_plain_trajectory, buffers), inputs)
        whole = jax.tree.map(lambda own, bar: jnp.zeros_like(own) if bar is None else bar, trajectory, trajectory_bar)
        return pullback(whole)[0]

    return directional_derivative(plain_adjoint, arguments, tangent[1])
