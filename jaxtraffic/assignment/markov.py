"""The Markov chains of any choice model, with an elimination of its own for each destination.

The paper finds τ = φ(t + τ) by value iteration, in hundreds of sweeps. Newton's method on that equation is policy
iteration: from the shortest distances it falls to τ in a few solves with I − P, and leaves the factors that load it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.assignment.arrangement import Batches, Junctions
from jaxtraffic.assignment.choice import UNREACHABLE, Costs, Curvature, Logit, at_nodes, may_be_deterministic
from jaxtraffic.assignment.market import Market
from jaxtraffic.network.linear import Factors, factorised, row_sums
from jaxtraffic.network.shortest import distances, is_destination, shortcuts
from jaxtraffic.numerics.indexing import TRUSTED, summed_at, take

_MOST_POLICIES = 50
# In rounding errors of a distance: a residual this small is the end, as is one below the second that does not halve.
_EXACT, _NOISY = 8, 4096


class Roads(NamedTuple):
    """What all destinations share."""

    cost: Float[Array, " arc"]
    shortcut: Float[Array, " slot"]
    sharpness: Float[Array, ""]  # the β of the logit choice that stands in for a deterministic one


class Chain(NamedTuple):
    factors: Factors
    probability: Float[Array, "arc column"]
    curvatures: tuple[Curvature, ...]  # of φ, for each group of junctions
    regret: Float[Array, "node column"]  # at a deterministic node, what the mean choice costs more than the best
    leaving: Float[Array, "node column"]  # the paper's x, which is 0 until the chain is loaded

    def loaded(self, market: Market, batch: Batches, volume: Float[Array, " row"]) -> "Chain":
        sources = summed_at((batch.origin, batch.column), volume, self.regret.shape)
        return self._replace(leaving=self.factors.solve_transposed(market.graph.plan, sources))

    def visits(self) -> Float[Array, "node column"]:
        return self.leaving

    def arc_flows(self, market: Market, by_destination: bool) -> Float[Array, "step chunk *column"]:
        each = take(self.visits(), market.graph.tail.ravel()) * self.probability
        return each.reshape(*market.graph.tail.shape, -1) if by_destination else _totals(market, each)

    def excess_cost(self) -> Float[Array, ""]:
        return (self.visits() * self.regret).sum()

    def linearised(self, market: Market, is_rough: bool) -> "Chain":
        """Never rough: the choice at a deterministic node is too sharp for float32."""
        return self

    def response(
        self,
        market: Market,
        batch: Batches,
        change: Float[Array, "step chunk"],
        demand_slope: Float[Array, " row"] | None,
    ) -> Float[Array, "step chunk"]:
        """The change of the arcs' flows for a `change` of their costs: the paper's Appendix B, as a product."""
        plan, tail, head = market.graph.plan, market.graph.tail.ravel(), market.graph.head.ravel()
        d_cost, shape = change.reshape(-1, 1), self.regret.shape
        d_value = self.factors.solve(plan, summed_at(tail, self.probability * d_cost, shape))
        d_option = d_cost + take(d_value, head)
        d_probability = jnp.zeros_like(self.probability)
        for group, curvature in zip(market.junctions, self.curvatures, strict=True):
            moved = (curvature * take(d_option, group.arc)[None]).sum(axis=1)
            d_probability = d_probability.at[group.arc].add(moved, **TRUSTED)
        diverted = take(self.visits(), tail) * d_probability
        sources = summed_at(head, diverted, shape)
        if demand_slope is not None:
            origin = (batch.origin, batch.column)
            sources = sources.at[origin].add(demand_slope * take(d_value, origin), **TRUSTED)
        d_leaving = self.factors.solve_transposed(plan, sources)
        return _totals(market, diverted + take(d_leaving, tail) * self.probability)


def prepare(market: Market, cost: Float[Array, " link"], sharpness: Float[Array, ""]) -> Roads:
    arc_cost = market.graph.arc_costs(cost)
    return Roads(arc_cost.ravel(), shortcuts(market.graph, arc_cost), sharpness)


class _Policy(NamedTuple):
    value: Float[Array, "node column"]  # τ, at which the next two were taken
    probability: Float[Array, "arc column"]
    factors: Factors
    correction: Float[Array, "node column"]
    error: Float[Array, ""]  # in rounding errors
    earlier_error: Float[Array, ""]
    number: Array

    def is_settled(self) -> Bool[Array, ""]:
        return (self.error <= _EXACT) | ((self.error <= _NOISY) & (self.error > self.earlier_error / 2))


def choose(market: Market, roads: Roads, batch: Batches) -> tuple[Chain, Float[Array, " row"], Bool[Array, ""]]:
    """The chain, the trips' expected costs τ, and whether they exist."""
    policy, chooses = _best_policy(market, roads, batch)
    nodes = [_Nodes(market, roads, group, chooses) for group in market.junctions]
    regret = zero = jnp.zeros_like(policy.value)
    for group in nodes:
        regret = regret.at[group.junctions.node].set(group.regret(policy.value, policy.probability), **TRUSTED)
    curvatures = tuple(group.curvature(policy.value) for group in nodes)
    chain = Chain(policy.factors, policy.probability, curvatures, regret, zero)
    return chain, take(policy.value + policy.correction, (batch.origin, batch.column)), policy.is_settled()


