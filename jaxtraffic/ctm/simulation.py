"""The traffic at given shares, and its cost, in the user's units. The hand-derived adjoint differentiates both."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.ctm import checks
from jaxtraffic.ctm.adjoint import trace_of
from jaxtraffic.ctm.buffers import Chain
from jaxtraffic.ctm.fractions import UNLIMITED, closeness, with_derivative_of
from jaxtraffic.ctm.model import Model
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.rates import Capacities, Roads
from jaxtraffic.ctm.scheme import Inputs, Moment, at_origins, evolve
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import is_traced, ratio
from jaxtraffic.numerics.derivatives import only_if
from jaxtraffic.numerics.hardware import padded_to
from jaxtraffic.numerics.indexing import take


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traffic:
    """The traffic at every step, the horizon included; or, as a cost is given it, at one.

    Cells are in the order of `Problem.cell_link`, and origins in that of `Problem.origins`.

    Attributes:
        time: When the step starts.
        vehicles: In each cell. Divide by `Problem.cell_length` for the density.
        background: Those of them that follow the splits.
        outflow: The flow out of each cell during the step, in vehicles per unit of time.
        queue: The vehicles in each origin's buffers, with the step's own demand.
        departures: The flow out of those.
    """

    time: Float[Array, "*step"]
    vehicles: Float[Array, "*step cell"]
    background: Float[Array, "*step cell"]
    outflow: Float[Array, "*step cell"]
    queue: Float[Array, "*step origin"]
    departures: Float[Array, "*step origin"]


def simulate(problem: Problem, shares: ArrayLike | None = None) -> Traffic:
    """Run the cell transmission model. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: From `Problem.build`.
        shares: Of all vehicles, [step, trip, path]; by default `problem.shares`. They need not add up to 1, so that
            one can be varied alone.

    Raises:
        InputError: For a number that is out of its range. Under a trace the result is NaN instead.
    """
    return _simulated(_checked_model(problem, shares))


def plain_simulate(problem: Problem, shares: ArrayLike | None = None) -> Traffic:
    """`simulate` without the hand-derived adjoint, for checks: JAX itself differentiates every step, in either mode."""
    return _simulated(_checked_model(problem, shares), is_plain=True)


def objective(problem: Problem, shares: ArrayLike | None = None) -> Float[Array, ""]:
    """The cost of `simulate(problem, shares)`: by default the total travel time, the paper's (17) times the step."""
    return _objective(_checked_model(problem, shares))


def _checked_model(problem: Problem, shares: Any) -> Model:
    problem = checks.with_checked_shapes(problem if shares is None else replace(problem, shares=shares))
    if not is_traced(problem):
        checks.validate(problem, "sum")
    return Model.of(problem)


@jax.jit(static_argnames="is_plain")
def _simulated(model: Model, is_plain: bool = False) -> Traffic:
    return only_if(model.is_valid("sum"), traffic_of(model, path_flows(model, model.shares), is_plain))


@jax.jit
def _objective(model: Model) -> Float[Array, ""]:
    return only_if(model.is_valid("sum"), cost_of(model, traffic_of(model, path_flows(model, model.shares))))


def path_flows(model: Model, shares: Float[Array, "step trip path"]) -> Float[Array, "step path trip"]:
    """The vehicles that set out in each step, with the paths before the trips, as the kernels have them."""
    return jnp.swapaxes(shares * model.mesh.is_path[None], 1, 2) * (model.time_step * model.demand)[:, None]


def traffic_of(model: Model, entering: Float[Array, "step path trip"], is_plain: bool = False) -> Traffic:
    """A `plain` run is differentiated by JAX itself, and not by the adjoint."""
    mesh, wiring, step = model.mesh, model.mesh.wiring, model.time_step
    nothing = closeness(model.demand) * mesh.typical_capacity.astype(model.dtype)
    chain, inputs = Chain(wiring, mesh.buffer_size.astype(model.dtype), nothing), _inputs(model, entering)
    trace = evolve(chain, inputs, is_plain=True)[0] if is_plain else trace_of(chain, inputs)
    steps = mesh.segments[0] * mesh.segments[1]
    load, rates, background, queue = jax.tree.map(
        lambda rows: rows.reshape(steps, *rows.shape[2:])[: mesh.steps + 1], trace
    )
    turning = load.turn * rates.turn
    outflow = (load.cell * rates.cell).at[:, wiring.last_cell].add(turning[..., : wiring.links].sum(axis=1))
    return Traffic(
        time=step * jnp.arange(mesh.steps + 1, dtype=model.dtype),
        vehicles=load.cell,
        background=jnp.zeros_like(load.cell) if background is None else background,
        outflow=outflow / step,
        queue=queue,
        departures=at_origins(wiring, turning) / step,
    )


