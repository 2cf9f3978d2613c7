"""The planners' baseline: the bi-conjugate Frank–Wolfe method of Mitradjieva and Lindberg (2013)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.assignment.deterministic import Traffic, appraised, option_costs
from jaxtraffic.assignment.line_search import line_search
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.trees import Trees, walk
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.indexing import TRUSTED, block, for_blocks, take_or
from jaxtraffic.numerics.loop import NEVER, Goal, Record
from jaxtraffic.numerics.supervision import Supervisor

# Conjugacy needs an exact line search. After a step this near to its target, the earlier directions are forgotten.
_SLACK, _FULL_STEP = 1e-5, 0.99


class Flows(NamedTuple):
    total: Float[Array, " option"]
    by_destination: Float[Array, "link destination"] | None


class State(NamedTuple):
    traffic: Traffic
    by_destination: Float[Array, "link destination"] | None
    target: Flows  # of the coming step
    earlier_target: Flows
    step: Float[Array, ""]  # the last
    memory: Int[Array, ""]  # how many of the directions before the coming one it is conjugate to
    record: Record


def run(market: Market, record: Record, goal: Goal, supervisor: Supervisor, by_destination: bool) -> State:
    return loop.iterate(_step, market, _start(market, record, by_destination), goal, supervisor)


def all_or_nothing(market: Market, trees: Trees, by_destination: bool) -> Flows:
    """Every trip on its shortest path. Of elastic demand, those that are made at its cost (Evans 1976)."""
    hardware, made = market.hardware, market.demand.made(trees.od_cost)
    turns = jnp.arange(hardware.count, dtype=jnp.int32)
    flows = hardware.whole(hardware.sum(partial(_loaded, by_destination), (market, trees, made), turns))
    total = flows.sum(axis=1) if by_destination else flows
    if market.demand.is_elastic:
        total = jnp.concatenate([total, market.demand.volume - made])
    return Flows(total, flows if by_destination else None)


def _loaded(
    by_destination: bool, shared: tuple[Market, Trees, Array], turn: Array
) -> Float[Array, "link *destination"]:
    """By one device. They take the blocks of routes in turn, since later ones have longer paths."""
    market, trees, made = shared
    graph, width, columns = market.graph, market.block, market.batches.destination.shape[1]

    def load(first: Array, flows: Array) -> Array:
        routes = jax.tree.map(lambda field: block(field, first + turn * width, width), market.routes)
        volume = take_or(made, routes.trip, 0)[None]
        column = (routes.batch * columns + routes.column)[None]

        def add(_: Array, arcs: Array, flows: Array) -> Array:
            return flows.at[(arcs, column) if by_destination else arcs].add(volume, **TRUSTED)

        return walk(market, trees, routes, graph.nodes, add, flows)[0]

    nothing = jnp.zeros((graph.tail.size, market.batches.destination.size)[: 1 + by_destination], market.dtype)
    flows = for_blocks(len(market.routes.trip) - turn * width, market.hardware.count * width, load, nothing)
    return flows[: graph.links]


@partial(jax.jit, static_argnames="by_destination")
def _start(market: Market, record: Record, by_destination: bool) -> State:
    traffic = Traffic.none(market)
    parts = jnp.zeros((market.graph.links, market.batches.destination.size), market.dtype) if by_destination else None
    nothing = Flows(traffic.flow, parts)
    return State(traffic, parts, nothing, nothing, traffic.dearest, jnp.int32(0), record)


def _step(market: Market, state: State) -> State:
    costs = partial(option_costs, market, state.traffic.margin)
    flow, cost = state.traffic.flow, costs(state.traffic.flow)[0]
    direction = state.target.total - flow
    step = line_search(costs, flow, direction, cost, (cost * direction).sum(), _SLACK)
    # The first iteration finds the paths at free flow, and the second puts all trips on them.
    step = jnp.where(state.record.iterations <= 1, 1, step)
    flows = _blend([1 - step, step], Flows(flow, state.by_destination), state.target)

    traffic = state.traffic._replace(flow=flows.total)
    traffic, trees, record = appraised(market, traffic, state.record, state.record.iterations > 0, NEVER)
    shortest = all_or_nothing(market, trees, state.by_destination is not None)
    memory = jnp.where((step > _FULL_STEP) | (step == 0), 0, jnp.minimum(state.memory + 1, 2))
    weights = _conjugate_weights(state, flows.total, shortest.total, costs(flows.total)[1], step, memory)
    target = _blend(weights, shortest, state.target, state.earlier_target)

    descends = (traffic.cost * (target.total - flows.total)).sum() < 0
    target = jax.tree.map(lambda blend, plain: jnp.where(descends, blend, plain), target, shortest)
    return State(traffic, flows.by_destination, target, state.target, step, jnp.where(descends, memory, 0), record)


def _conjugate_weights(
    state: State, flow: Array, shortest: Array, slope: Array, step: Array, memory: Array
) -> list[Array]:
    """Of the shortest paths and the last two targets: the paper's β₀, β₁ and β₂, from its ν and μ."""
    last, earlier = state.target.total, state.earlier_target.total
    plain, previous, before = shortest - flow, last - flow, step * last + (1 - step) * earlier - flow

    def product(one: Array, other: Array) -> Array:
        return (one * slope * other).sum()

    def usable(weight: Array, is_known: Array) -> Array:
        return jnp.where(is_known & (weight > 0) & (weight < jnp.inf), weight, 0)

    mu = usable(-product(before, plain) / product(before, earlier - last), memory > 1)
    nu = usable(-product(previous, plain) / product(previous, previous) + mu * step / (1 - step), memory > 0)
    return [weight / (1 + nu + mu) for weight in (1, nu, mu)]


def _blend(weights: list[Array], *flows: Flows) -> Flows:
    return jax.tree.map(lambda *parts: sum(weight * part for weight, part in zip(weights, parts, strict=True)), *flows)