def differentiable_chain(
    market: Market, cost: Float[Array, " link"], sharpness: Array, batch: Batches, volumes: Callable[[Array], Array]
) -> tuple[Chain, Float[Array, " row"]]:
    """A loaded chain, and τ. One more step of policy iteration gives them their first derivatives."""
    graph, origin = market.graph, (batch.origin, batch.column)
    plan, tail, head = graph.plan, graph.tail.ravel(), graph.head.ravel()
    still = lax.stop_gradient(market), prepare(market, lax.stop_gradient(cost), sharpness)
    policy, chooses = _best_policy(*still, batch)
    roads = still[1]._replace(cost=graph.arc_costs(cost).ravel())
    nodes = [_Nodes(market, roads, group, chooses) for group in market.junctions]
    solves = [
        lambda _, right: policy.factors.solve(plan, right),
        lambda _, right: policy.factors.solve_transposed(plan, right),
    ]

    def less_next(start: Array, end: Array, probability: Array, values: Array) -> Array:
        return values - summed_at(start, probability * take(values, end), values.shape)

    residual, _ = _expected(nodes, policy.value, policy.probability)
    value = policy.value + lax.custom_linear_solve(
        partial(less_next, tail, head, policy.probability), residual, *solves
    )
    _, probability = _expected(nodes, value, policy.probability)
    sources = summed_at(origin, volumes(take(value, origin)), value.shape)
    leaving = lax.custom_linear_solve(partial(less_next, head, tail, probability), sources, *solves[::-1])
    return Chain(policy.factors, probability, (), jnp.zeros_like(value), leaving), take(value, origin)


def _expected(nodes: list["_Nodes"], value: Array, by_arc: Array) -> tuple[Array, Array]:
    """φ(t + τ) − τ, and the probabilities in an array like `by_arc`."""
    residual, probability = jnp.zeros_like(value), jnp.zeros_like(by_arc)
    for group in nodes:
        excess, shares = group.expected(value)
        residual = residual.at[group.junctions.node].set(excess, **TRUSTED)
        probability = probability.at[group.junctions.arc].add(shares, **TRUSTED)
    return residual, probability