def travel_time(model: Model, traffic: Traffic) -> Float[Array, ""]:
    return model.time_step * (traffic.vehicles[:-1].sum() + traffic.queue[:-1].sum())


def cost_of(model: Model, traffic: Traffic) -> Float[Array, ""]:
    def checked(cost: Any, traffic: Traffic) -> Array:
        value = jnp.asarray(cost(traffic, model.parameters), model.dtype)
        if value.shape:
            raise InputError(f"a cost has the shape {value.shape}. Return one number: the sum, perhaps.")
        return value

    if model.running_cost is None:
        total = travel_time(model, traffic)
    else:
        steps = jax.tree.map(lambda rows: rows[:-1], traffic)
        total = model.time_step * jax.vmap(lambda now: checked(model.running_cost, now))(steps).sum()
    if model.terminal_cost is None:
        return total
    return total + checked(model.terminal_cost, jax.tree.map(lambda rows: rows[-1], traffic))


def split_table(model: Model) -> Float[Array, "step turn approach"]:
    wiring = model.mesh.wiring
    table = jnp.zeros((len(model.splits), wiring.turns.target.size), model.dtype)
    table = table.at[:, wiring.split_turn].set(ratio(model.splits, model.split_sums()))
    return table.reshape(-1, *wiring.turns.target.shape)


def _inputs(model: Model, entering: Float[Array, "step path trip"]) -> Inputs:
    """In the kernels' units: vehicles, cells and steps."""
    mesh, wiring, step = model.mesh, model.mesh.wiring, model.time_step

    segments, length = mesh.segments

    def in_segments(rows: Array, mode: str = "edge", count: int = segments) -> Array:
        return padded_to(rows, count * length, mode=mode).reshape(count, length, *rows.shape[1:])

    def by_approach(links: Array, origins: ArrayLike, dummy: float) -> Array:
        rest = (*links.shape[:-1], wiring.origins)
        return jnp.concatenate(
            [links, jnp.full(rest, origins, links.dtype), jnp.full((*rest[:-1], 1), dummy, links.dtype)], -1
        )

    def per_step(speed: Array) -> Array:
        share = speed / model.top_speed
        return with_derivative_of(share, jnp.where(share > 1 - closeness(share), 1, share))

    def bounded(amount: Array, factor: Array) -> Array:
        return jnp.where(amount < jnp.inf, jnp.where(amount < jnp.inf, amount, 0) * factor, UNLIMITED)

    cell_length, speed = model.top_speed * step, per_step(model.speed)
    loaded = segments if wiring.has_background else min(segments, -(-len(entering) // length) + 1)
    entering = in_segments(entering.reshape(len(entering), wiring.paths), "constant", loaded)
    if wiring.has_background:
        background = step * model.background * model.has_splits()[None, wiring.links : -1]
        entering = jnp.concatenate([entering, in_segments(background, "constant")], axis=2)
    capacity = in_segments(step * model.capacity)
    capacities = Capacities(
        capacity[..., mesh.cell_link], by_approach(capacity, bounded(model.origin_capacity, step), 0)
    )
    roads = Roads(
        speed=take(speed, mesh.cell_link),
        wave_speed=take(per_step(model.wave_speed), mesh.cell_link),
        jam=take(bounded(model.jam_density, cell_length), mesh.cell_link),
        approach_speed=by_approach(speed, 1, 1),
        priority=by_approach(model.priority, model.origin_priority, 1),
    )
    if not wiring.has_background:
        return Inputs(Moment(entering, capacities, None), roads, None)
    initial = take(model.initial_density * model.has_splits()[: wiring.links] * cell_length, mesh.cell_link)
    return Inputs(Moment(entering, capacities, in_segments(split_table(model))), roads, initial)
