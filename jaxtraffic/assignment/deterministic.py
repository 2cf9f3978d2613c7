"""What the solvers of the deterministic equilibrium share: costs that take any flow, and the gap.

Their *options* are the links and then, if the demand is elastic, the paper's no-trip arc of each trip.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.assignment import saturation
from jaxtraffic.assignment.market import Market
from jaxtraffic.assignment.trees import Trees, shortest_trees
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.outcome import Status

# A saturating cost goes on as a straight line past its knee, which starts this share below the capacity. The share
# shrinks by the factor wherever the flow is past the knee although the gap is small.
_FIRST_MARGIN, _TIGHTENING, _SMALL_GAP = 0.1, 4.0, 1e-2
# No link costs less than so many rounding errors of the dearest trip, or the trees could close a cycle of free links.
LEAST_COST = 16


class Traffic(NamedTuple):
    flow: Float[Array, " option"]
    margin: Float[Array, " link"]
    cost: Float[Array, " option"]  # at the last appraisal
    dearest: Float[Array, ""]  # of the trips, then

    @classmethod
    def none(cls, market: Market) -> "Traffic":
        zero = jnp.zeros(option_count(market), market.dtype)
        return cls(zero, jnp.full_like(market.costs.fixed, _FIRST_MARGIN), zero, zero.sum())


def option_count(market: Market) -> int:
    return market.graph.links + len(market.demand.volume) * market.demand.is_elastic


def option_costs(market: Market, margin: Array, flow: Float[Array, " option"]) -> tuple[Array, Array]:
    """The costs and their slopes."""
    on_links, forgone = jnp.split(jnp.maximum(flow, 0), [market.graph.links])
    within = jnp.minimum(on_links, _knee(market, margin)) if market.costs.may_saturate else on_links
    slope = market.costs.slope(within)
    cost = market.costs.at(within) + slope * (on_links - within)
    if not market.demand.is_elastic:
        return cost, slope
    price, price_slope = market.demand.price(forgone)
    return jnp.concatenate([cost, price]), jnp.concatenate([slope, price_slope])


def trips_made(market: Market, flow: Float[Array, " option"]) -> Float[Array, " trip"]:
    volume = market.demand.volume
    return jnp.maximum(volume - flow[market.graph.links :], 0) if market.demand.is_elastic else volume


def relative_gap(market: Market, flow: Array, cost: Float[Array, " link"], od_cost: Array) -> Float[Array, ""]:
    """1 − Σ g τ / Σ w s; with elastic demand, plus the share of the trips by which the volumes miss g(τ)."""
    made, total = trips_made(market, flow), (flow[: market.graph.links] * cost).sum()
    gap = jnp.abs(ratio(total - (made * od_cost).sum(), total))
    if market.demand.is_elastic:
        gap += ratio(jnp.abs(made - market.demand.made(od_cost)).sum(), market.demand.volume.sum())
    return jnp.where(jnp.isfinite(total), gap, jnp.inf)


def beckmann(market: Market, flow: Float[Array, " option"], price: Float[Array, " trip"]) -> Float[Array, ""]:
    """Σ ∫ s over the options: the objective of the paper's (P_H). `price` is the cost of the no-trip arcs."""
    on_links = market.costs.integral(flow[: market.graph.links]).sum()
    if not market.demand.is_elastic:
        return on_links
    price = jnp.where(flow[market.graph.links :] > 0, price, 0)  # it is huge for a trip that is always made
    return on_links + (market.demand.integral(price) - price * trips_made(market, flow)).sum()


def appraised(
    market: Market, traffic: Traffic, record: Record, is_loaded: Bool[Array, ""], patience: ArrayLike
) -> tuple[Traffic, Trees, Record]:
    """Find the costs, the shortest paths and the gap. Until the flow `is_loaded` with all trips, its gap is 1."""
    links = market.graph.links
    true_cost, _ = option_costs(market, traffic.margin, traffic.flow)
    bound = traffic.dearest + jnp.maximum(true_cost - traffic.cost, 0)[:links].sum()
    cost = true_cost.at[:links].max(LEAST_COST * market.rounding * jnp.where(bound > 0, bound, 1))
    trees = shortest_trees(market, cost[:links])
    dearest = jnp.where(market.demand.volume > 0, trees.od_cost, 0).max()
    gap = relative_gap(market, traffic.flow, cost[:links], trees.od_cost)
    # After a prohibitive cost the bound is far too high for a while, and the least cost may hide real differences.
    blur = ratio((traffic.flow * (cost - true_cost)).sum(), (traffic.flow * cost).sum())
    gap = jnp.where(is_loaded, gap + jnp.where((bound > 2 * dearest) & (true_cost.max() > 0), blur, 0), 1)
    objective = jnp.where(is_loaded, beckmann(market, traffic.flow, cost[links:]), jnp.nan)

    margin, is_beyond = traffic.margin, traffic.flow[:links] > _knee(market, traffic.margin)
    if market.costs.may_saturate:
        margin = jnp.where(is_beyond & (gap < _SMALL_GAP), margin / _TIGHTENING, margin)
    is_overloaded = is_loaded & saturation.proves_overload(market, cost[:links], trees.od_cost)
    is_overloaded |= saturation.is_pressed(market, margin)

    record = record.halted_if(~jnp.isfinite(gap), Status.INVALID)
    gap = jnp.where(is_beyond.any(), jnp.inf, gap)
    record = record.extended(1, gap, objective=objective, gap=gap).halted_if(is_overloaded, Status.INFEASIBLE)
    has_stalled = (record.iterations - record.headway_iteration >= patience) & ~is_beyond.any()
    return (
        Traffic(traffic.flow, margin, cost, dearest),
        trees,
        record.halted_if(has_stalled, Status.STALLED),
    )


def _knee(market: Market, margin: Array) -> Float[Array, " link"]:
    return market.costs.law.limit * (1 - margin)
