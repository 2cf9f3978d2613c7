"""Single vehicles that move with the flow of an equilibrium."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.pytrees import interpolate
from jaxtraffic.pdue.flow import CellFlows, SolutionFields, cell_flows
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem

# A trajectory keeps this many positions for each interval between two snapshots.
_SAMPLES = 4
# In a step a vehicle crosses at most one face along each axis, so the step has at most this many legs.
_LEGS = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Trajectories:
    """Where some vehicles are, at even times from 0 to the horizon. Before and after its trip, each stands still.

    Attributes:
        time: The times.
        position: Each vehicle's (x, y) at each time.
        arrival: When each vehicle enters its centre. It is NaN if it has not by the horizon, or has no way there.
        cost: What its trip costs up to then, with any wait at its origin.
    """

    time: Float[Array, " time"]
    position: Float[Array, "vehicle time 2"]
    arrival: Float[Array, " vehicle"]
    cost: Float[Array, " vehicle"]


class _Vehicles(NamedTuple):
    """The state of the vehicles, in the kernels' units.

    Attributes:
        position: In cells.
        cell: The indices of the cell that each is in.
        delay: The time until it gets onto the road.
        has_arrived: Whether it has entered its centre.
        clock: The time at which it did, or else the present time or that at which it gets onto the road.
        cost: The cost so far.
    """

    position: Float[Array, "2 vehicle"]
    cell: Int[Array, "2 vehicle"]
    delay: Float[Array, " vehicle"]
    has_arrived: Bool[Array, " vehicle"]
    clock: Float[Array, " vehicle"]
    cost: Float[Array, " vehicle"]


def follow_vehicles(
    discrete: DiscreteProblem,
    solution: SolutionFields,
    group: Int[Array, ""],
    start: Float[Array, "2 vehicle"],
    departure: Float[Array, " vehicle"],
) -> tuple[Float[Array, "time 2 vehicle"], Array, Array]:
    """Return the vehicles' positions, arrivals and costs in the kernels' units, in steps of about the scheme's Δt.

    Within a step the flows are constant, and a vehicle's path through them is exact, so JAX's derivatives of the
    results are right. It leaves a cell only by a face that has an outflow, and so never through a wall.
    """
    reachable = discrete.level.reachable[group]
    has_exit = discrete.level.sink[:, group] > 0
    steps = discrete.level.profile.shape[1]
    own_steps = _SAMPLES * -(-steps // _SAMPLES)
    duration = steps / own_steps

    def drive_leg(vehicles: _Vehicles, time: Array, flows: CellFlows, entry_cost: Array) -> tuple[_Vehicles, Array]:
        """Go on until the time is spent, or a face is reached. Returns the time that is left too."""
        cell = vehicles.cell
        offset = vehicles.position - cell.astype(time.dtype)
        velocity, slope = _velocity(flows, offset)
        side = jnp.sign(velocity)
        may_cross = jnp.where(side < 0, *_by_axis(flows.outflows)) > 0
        to_faces = _time_to_cover(0.5 - side * offset, jnp.where(may_cross, side * velocity, 0), slope)
        times = jnp.stack([time, *to_faces])
        event = jnp.where(time > 0, times.argmin(axis=0), 0)
        spent = jnp.take_along_axis(times, event[None], axis=0)[0]

        travelled = spent[None] * velocity * _relative_growth(jnp.expm1, 1 / 2, slope * spent[None])
        later_cell = cell + jnp.stack([event == 1, event == 2]) * side.astype(cell.dtype)
        face = 2 * (event - 1) + (jnp.where(event == 1, side[0], side[1]) > 0)
        arrives = (event > 0) & has_exit.at[face, *cell].get(mode="clip")
        later = vehicles._replace(
            position=vehicles.position + travelled,
            cell=later_cell,
            has_arrived=vehicles.has_arrived | arrives,
            clock=vehicles.clock + spent,
            cost=vehicles.cost + spent * flows.cost_rate + jnp.where(arrives, entry_cost, 0),
        )
        return later, jnp.where(arrives | (event == 0), 0, time - spent)

    @jax.jit
    def flows_of(snapshot: Array) -> CellFlows:
        flows = cell_flows(discrete.at_snapshot(snapshot), *solution.snapshot(discrete, snapshot), group)
        return jax.tree.map(lambda values: solution.hardware.distribute(values[0], axes=(0, 1)), flows)

    def interval(state: tuple[_Vehicles, CellFlows], number: Array) -> tuple[tuple[_Vehicles, CellFlows], Array]:
        vehicles, first_flows = state
        last_flows = flows_of(number + 1)
        charged = (discrete.at_snapshot(number + end).entry_cost[group] for end in (0, 1))
        ends = solution.hardware.replicate(
            tuple(zip((first_flows, last_flows), map(discrete.grid.unflatten, charged), strict=True))
        )

        def flows_at(cell: Array, fraction: Array) -> tuple[CellFlows, Array]:
            """Return the flows and the entry cost in each vehicle's cell."""
            first, last = jax.tree.map(lambda values: values.at[tuple(cell)].get(mode="clip"), ends)
            return interpolate(first, last, fraction)

        def step(vehicles: _Vehicles, fraction: Array) -> _Vehicles:
            has_set_out = vehicles.delay < duration
            is_under_way = has_set_out & ~vehicles.has_arrived & _in_cell(reachable, vehicles.cell)
            time = jnp.where(is_under_way, duration - vehicles.delay, 0)
            vehicles = vehicles._replace(delay=jnp.where(has_set_out, 0, vehicles.delay - duration))
            middle = fraction + 0.5 / own_steps

            def leg(_: Array, state: tuple[_Vehicles, Array]) -> tuple[_Vehicles, Array]:
                return drive_leg(*state, *flows_at(state[0].cell, middle))

            return lax.fori_loop(0, _LEGS, leg, (vehicles, time))[0]

        def sample(vehicles: _Vehicles, fractions: Array) -> tuple[_Vehicles, Array]:
            vehicles = fold(step, vehicles, fractions)
            return vehicles, vehicles.position

        fractions = jnp.arange(own_steps, dtype=discrete.dtype) / own_steps
        vehicles, positions = lax.scan(sample, vehicles, fractions.reshape(_SAMPLES, -1))
        return (vehicles, last_flows), positions

    numbers = jnp.arange(len(solution.density) - 1, dtype=jnp.int32)
    cell = jnp.floor(start + 0.5).astype(jnp.int32)
    departure = jnp.where(departure < 0, 0, departure)
    wait = _wait_at_origin(discrete, solution, group, cell, departure)
    first = _Vehicles(start, cell, departure + wait, jnp.zeros(wait.shape, bool), departure + wait, wait)
    # A derivative follows each interval again, and so stores only the flows at the snapshots.
    (last, _), positions = lax.scan(jax.checkpoint(interval, prevent_cse=False), (first, flows_of(numbers[0])), numbers)
    arrival = jnp.where(last.has_arrived, last.clock, jnp.nan)
    cost = jnp.where(_in_cell(reachable, cell), last.cost, jnp.nan)
    return jnp.concatenate([start[None], positions.reshape(-1, *start.shape)]), arrival, cost


