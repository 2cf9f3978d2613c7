"""The methods by name. Each runs on a market, and hands back what the solution is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment import deterministic, frank_wolfe, path_newton, saturation, stochastic
from jaxtraffic.assignment.arrangement import Junctions
from jaxtraffic.assignment.choice import may_be_deterministic
from jaxtraffic.assignment.loading import Loading, destination_flows, load
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.trees import shortest_trees
from jaxtraffic.errors import InputError, require_choice
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.arrays import is_traced, ratio
from jaxtraffic.numerics.loop import Goal, Record
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.numerics.supervision import Supervisor

METHODS = ("auto", "newton", "frank-wolfe", "msa", "msa-newton")
# The paper's relative precision at which MSA gives way to Newton's method.
_HANDOVER = 0.1
# The share of the links travelled that may be parts of loops before the user is warned.
HEAVY_CYCLING = 0.25


class Run(NamedTuple):
    market: Market
    goal: Goal
    supervisor: Supervisor
    by_destination: bool
    longest_path: int
    pool_scale: float
    junctions: Callable[[], tuple[Junctions, ...]]  # for a loading by destination, where the market has none


class Found(NamedTuple):
    flow: Float[Array, " link"]
    od_cost: Float[Array, " trip"]
    od_flow: Float[Array, " trip"]
    objective: Float[Array, ""]
    record: Record
    is_pressed: Bool[Array, ""]  # against a capacity
    destination_flow: Float[Array, "link column"] | None = None
    loading: Loading | None = None  # of a stochastic choice
    deterministic_gap: Float[Array, ""] | None = None
    # For derivatives: the traffic and the pool of the deterministic Newton method, or the junctions and the sharpness.
    kept: tuple[Any, Any] | None = None


class Method(NamedTuple):
    run: Callable[[Run], Found]
    max_iterations: int


def method_for(name: str, is_stochastic: bool) -> Method:
    require_choice("method", name, METHODS)
    table = _STOCHASTIC if is_stochastic else _DETERMINISTIC
    if name not in table:
        kind = "stochastic" if is_stochastic else "deterministic"
        raise InputError(f"the method {name!r} does not serve a {kind} choice. Use one of: {', '.join(table)}.")
    return table[name]


@jax.jit
def _first_record(market: Market) -> Record:
    return Record.empty(["objective", "gap"], market.dtype).halted_if(~market.is_valid, Status.INVALID)


def _path_newton(run: Run) -> Found:
    market = run.market
    state = path_newton.run(
        market, _first_record(market), run.goal, run.supervisor.at("newton"), run.longest_path, run.pool_scale
    )
    parts = path_newton.destination_flows(market, state) if run.by_destination else None
    return _certified(market, state.traffic, state.record, run.goal)._replace(
        destination_flow=parts, kept=(state.traffic, state.pool)
    )


def _frank_wolfe(run: Run) -> Found:
    market = run.market
    state = frank_wolfe.run(
        market, _first_record(market), run.goal, run.supervisor.at("frank-wolfe"), run.by_destination
    )
    return _certified(market, state.traffic, state.record, run.goal)._replace(destination_flow=state.by_destination)


@jax.jit
def _certified(market: Market, traffic: deterministic.Traffic, record: Record, goal: Goal) -> Found:
    """The gap once more, at the true costs: the iterations gave free links a tiny one."""
    flow, price = traffic.flow[: market.graph.links], traffic.cost[market.graph.links :]
    cost = market.costs.at(flow)
    od_cost = shortest_trees(market, cost).od_cost
    gap = deterministic.relative_gap(market, traffic.flow, cost, od_cost)
    record = record.halted_if((record.value <= goal.tolerance) & (gap > goal.tolerance), Status.STALLED)
    record = record._replace(value=jnp.where(record.value < 1, gap, record.value))
    made = deterministic.trips_made(market, traffic.flow)
    return Found(
        flow,
        od_cost,
        made,
        deterministic.beckmann(market, traffic.flow, price),
        record,
        saturation.is_pressed(market, traffic.margin),
    )


def _markovian(run: Run, averages: Goal | None, ends_with_newton: bool) -> Found:
    market, task = run.market, stochastic.Task(run.market, jnp.asarray(run.goal.tolerance))
    state = stochastic.start(market, _first_record(market))
    if averages is not None:
        state = loop.iterate(stochastic.msa_step, task, state, averages, run.supervisor.at("msa"))
        state = stochastic.handed_to_newton(state) if ends_with_newton else state
    if ends_with_newton and loop.may_be_running(state.record, run.goal):
        state = loop.iterate(stochastic.newton_step, task, state, run.goal, run.supervisor.at("newton"))
    found = _concluded(market, state, run.by_destination)._replace(kept=(market.junctions, state.point.sharpness))
    if market.junctions or is_traced(found):
        return found

    # The shared elimination also counts the loops through a destination, which no trip makes.
    if state.point.loading.is_singular and state.record.value > run.goal.tolerance:
        again = run._replace(
            market=market._replace(junctions=run.junctions()), supervisor=run.supervisor.at("again ", "")
        )
        return _markovian(again, averages, ends_with_newton)
    if state.point.loading.cycling > HEAVY_CYCLING and state.point.loading.is_sound:
        cycling = _cycling(market._replace(junctions=run.junctions()), state.point)
        return found._replace(loading=state.point.loading._replace(cycling=cycling))
    return found


@jax.jit
def _cycling(market: Market, point: stochastic.Point) -> Float[Array, ""]:
    return load(market, market.costs.at(point.flow), point.sharpness, is_rough=False)[0].cycling


@jax.jit(static_argnames="by_destination")
def _concluded(market: Market, state: stochastic.State, by_destination: bool) -> Found:
    assert market.choice is not None
    point, cost = state.point, market.costs.at(state.point.flow)
    excess = ratio(point.loading.excess_cost, (point.flow * cost).sum())
    return Found(
        flow=point.flow,
        od_cost=point.loading.od_cost,
        od_flow=market.demand.made(point.loading.od_cost),
        objective=-point.merit,
        record=state.record,
        is_pressed=saturation.is_pressed(market, 1 - point.flow / market.costs.law.limit),
        destination_flow=destination_flows(market, cost, point.sharpness) if by_destination else None,
        loading=point.loading,
        deterministic_gap=excess if may_be_deterministic(market.choice) else None,
    )


_DETERMINISTIC = {
    "auto": Method(_path_newton, 1000),
    "newton": Method(_path_newton, 1000),
    "frank-wolfe": Method(_frank_wolfe, 10_000),
}
_STOCHASTIC = {
    "auto": Method(lambda run: _markovian(run, None, True), 1000),
    "newton": Method(lambda run: _markovian(run, None, True), 1000),
    "msa": Method(lambda run: _markovian(run, run.goal, False), 20_000),
    "msa-newton": Method(lambda run: _markovian(run, run.goal.handing_over(at=_HANDOVER, not_before=1), True), 20_000),
}