def _best_policy(market: Market, roads: Roads, batch: Batches) -> tuple[_Policy, Bool[Array, "node column"]]:
    """And where there is a choice to make."""
    graph = market.graph
    distance = distances(graph, roads.shortcut, batch.destination)
    chooses = (distance < jnp.inf) & ~is_destination(graph, batch.destination)
    rounding = market.rounding * (distance + market.costs.typical)
    nodes = [_Nodes(market, roads, group, chooses) for group in market.junctions]

    def improve(policy: _Policy) -> _Policy:
        value = policy.value + policy.correction
        residual, probability = _expected(nodes, value, policy.probability)
        factors = factorised(graph.plan, probability)
        error = jnp.where(jnp.all(factors.returns < 1), (jnp.abs(residual) / rounding).max(), jnp.nan)
        correction = factors.solve(graph.plan, residual)
        return _Policy(value, probability, factors, correction, error, policy.error, policy.number + 1)

    def goes_on(policy: _Policy) -> Array:
        return ~policy.is_settled() & ~jnp.isnan(policy.error) & (policy.number < _MOST_POLICIES)

    zero, unknown = jnp.zeros_like(distance), jnp.array(jnp.inf, distance.dtype)
    arcs, lower, upper = (
        jnp.zeros((*index.shape, len(batch.destination)), zero.dtype)
        for index in (graph.plan.arc_slot, graph.plan.lower.slot, graph.plan.upper.slot)
    )
    start = _Policy(distance, arcs, Factors(lower, upper, zero), zero, unknown, unknown, jnp.int32(0))
    return lax.while_loop(goes_on, improve, start), chooses


class _Nodes:
    """The choices at one group of junctions. Where a node has none to make, all its results are 0."""

    def __init__(self, market: Market, roads: Roads, junctions: Junctions, chooses: Bool[Array, "node column"]) -> None:
        assert market.choice is not None
        self.junctions = junctions
        self._head = take(market.graph.head.ravel(), junctions.arc)
        self._cost = take(roads.cost, junctions.arc)[..., None]
        self._chooses = take(chooses, junctions.node)
        self._choice = at_nodes(market.choice, junctions.network_node)
        self._sharp = Logit(jnp.full(junctions.node.shape, roads.sharpness))
        self._is_deterministic = (
            self._choice._is_deterministic()[:, None] if may_be_deterministic(market.choice) else None
        )

    def expected(self, value: Array) -> tuple[Float[Array, "node column"], Costs]:
        """φ(t + τ) − τ, and the probabilities."""
        least, costs, is_option = self._options(value)
        if len(costs) == 1:
            mean, shares = jnp.zeros_like(least), jnp.ones_like(costs)
        else:
            mean, shares = self._choice._expected(costs)
            if self._is_deterministic is not None:
                sharp_mean, sharp_shares = self._sharp._expected(costs)
                mean = jnp.where(self._is_deterministic, sharp_mean, mean)
                shares = jnp.where(self._is_deterministic[None], sharp_shares, shares)
        return jnp.where(self._chooses, least + mean, 0), jnp.where(is_option, shares, 0)

    def curvature(self, value: Array) -> Curvature:
        _, costs, is_option = self._options(value)
        if len(costs) == 1:
            return jnp.zeros_like(costs)[None]
        curvature = self._choice._curvature(costs)
        if self._is_deterministic is not None:
            curvature = jnp.where(self._is_deterministic[None, None], self._sharp._curvature(costs), curvature)
        return jnp.where(is_option[:, None] & is_option[None, :], curvature, 0)

    def regret(self, value: Array, probability: Float[Array, "arc column"]) -> Float[Array, "node column"]:
        mean = (take(probability, self.junctions.arc) * self._options(value)[1]).sum(axis=0)
        return jnp.where(False if self._is_deterministic is None else self._is_deterministic, mean, 0)

    def _options(self, value: Array) -> tuple[Float[Array, "node column"], Costs, Bool[Array, "option node column"]]:
        """The least of t + τ less the node's own τ; the others above it; and which of them lead anywhere."""
        costs = (take(value, self._head) - take(value, self.junctions.node)[None]) + self._cost
        is_option = self._chooses[None] & (costs < jnp.inf)
        costs = jnp.where(is_option, costs, UNREACHABLE)
        least = costs.min(axis=0)
        return least, costs - least[None], is_option


def _totals(market: Market, flows: Float[Array, "arc column"]) -> Float[Array, "step chunk"]:
    return row_sums(flows).reshape(market.graph.tail.shape)
