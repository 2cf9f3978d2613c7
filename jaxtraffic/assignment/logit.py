"""The Markov chains of a logit choice with one β, for which a single elimination serves every destination.

With M = exp(−β t) on the arcs, z = (I − M)⁻¹ e_d sums the weights of all walks to d, and τ = −log(z / z_d) / β. An arc
carries y_tail M z_head, where y = (I − M)⁻ᵀ (g / z). The destination absorbs by having minus the total demand as its g.
Every weight is held relative to that of the shortest path between its ends, so none underflows, whatever β is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.assignment.arrangement import Batches
from jaxtraffic.assignment.choice import Logit
from jaxtraffic.assignment.market import Market
from jaxtraffic.network.elimination import Sweep
from jaxtraffic.network.graph import Graph
from jaxtraffic.network.linear import Factors, eliminated, row_sums, sweep_weights
from jaxtraffic.network.shortest import distances, is_destination, shortcuts
from jaxtraffic.numerics.indexing import TRUSTED, fold, summed_at, take

# The shortest paths serve only as units, so they may be those of costs rounded to this, whose sums are exact.
_GRAIN = 2.0**-10


class Walks(NamedTuple):
    """What all destinations share. Costs are in units of 1/β."""

    cost: Float[Array, "step chunk"]
    shortcut: Float[Array, " slot"]
    weight: Float[Array, " slot"]


class Chain(NamedTuple):
    factors: Factors
    arc_weight: Float[Array, "step chunk column"]  # M
    onward: Float[Array, "node column"]  # z
    inward: Float[Array, "node column"]  # y, which is 0 until the chain is loaded
    volume: Float[Array, " row"]

    def loaded(self, market: Market, batch: Batches, volume: Float[Array, " row"]) -> "Chain":
        sources = _over(_balanced(market.graph, batch, volume, volume), self.onward)
        return self._replace(inward=self.factors.solve_transposed(market.graph.plan, sources), volume=volume)

    def visits(self) -> Float[Array, "node column"]:
        """The paper's x: the flow that leaves each node."""
        return self.inward * self.onward

    def arc_flows(self, market: Market, by_destination: bool) -> Float[Array, "step chunk *column"]:
        def flows(chunk: tuple[Array, Array, Array]) -> Array:
            tail, head, weight = chunk
            each = take(self.inward, tail) * weight * take(self.onward, head)
            return each if by_destination else row_sums(each)

        return lax.map(flows, (market.graph.tail, market.graph.head, self.arc_weight))

    def excess_cost(self) -> Float[Array, ""]:
        return jnp.zeros((), self.onward.dtype)

    def linearised(self, market: Market, is_rough: bool) -> "Linearised":
        """A rough one is in float32, which halves the time and memory of a product and is ample for Newton's step."""
        graph, dtype = market.graph, jnp.float32 if is_rough else market.dtype
        inverse = _over(1, self.onward)

        def as_probability(start: Array, end: Array, weight: Array) -> Array:
            return (take(inverse, start) * weight * take(self.onward, end)).astype(dtype)

        factors = Factors(
            as_probability(graph.plan.lower.target, graph.plan.lower.source, self.factors.lower),
            as_probability(graph.plan.upper.target, graph.plan.upper.source, self.factors.upper),
            self.factors.returns.astype(dtype),
        )
        probability = as_probability(graph.tail, graph.head, self.arc_weight)
        return Linearised(factors, probability, self.visits().astype(dtype), self.volume.astype(dtype), _beta(market))


class Linearised(NamedTuple):
    """A loaded chain in the units in which z is 1: M is then the paper's P, and y its x."""

    factors: Factors
    probability: Float[Array, "step chunk column"]
    visits: Float[Array, "node column"]
    volume: Float[Array, " row"]
    beta: Float[Array, ""]

    def response(
        self,
        market: Market,
        batch: Batches,
        change: Float[Array, "step chunk"],
        demand_slope: Float[Array, " row"] | None,
    ) -> Float[Array, "step chunk"]:
        """The change of the arcs' flows for a `change` of their costs, by differentiating z, y and y M z in turn."""
        graph, beta, dtype = market.graph, self.beta, self.visits.dtype
        arcs = (graph.tail, graph.head, (-beta * change[..., None]).astype(dtype), self.probability)

        def pull(total: Array, chunk: tuple[Array, ...]) -> Array:
            tail, _, rate, probability = chunk
            return total.at[tail].add(rate * probability, **TRUSTED)

        def push(total: Array, chunk: tuple[Array, ...]) -> Array:
            tail, head, rate, probability = chunk
            return total.at[head].add(rate * probability * take(self.visits, tail), **TRUSTED)

        def flows(chunk: tuple[Array, ...]) -> Array:
            tail, head, rate, probability = chunk
            return row_sums(
                probability * (take(d_inward, tail) + take(self.visits, tail) * (rate + take(d_onward, head)))
            )

        d_onward = self.factors.solve(graph.plan, fold(pull, jnp.zeros_like(self.visits), arcs))
        at_origin, at_end = (take(d_onward, place) for place in _ends(batch))
        at_end = take(at_end, batch.column)
        d_volume = 0 if demand_slope is None else (demand_slope / beta).astype(dtype) * (at_end - at_origin)
        sources = _balanced(graph, batch, d_volume - self.volume * at_origin, d_volume - self.volume * at_end)
        d_inward = self.factors.solve_transposed(graph.plan, fold(push, sources, arcs))
        return lax.map(flows, arcs).astype(change.dtype)


