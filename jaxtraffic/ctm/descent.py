"""Projected descent on the advice, by optax, from one start or many.

The *advice* is the shares of the vehicles that follow it, [step, path, trip]. Starts run side by side, under `vmap` and
across the devices, in as many rounds as keep the memory bounded.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.ctm.model import Model
from jaxtraffic.ctm.simulation import cost_of, traffic_of
from jaxtraffic.numerics import simplex
from jaxtraffic.numerics.arrays import ratio, select
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.indexing import rounded_up
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.outcome import STATIC, Status

Advice = Float[Array, "step path trip"]

# The descent has settled when so many iterations have improved on the best by no more than the tolerance.
WINDOW = 20
# The cost jumps: the least trickle towards a closed link holds up all who share its cell. So a share below this is 0.
_LEAST_SHARE = 1e-9
# For the same reason, every second random start keeps a part of the paths, at random steps, unused for so long.
_HELD_PART, _HELD_FOR = 0.35, 30


def _rprop() -> optax.GradientTransformation:
    """optax's Rprop returns the update of the step before. The current one is in its state."""
    inner = optax.rprop(0.1, min_step_size=1e-9, max_step_size=0.5)

    def update(gradient: Any, state: Any, parameters: Any = None) -> tuple[Any, Any]:
        _, state = inner.update(gradient, state, parameters)
        return jax.tree.map(jnp.negative, optax.tree.get(state, "prev_updates")), state

    return optax.GradientTransformation(inner.init, update)


