"""The paper's FP(t): the flows w̃ that a stochastic choice gives at fixed link costs, and their derivative."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment import logit, markov
from jaxtraffic.assignment.arrangement import Batches
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.trees import by_trip
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.indexing import take_or


class Loading(NamedTuple):
    flow: Float[Array, " link"]  # w̃, the gradient of Σ g τ
    od_cost: Float[Array, " trip"]  # τ; 0 for a trip that is not routed
    is_sound: Bool[Array, ""]  # false if travellers would cycle for ever
    is_singular: Bool[Array, ""]  # if it, or one tried before it, was unsound only for want of precision
    cycling: Float[Array, ""]  # about the least share of the links travelled that are parts of loops
    excess_cost: Float[Array, ""]  # of the choices at deterministic nodes, over the best


def load(
    market: Market, cost: Float[Array, " link"], sharpness: Float[Array, ""], is_rough: bool
) -> tuple[Loading, Any]:
    """The loading, and its chains for `hessian_product`, perhaps rough ones. XLA makes none unless they are used."""
    market, shared = _prepared(market, cost, sharpness)

    def load_batch(given: tuple[Market, Any], batch: Batches) -> tuple[Any, ...]:
        market, _ = given
        chain, od_cost, is_sound = _loaded_chain(*given, batch)
        visits = jnp.maximum(chain.visits(), 0)
        # Each loop is counted once, at the last of its nodes to be eliminated, and has two links or more.
        returns = (visits * jnp.clip(chain.factors.returns, 0, 1)).sum()
        terms = (chain.arc_flows(market, False), returns, visits.sum(), chain.excess_cost())
        return chain.linearised(market, is_rough), od_cost, is_sound, terms

    chains, od_cost, is_sound, terms = market.hardware.map(load_batch, (market, shared), market.batches)
    od_cost, flow, returns, visits, excess = market.hardware.whole([od_cost, *(term.sum(axis=0) for term in terms)])
    flow = jnp.maximum(market.graph.on_links(flow), 0)
    od_cost = by_trip(market, market.batches.trip, od_cost)
    is_singular = jnp.array(False) if market.junctions else logit.is_singular(market, shared)
    is_sound = is_sound.all() & jnp.isfinite(flow.sum()) & ~is_singular
    return Loading(flow, od_cost, is_sound, is_singular, jnp.minimum(ratio(2 * returns, visits), 1), excess), chains


def hessian_product(
    market: Market, loading: Loading, chains: Any, change: Float[Array, " link"]
) -> Float[Array, " link"]:
    """H change, where H = −∂w̃/∂t is symmetric and positive semidefinite."""
    slope = market.demand.slope(loading.od_cost) if market.demand.is_elastic else None

    def respond(shared: tuple[Market, Array, Any], chain: Any, batch: Batches) -> Array:
        market, change, slope = shared
        own_slope = None if slope is None else take_or(slope, batch.trip, 0)
        return chain.response(market, batch, market.graph.on_arcs(change), own_slope)

    response = market.hardware.sum(respond, (market, change, slope), chains, market.batches)
    return -market.graph.on_links(market.hardware.whole(response))


def destination_flows(
    market: Market, cost: Float[Array, " link"], sharpness: Array
) -> Float[Array, "link destination"]:
    def load_batch(given: tuple[Market, Any], batch: Batches) -> Array:
        return _loaded_chain(*given, batch)[0].arc_flows(given[0], True)

    flows = market.hardware.map(load_batch, _prepared(market, cost, sharpness), market.batches)
    return jnp.maximum(market.graph.on_links(jnp.moveaxis(flows, 0, 2)).reshape(market.graph.links, -1), 0)


def differentiable_load(
    market: Market, cost: Float[Array, " link"], sharpness: Array, by_destination: bool
) -> tuple[Array, Array, Array, Array | None]:
    """The flows, τ, the trips made at τ, and perhaps the flows by destination, with first derivatives by JAX."""

    def load_batch(given: tuple[Market, Any], batch: Batches) -> tuple[Array, Array]:
        market, shared = given
        if market.junctions:
            chain, od_cost = markov.differentiable_chain(
                market, shared[0], shared[1], batch, partial(_volumes, market, batch)
            )
        else:
            chain, od_cost, _ = _loaded_chain(market, shared, batch)
        return chain.arc_flows(market, by_destination), od_cost

    shared = (cost, sharpness) if market.junctions else logit.prepare(market, cost, sharpness)
    flows, od_cost = market.hardware.map(load_batch, (market, shared), market.batches)
    od_cost = by_trip(market, market.batches.trip, market.hardware.whole(od_cost))
    if not by_destination:
        return market.graph.on_links(flows.sum(axis=0)), od_cost, market.demand.made(od_cost), None
    parts = market.graph.on_links(jnp.moveaxis(flows, 0, 2)).reshape(market.graph.links, -1)
    return parts.sum(axis=1), od_cost, market.demand.made(od_cost), parts


def _prepared(market: Market, cost: Float[Array, " link"], sharpness: Float[Array, ""]) -> tuple[Market, Any]:
    """`sharpness` is the β of a deterministic node, and the most that any other may have."""
    assert market.choice is not None
    market = market._replace(choice=market.choice._no_sharper_than(sharpness))
    return market, _scheme(market).prepare(market, cost, sharpness)


def _scheme(market: Market) -> ModuleType:
    return markov if market.junctions else logit


def _loaded_chain(market: Market, shared: Any, batch: Batches) -> tuple[Any, Float[Array, " row"], Bool[Array, ""]]:
    chain, od_cost, is_sound = _scheme(market).choose(market, shared, batch)
    return chain.loaded(market, batch, _volumes(market, batch, od_cost)), od_cost, is_sound


def _volumes(market: Market, batch: Batches, od_cost: Float[Array, " row"]) -> Float[Array, " row"]:
    return take_or(market.demand.made(by_trip(market, batch.trip, od_cost)), batch.trip, 0)
