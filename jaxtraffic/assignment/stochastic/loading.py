"""The stochastic network loading, the paper's FP(t): the flows w̃ at fixed link costs, and their derivative.

Each destination's travellers follow a Markov chain. `logit.py` makes the chains for logit with a single β, and
`markov.py` for any choice model. Both have a `prepare`, a `make_chain`, and chains with the same methods.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.assignment.choice import with_max_beta
from jaxtraffic.assignment.discretisation import DiscreteProblem, of_class
from jaxtraffic.assignment.layout import Batches
from jaxtraffic.assignment.stochastic import logit, markov
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.indexing import take_or_fill


class Loading(NamedTuple):
    """The result of loading all trips at given link costs.

    Attributes:
        flow: The links' flows w̃, which are the gradient of Σ g τ.
        od_cost: Each trip's expected perceived cost τ, which is 0 for a trip that is not routed.
        exists: False if travellers would cycle for ever.
        is_singular: Whether this loading, or one tried before it, failed only for want of precision.
        cycling: An estimate from below of the share of the links travelled that are parts of loops.
        excess_cost: What the choices at deterministic nodes cost more than the best ones.
    """

    flow: Float[Array, " link"]
    od_cost: Float[Array, " trip"]
    exists: Bool[Array, ""]
    is_singular: Bool[Array, ""]
    cycling: Float[Array, ""]
    excess_cost: Float[Array, ""]


def load(
    discrete: DiscreteProblem, cost: Float[Array, " link"], max_beta: Float[Array, ""], in_float32: bool
) -> tuple[Loading, Any]:
    """Return the loading FP(t) at the links' costs, and its chains for `hessian_product`.

    `max_beta` is the β of a deterministic node, and the most that any other may have. `in_float32` allows the chains
    to be of that precision. XLA makes no chains unless they are used.
    """
    discrete, prepared = _prepare(discrete, cost, max_beta)

    def load_batch(shared: tuple[DiscreteProblem, Any], batch: Batches) -> tuple[Any, ...]:
        discrete, prepared = shared
        chain, od_cost, exists = _loaded_chain(discrete, prepared, batch)
        visits = jnp.maximum(chain.node_flows(), 0)
        # Each loop is counted once, at the last of its nodes to be eliminated, and has two links or more.
        returns = (visits * jnp.clip(chain.factors.returns, 0, 1)).sum()
        terms = (chain.arc_flows(discrete, False), returns, visits.sum(), chain.excess_cost())
        return chain.linearise(discrete, in_float32), od_cost, exists, terms

    hardware = discrete.hardware
    chains, od_cost, exists, terms = hardware.map(load_batch, (discrete, prepared), discrete.batches)
    od_cost, flow, returns, visits, excess = hardware.replicate([od_cost, *(term.sum(axis=0) for term in terms)])
    flow = jnp.maximum(discrete.graph.on_links(flow), 0)
    is_singular = (
        hardware.agree(logit.is_singular(discrete, prepared)) if discrete.shares_elimination else jnp.array(False)
    )
    loading = Loading(
        flow=flow,
        od_cost=discrete.by_trip(discrete.batches.trip, od_cost),
        exists=exists.all() & jnp.isfinite(flow.sum()) & ~is_singular,
        is_singular=is_singular,
        cycling=jnp.minimum(safe_divide(2 * returns, visits), 1),
        excess_cost=excess,
    )
    return loading, chains


def hessian_product(
    discrete: DiscreteProblem, loading: Loading, chains: Any, d_cost: Float[Array, " link"]
) -> Float[Array, " link"]:
    """Multiply a tangent of the links' costs by H = −∂w̃/∂t, which is symmetric and positive semidefinite."""
    slope = discrete.demand.slope(loading.od_cost) if discrete.demand.is_elastic else None

    def for_batch(shared: tuple[DiscreteProblem, Array, Any], chain: Any, batch: Batches) -> Array:
        discrete, d_cost, slope = shared
        batch_slope = None if slope is None else take_or_fill(slope, batch.trip, 0)
        return chain.flow_tangent(discrete, batch, discrete.graph.on_arcs(d_cost), batch_slope)

    d_flow = discrete.hardware.map_sum(for_batch, (discrete, d_cost, slope), chains, discrete.batches)
    return -discrete.graph.on_links(discrete.hardware.replicate(d_flow))


def class_arc_flows(
    discrete: DiscreteProblem, cost: Float[Array, " link"], max_beta: Array
) -> Float[Array, " class_arc"]:
    """Return the loading's flows on the class arcs."""
    return jnp.maximum(by_class_arc(discrete, _flows_by_batch(discrete, cost, max_beta, by_destination=False)), 0)