def _wait_at_origin(
    discrete: DiscreteProblem, solution: SolutionFields, group: Array, cell: Int[Array, "2 vehicle"], departure: Array
) -> Float[Array, " vehicle"]:
    """Return how long each vehicle waits in a first-in, first-out queue, which is linear between the snapshots.

    The vehicles ahead of it are all that wait in its cell, less those that have come after it.
    """
    intervals, steps, sources = discrete.level.profile.shape
    source = jax.vmap(_in_cell, (0, None))(discrete.grid.unflatten(discrete.source), cell)
    source = jnp.where((jnp.array(discrete.level.source_groups) == group)[:, None], source, 0)
    cumulative = jnp.pad(jnp.cumsum(discrete.level.profile.reshape(-1, sources).T, axis=1), ((0, 0), (1, 0)))
    all_steps = jnp.arange(intervals * steps + 1, dtype=discrete.dtype)

    def come_by(times: Float[Array, "time vehicle"]) -> Array:
        return (source[:, None] * jax.vmap(partial(jnp.interp, times, all_steps))(cumulative)).sum(axis=0)

    def queue_at(snapshot: Array) -> Array:
        return _in_cell(solution.hardware.replicate(solution.waiting[snapshot])[group], cell) / discrete.density_unit

    def add_interval(wait: Array, number: Array) -> Array:
        times = jnp.maximum(jnp.stack([number, number + 1])[:, None].astype(wait.dtype) * steps, departure[None])
        queue = interpolate(queue_at(number)[None], queue_at(number + 1)[None], times / steps - number)
        first, last = queue - (come_by(times) - come_by(departure[None]))
        share = jnp.where(last > 0, 1, safe_divide(first, first - last))
        return wait + jnp.where(first > 0, share * (times[1] - times[0]), 0)

    return fold(jax.checkpoint(add_interval, prevent_cse=False), 0 * departure, jnp.arange(intervals, dtype=jnp.int32))