def prepare(market: Market, cost: Float[Array, " link"], sharpness: Array) -> Walks:
    return walks_of(market.graph, _beta(market) * cost)


def walks_of(graph: Graph, scaled_cost: Float[Array, " link"]) -> Walks:
    plan, cost = graph.plan, graph.arc_costs(scaled_cost)
    shortcut = shortcuts(graph, jnp.ceil(cost / _GRAIN) * _GRAIN)
    shortcut = shortcut.at[: graph.dummy].set(0)  # a cycle's weight is held as it is
    least, inward, outward = (take(shortcut, slot) for slot in plan.fill[:3])
    entries = _weight(take(shortcut, plan.arc_slot) - cost.ravel())
    return Walks(cost, shortcut, eliminated(plan, entries, _weight((least - inward) - outward)))


def is_singular(market: Market, walks: Walks) -> Bool[Array, ""]:
    """Whether a pivot is so near to 1 that the destinations' negative demand would not cancel what arrives."""
    return (jnp.abs(1 - walks.weight[: market.graph.nodes]) < market.rounding**0.25).any()


def choose(market: Market, walks: Walks, batch: Batches) -> tuple[Chain, Float[Array, " row"], Bool[Array, ""]]:
    """The chain, the trips' expected costs τ, and whether they exist."""
    graph = market.graph
    distance = distances(graph, walks.shortcut, batch.destination)

    def relative(start: Array, end: Array, cost: Array, weight: Array) -> Array:
        def of_chunk(chunk: tuple[Array, ...]) -> Array:
            start, end, cost, weight = chunk
            return weight[:, None] * _weight((take(distance, start) - take(distance, end)) - cost[:, None])

        return lax.map(of_chunk, (start, end, cost, weight))

    def weights(sweep: Sweep) -> Array:
        return relative(
            sweep.target, sweep.source, take(walks.shortcut, sweep.slot), sweep_weights(sweep, walks.weight)
        )

    factors = Factors(weights(graph.plan.lower), weights(graph.plan.upper), walks.weight[: graph.nodes, None])
    onward = factors.solve(graph.plan, is_destination(graph, batch.destination).astype(distance.dtype))
    at_origin, at_end = _ends(batch)
    total = onward / take(onward, at_end)[None]
    # The sums converge just when they come out positive; each then holds the 1 of its shortest path.
    is_sound = jnp.all(((total > 0.5) & (total < jnp.inf)) | (distance == jnp.inf))
    od_cost = (take(distance, at_origin) - jnp.log(take(total, at_origin))) / _beta(market)
    arc_weight = relative(graph.tail, graph.head, walks.cost, jnp.ones_like(walks.cost))
    return Chain(factors, arc_weight, onward, jnp.zeros_like(onward), jnp.zeros_like(od_cost)), od_cost, is_sound


def _beta(market: Market) -> Array:
    assert isinstance(market.choice, Logit)
    return jnp.asarray(market.choice.beta)


def _weight(exponent: Array) -> Array:
    """Its exponential; and 0 for NaN, which is ∞ − ∞ between nodes that do not lead to the destination."""
    return jnp.exp(jnp.where(exponent > -jnp.inf, exponent, -jnp.inf))


def _ends(batch: Batches) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Indices into an array over nodes and columns: of each trip's origin, and of each column's destination."""
    return (batch.origin, batch.column), (batch.destination, jnp.arange(len(batch.destination), dtype=jnp.int32))


def _over(values: ArrayLike, onward: Array) -> Array:
    """Divided by z, which is 0 where the destination is out of reach, and may be negative in a whole column."""
    return jnp.where(onward == 0, 0, values / jnp.where(onward == 0, 1, onward))


def _balanced(graph: Graph, batch: Batches, starting: Array, ending: Array) -> Float[Array, "node column"]:
    """What starts at the origins, less what ends at the destinations."""
    at_origin, at_end = _ends(batch)
    sources = summed_at(at_origin, starting, (graph.nodes, len(batch.destination)))
    return sources.at[at_end].add(-summed_at(batch.column, ending, len(batch.destination)), **TRUSTED)