def destination_flows(
    discrete: DiscreteProblem, cost: Float[Array, " link"], max_beta: Array
) -> Float[Array, "link destination"]:
    """Return the loading's flows v by destination."""
    flows = _flows_by_batch(discrete, cost, max_beta, by_destination=True)
    return jnp.maximum(_by_link_and_destination(discrete, flows), 0)


def _flows_by_batch(discrete: DiscreteProblem, cost: Array, max_beta: Array, by_destination: bool) -> Array:
    return map_chains(lambda discrete, chain, *_: chain.arc_flows(discrete, by_destination), discrete, cost, max_beta)


def map_chains(
    function: Callable[[DiscreteProblem, Any, Batches, Any], Any],
    discrete: DiscreteProblem,
    cost: Float[Array, " link"],
    max_beta: Array,
    argument: Any = None,
) -> Any:
    """Load each batch at the links' costs, and return the stacked `function(discrete, chain, batch, argument)`."""

    def load_batch(shared: tuple[DiscreteProblem, Any, Any], batch: Batches) -> Any:
        discrete, prepared, argument = shared
        return function(discrete, _loaded_chain(discrete, prepared, batch)[0], batch, argument)

    return discrete.hardware.map(load_batch, (*_prepare(discrete, cost, max_beta), argument), discrete.batches)


def differentiable_load(
    discrete: DiscreteProblem, cost: Float[Array, " class_arc"], max_beta: Array, by_destination: bool, order: int = 1
) -> tuple[Array, Array, Array, Array | None]:
    """Return the class arcs' flows, τ, the trips made and perhaps the flows by destination, at the class arcs' costs.

    JAX can take their first derivatives, and those of τ up to that `order`.
    """

    def load_batch(shared: tuple[DiscreteProblem, Any], batch: Batches) -> tuple[Array, Array]:
        discrete, prepared = shared
        if discrete.shares_elimination:
            chain, od_cost, _ = _loaded_chain(discrete, prepared, batch)
        else:
            volumes = partial(_batch_volumes, discrete, batch)
            chain, od_cost = markov.differentiable_chain(discrete, of_class(prepared, batch), batch, volumes, order)
        return chain.arc_flows(discrete, by_destination), od_cost

    prepared = _chain_module(discrete).prepare(discrete, cost, max_beta)
    flows, od_cost = discrete.hardware.map(load_batch, (discrete, prepared), discrete.batches)
    od_cost = discrete.by_trip(discrete.batches.trip, discrete.hardware.replicate(od_cost))
    if not by_destination:
        return by_class_arc(discrete, flows), od_cost, discrete.demand.at(od_cost), None
    parts = _by_link_and_destination(discrete, flows)
    return by_class_arc(discrete, flows.sum(axis=-1)), od_cost, discrete.demand.at(od_cost), parts


def _chain_module(discrete: DiscreteProblem) -> ModuleType:
    return logit if discrete.shares_elimination else markov


def _prepare(discrete: DiscreteProblem, cost: Float[Array, " link"], max_beta: Array) -> tuple[DiscreteProblem, Any]:
    """Return the problem with its β limited, and the work that all destinations share."""
    assert discrete.choice is not None
    discrete = replace(discrete, choice=with_max_beta(discrete.choice, max_beta))
    return discrete, _chain_module(discrete).prepare(discrete, discrete.class_arc_costs(cost), max_beta)


def _loaded_chain(discrete: DiscreteProblem, prepared: Any, batch: Batches) -> tuple[Any, Array, Bool[Array, ""]]:
    chain, od_cost, exists = _chain_module(discrete).make_chain(discrete, of_class(prepared, batch), batch)
    return chain.load(discrete, batch, _batch_volumes(discrete, batch, od_cost)), od_cost, exists


def _batch_volumes(discrete: DiscreteProblem, batch: Batches, od_cost: Float[Array, " row"]) -> Float[Array, " row"]:
    return take_or_fill(discrete.demand.at(discrete.by_trip(batch.trip, od_cost)), batch.trip, 0)


def _by_link_and_destination(discrete: DiscreteProblem, flows: Float[Array, "batch step chunk column"]) -> Array:
    of_all_classes = flows.reshape(discrete.classes, -1, *flows.shape[1:]).sum(axis=0)
    return discrete.graph.on_links(jnp.moveaxis(of_all_classes, 0, 2)).reshape(discrete.graph.links, -1)


def by_class_arc(discrete: DiscreteProblem, flows: Float[Array, "batch *arc"]) -> Float[Array, " class_arc"]:
    """Return the sums of the batches' flows on the arcs, class by class."""
    by_class = flows.reshape(discrete.classes, -1, discrete.graph.tail.size).sum(axis=1)
    return by_class[:, : discrete.graph.link_arcs].ravel()