def _velocity(flows: CellFlows, offset: Float[Array, "2 vehicle"]) -> tuple[Float[Array, "2 vehicle"], Array]:
    """Return the velocity at that offset from the middle of each vehicle's cell, and its slope along each axis.

    It is the sum of two parts. As far as a cell's inflow and outflow balance, the velocity is interpolated linearly
    between opposite faces, as in Pollock's particle tracking. Any further outflow adds a uniform velocity.
    Where a cell's traffic leaves by two opposite faces, the cell is divided between them in proportion to their flows,
    so that a vehicle on a ridge of the potential takes one of the two ways.
    """
    leaving = flows.leaving_speeds()
    entering = per_direction(lambda outflow: jnp.maximum(-outflow, 0) / flows.density, flows.outflows)
    larger = jnp.maximum(entering.total(), leaving.total())
    passing = safe_divide(entering.total(), larger)[None]
    out_backwards, out_forwards = _by_axis(leaving)
    in_forwards, in_backwards = _by_axis(
        per_direction(lambda speed: speed * safe_divide(leaving.total(), larger), entering)
    )
    along = offset + 0.5
    at_start = in_forwards - passing * out_backwards
    slope = passing * out_forwards - in_backwards - at_start
    velocity = at_start + along * slope + (1 - passing) * (out_forwards - out_backwards)
    speed = out_backwards + out_forwards
    is_ridge = (out_backwards > 0) & (out_forwards > 0)
    on_ridge = jnp.where(along * speed >= out_backwards, speed, -speed)
    return jnp.where(is_ridge, on_ridge, velocity), jnp.where(is_ridge, 0, slope)


def _by_axis(faces: Neighbours) -> tuple[Float[Array, "2 vehicle"], Float[Array, "2 vehicle"]]:
    """Return the values of the faces at the lower end of each axis, and of those at the upper end."""
    return jnp.stack([faces.west, faces.south]), jnp.stack([faces.east, faces.north])


def _in_cell(values: Array, cell: Int[Array, "2 vehicle"]) -> Array:
    return values.at[tuple(cell)].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _time_to_cover(distance: Array, speed: Array, slope: Array) -> Array:
    """Return the time for a distance along which the speed changes with that slope.

    It is ∞ if it is far longer than a step, since the derivative could then overflow.
    """
    distance = jnp.where(distance < 0, 0, distance)
    is_near = (speed > 0) & (distance < 4 * speed) & (slope * distance > -0.99 * speed)
    at_first_speed = jnp.where(is_near, distance, 0) / jnp.where(is_near, speed, 1)
    return jnp.where(is_near, at_first_speed * _relative_growth(jnp.log1p, -1 / 2, slope * at_first_speed), jnp.inf)


def _relative_growth(function: Callable[[Array], Array], second_coefficient: float, z: Array) -> Array:
    """Return function(z) / z, for a function whose series at 0 is z + second_coefficient z² + …"""
    is_small = jnp.abs(z) < 1e-4
    safe = jnp.where(is_small, 1, z)
    return jnp.where(is_small, 1 + second_coefficient * z, function(safe) / safe)