RPROP = _rprop()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    model: Model
    hardware: Hardware
    first: Advice  # the first start; the others are random
    seed: Int[Array, ""]
    tolerance: Float[Array, ""]
    max_iterations: Int[Array, ""]  # of a round
    optimizer: optax.GradientTransformation = field(metadata=STATIC)
    starts: int = field(metadata=STATIC)
    width: int = field(metadata=STATIC)  # starts to a round

    @property
    def rounds(self) -> int:
        return -(-self.starts // self.width)

    @property
    def lanes(self) -> Int[Array, " lane"]:
        """Those past the width are padding, for the devices to have equal shares."""
        return jnp.arange(rounded_up(self.width, self.hardware.count), dtype=jnp.int32)

    def over_starts(self, function: Callable[["Task", Array, Any], Any], count: Array, batch: Any) -> Any:
        def on_device(shared: tuple[Task, Array], batch: Any) -> Any:
            if self.width > self.hardware.count:
                return jax.vmap(partial(function, *shared))(batch)
            return jax.tree.map(lambda leaf: leaf[None], function(*shared, jax.tree.map(lambda leaf: leaf[0], batch)))

        return self.hardware.on_parts(on_device, (self, count), batch)


class _Walker(NamedTuple):
    advice: Advice
    optimizer: optax.OptState
    is_held: Bool[Array, "step path trip"]
    best: Advice
    cost: Float[Array, ""]  # of the best


class Best(NamedTuple):
    advice: Advice
    cost: Float[Array, ""]
    improvement: Float[Array, ""]  # at the end of its round


class State(NamedTuple):
    walkers: _Walker
    recent: Float[Array, "window 2"]  # the least and the mean of the walkers' costs
    age: Int[Array, ""]  # of the round
    number: Int[Array, ""]
    best: Best
    record: Record


def overall_shares(model: Model, advice: Advice) -> Advice:
    """Of all vehicles, those that follow the advice and those that do not."""
    controlled = model.controlled_share[None, None]
    return controlled * advice + (1 - controlled) * jnp.swapaxes(model.shares, 1, 2)


def cost_of_advice(model: Model, advice: Advice) -> Float[Array, ""]:
    return cost_of(model, traffic_of(model, overall_shares(model, advice) * (model.time_step * model.demand)[:, None]))


@jax.jit
def start(task: Task) -> State:
    unknown = jnp.array(jnp.inf, task.model.dtype)
    record = Record.empty(["objective", "improvement"], unknown.dtype).halted_if(~task.model.is_valid(), Status.INVALID)
    walkers, zero = _walkers(task, jnp.int32(0)), jnp.int32(0)
    return State(walkers, jnp.full((WINDOW, 2), unknown), zero, zero, Best(task.first, unknown, unknown), record)


def step(task: Task, state: State) -> State:
    walkers = task.over_starts(_walked, state.age, state.walkers)
    is_real = (task.lanes < task.width) & (state.number * task.width + task.lanes < task.starts)
    own = jnp.where(is_real, task.hardware.whole(walkers.cost), jnp.inf)
    costs = jnp.stack([own.min(), own.mean(where=is_real)])
    earlier = state.recent[state.age % WINDOW]
    improvement = jnp.where(
        earlier == costs, 0, (earlier - costs) / jnp.maximum(jnp.abs(earlier), jnp.abs(costs))
    ).max()
    age = state.age + 1
    improvement = jnp.where(age > WINDOW + _HELD_FOR * (task.starts > 1), improvement, 1)

    leader = Best(task.hardware.whole(walkers.best[own.argmin()]), costs[0], improvement)
    best = select(leader.cost <= state.best.cost, leader, state.best)
    is_over = (improvement <= task.tolerance) | (age >= task.max_iterations)
    is_last = state.number + 1 == task.rounds
    value = jnp.where(is_over & is_last, best.improvement, jnp.where(is_last, improvement, 1))
    record = state.record.extended(1, value, objective=best.cost, improvement=improvement)
    record = record.halted_if(~jnp.isfinite(costs[0]), Status.INVALID).halted_if(
        is_over & is_last, Status.ITERATION_LIMIT
    )

    going_on = State(walkers, state.recent.at[state.age % WINDOW].set(costs), age, state.number, best, record)
    if task.rounds == 1:
        return going_on
    return lax.cond(
        is_over & ~is_last,
        lambda: going_on._replace(walkers=_walkers(task, state.number + 1), age=0 * age, number=state.number + 1),
        lambda: going_on,
    )


def _walked(task: Task, age: Array, walker: _Walker) -> _Walker:
    """Evaluate the advice, keep it if it is the best, and take a step."""
    is_allowed = task.model.mesh.is_path.T[None] & ~(walker.is_held & (age < _HELD_FOR))

    def feasible(point: Array) -> Advice:
        return simplex.projected(point, is_allowed, _LEAST_SHARE)

    cost, gradient = jax.value_and_grad(cost_of_advice, 1)(task.model, walker.advice)
    slope = simplex.tangent(gradient, walker.advice, is_allowed)
    updates, optimizer = optax.with_extra_args_support(task.optimizer).update(
        slope,
        walker.optimizer,
        walker.advice,
        value=cost,
        grad=slope,
        value_fn=lambda point: cost_of_advice(task.model, feasible(point)),
    )
    advice = feasible(optax.apply_updates(walker.advice, updates))
    is_sound, is_better = jnp.isfinite(slope).all(), cost < walker.cost
    return _Walker(
        advice=advice,
        optimizer=optax.tree.cast_like(optimizer, walker.optimizer),
        is_held=walker.is_held,
        best=jnp.where(is_better, walker.advice, walker.best),
        cost=jnp.where(is_sound, jnp.minimum(cost, walker.cost), jnp.nan),
    )


def _walkers(task: Task, number: Int[Array, ""]) -> _Walker:
    """The starts of a round."""
    return task.over_starts(_walker, number, task.lanes)


def _walker(task: Task, number: Int[Array, ""], lane: Int[Array, ""]) -> _Walker:
    """It is drawn from the seed and its own index, whatever the width of the rounds."""
    model, shape, index = task.model, task.first.shape, number * task.width + lane
    advice, is_held = task.first, jnp.zeros(shape, bool)
    if task.starts > 1:
        weight_key, hold_key = jax.random.split(jax.random.fold_in(jax.random.key(task.seed), index))
        weight = jax.random.exponential(weight_key, shape, model.dtype) * model.mesh.is_path.T[None]
        is_held = jax.random.bernoulli(hold_key, _HELD_PART, shape) & (weight < weight.max(axis=1, keepdims=True))
        is_random = (index > 0) & ((model.demand > 0) & (model.controlled_share > 0)[None])[:, None]
        is_held &= is_random & (index % 2 == 1)
        weight = jnp.where(is_held, 0, weight)
        advice = jnp.where(is_random, ratio(weight, weight.sum(axis=1, keepdims=True)), advice)
    return _Walker(advice, task.optimizer.init(advice), is_held, advice, jnp.array(jnp.inf, model.dtype))


@jax.jit
def with_control(task: Task, controlled_share: Float[Array, ""], shares: Advice) -> Task:
    """The task if this share of every trip follows advice, starting from these shares of all vehicles."""
    model = replace(task.model, controlled_share=jnp.full_like(task.model.controlled_share, controlled_share))
    advice = (shares - (1 - controlled_share) * jnp.swapaxes(model.shares, 1, 2)) / controlled_share
    return replace(task, model=model, first=simplex.projected(advice, model.mesh.is_path.T[None], _LEAST_SHARE))
