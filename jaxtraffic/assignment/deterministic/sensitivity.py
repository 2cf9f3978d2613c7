"""How a deterministic equilibrium responds to small changes: the paths in use stay in use, and equally dear.

More trips take a shortest path, which changes the flows by A dg, and the swaps C then restore the equilibrium. With the
elements' Hessian S′ and a change a of their costs, dw = A dg + C y, where Cᵀ (a + S′ dw) = 0; and dτ = Aᵀ (a + S′ dw).
This map is symmetric.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.assignment.deterministic import path_pool
from jaxtraffic.assignment.deterministic.gap import (
    MIN_COST_ROUNDINGS,
    Iterate,
    element_count,
    on_elements,
    total_costs,
    totals_of,
)
from jaxtraffic.assignment.deterministic.new_paths import add_shortest_paths
from jaxtraffic.assignment.deterministic.swap_matrix import SwapMatrix, on_totals, swap_matrix
from jaxtraffic.assignment.deterministic.swaps import distinct_swaps
from jaxtraffic.assignment.deterministic.trees import Trees, all_or_nothing, path_sums, shortest_trees
from jaxtraffic.assignment.discretisation import DiscreteProblem
from jaxtraffic.assignment.methods.interface import FlowTangents, PathPool
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.conjugate_gradients import MAX_PRODUCTS, conjugate_gradients
from jaxtraffic.numerics.indexing import tree_get
from jaxtraffic.numerics.kernels import SerialJit
from jaxtraffic.numerics.tangents import apply_self_adjoint, linear_tolerance, nan_unless

# The matrix of all swaps has room for this many swaps for each element.
_SWAPS_PER_ELEMENT = 4
# At most this many random perturbations of the costs look for tied paths that the pool lacks.
_MAX_PERTURBATIONS = 64
# A perturbation changes a cost by about this power of the rounding error, as a share of a typical link's cost.
# In float32 it must be nearer to rounding, or a large network has many paths that only seem to be tied.
_PERTURBATION_POWER = {"float64": 0.4, "float32": 0.5}
# A path that then saves this share of the perturbation was tied with those in use.
_TIED = 0.01
# The swaps count as equilibrated if their cost differences are no more than this share of the costs on them.
_EQUILIBRATED = 1e-4
# Tied paths come apart if the changes of their costs differ by more than this share of the largest change on a link.
_APART = 1e-2


class ActiveSet(NamedTuple):
    """The directions in which the equilibrium's flows can move.

    Attributes:
        swaps: The matrix C of the swaps among all paths that are tied for the least cost.
        is_complete: Whether the matrix had room for all of them.
        slope: The slopes of the totals' costs.
        trees: Shortest paths that keep to links in use wherever they can.
        cost: The class arcs' costs, at which paths are tied.
        is_empty: Which class arcs lie on links with no flow.
        is_degenerate: Whether a path over an empty link is as cheap as those in use, so that there is a kink.
    """

    swaps: SwapMatrix
    is_complete: Bool[Array, ""]
    slope: Float[Array, " total"]
    trees: Trees
    cost: Float[Array, " class_arc"]
    is_empty: Bool[Array, " class_arc"]
    is_degenerate: Bool[Array, ""]


class _Search(NamedTuple):
    """The state of the search for paths that are tied with those in use.

    Attributes:
        pool: The paths found so far.
        swaps: The matrix of their swaps before the last perturbation, and whether it holds them all. The search
            ends with a perturbation that finds no path, unless it reaches `_MAX_PERTURBATIONS`.
        perturbations: The number of perturbations tried.
        last: The number after which the search ends.
    """

    pool: PathPool
    swaps: tuple[SwapMatrix, Array]
    perturbations: Array
    last: Array


@SerialJit
def find_active_set(discrete: DiscreteProblem, iterate: Iterate, pool: PathPool) -> ActiveSet:
    """Return the active set of an equilibrium.

    Path flows are not unique, so in a symmetric network the pool's paths may span too few swaps. Random perturbations
    of the costs find the rest.
    """
    arcs = discrete.class_arcs
    typical = discrete.costs.typical
    cost = iterate.cost
    flow = totals_of(discrete, iterate.flow)
    is_empty = on_elements(discrete, flow)[:arcs] == 0
    _, slope = total_costs(discrete, iterate.capacity_margin, flow)
    size = _perturbation_size(discrete)
    min_cost = MIN_COST_ROUNDINGS * discrete.epsilon * iterate.max_od_cost

    def trees_at(cost: Array, surcharge: Array) -> Trees:
        """Return the shortest paths when `surcharge` is added to the cost of each empty link."""
        return shortest_trees(discrete, jnp.maximum(cost[:arcs] + jnp.where(is_empty, surcharge, 0), min_cost))

    def search(state: _Search) -> _Search:
        """Perturb the costs and equilibrate them over the known swaps. A tied path that is then cheaper is new."""
        sign = jnp.where(state.perturbations % 2, -1, 1).astype(cost.dtype)
        noise = _noise(slope, state.perturbations // 2) * sign
        perturbed = cost + on_elements(discrete, size * noise * safe_divide(slope, slope + safe_divide(typical, flow)))
        swaps = _all_swaps(discrete, state.pool)
        change, is_solved = _equilibrating_flow(discrete, swaps[0], slope, perturbed, _TIED / 100 * size / typical)
        perturbed += _cost_change(discrete, slope, change)

        pool = path_pool.with_path_costs(discrete, state.pool, perturbed)
        trees = trees_at(perturbed, typical)
        is_cheaper = trees.od_cost < path_pool.cheapest_known(discrete, pool) - _TIED * size
        od_cost = jnp.where(is_cheaper & is_solved, trees.od_cost, jnp.inf)
        without_no_trip = perturbed.at[arcs:].set(jnp.inf)
        pool, _ = add_shortest_paths(discrete, pool, trees._replace(od_cost=od_cost), without_no_trip)
        has_grown = (pool.hops > 0).sum() > (state.pool.hops > 0).sum()
        # Each noise is tried with both signs. After a find, two more noises must find nothing.
        return _Search(
            pool, swaps, state.perturbations + 1, jnp.where(has_grown, state.perturbations // 2 * 2 + 6, state.last)
        )

    in_use = path_pool.with_non_basic_flows(discrete, pool, pool.flow[discrete.trips :])
    no_swaps = jax.tree.map(jnp.zeros_like, jax.eval_shape(_all_swaps, discrete, in_use))
    start = _Search(in_use, no_swaps, jnp.int32(0), jnp.int32(2))
    last = lax.while_loop(
        lambda state: state.perturbations < jnp.minimum(state.last, _MAX_PERTURBATIONS), search, start
    )
    both = lax.map(partial(trees_at, cost), size * jnp.array([_TIED, -1], cost.dtype))  # Two calls would compile twice.
    trees = tree_get(both, 0)
    gains_by_empty_links = both.od_cost[1] < trees.od_cost - size / 2
    is_degenerate = (gains_by_empty_links & (discrete.demand.at(trees.od_cost) > 0)).any()
    return ActiveSet(*last.swaps, slope, trees, jnp.maximum(cost[:arcs], min_cost), is_empty, is_degenerate)


def flow_tangents(
    discrete: DiscreteProblem,
    active: ActiveSet,
    d_cost: Float[Array, " class_arc"],
    d_made: Float[Array, " trip"],
    tolerance: Array,
    by_destination: bool,
) -> FlowTangents:
    """Return the response to a tangent of the arcs' costs at fixed flows, and one of the demand at fixed costs."""
    arcs = discrete.class_arcs
    elements = element_count(discrete)

    def respond(tangents: Array) -> Array:
        cost, volume = jnp.split(tangents, [elements])
        inelastic = replace(discrete, demand=replace(discrete.demand, volume=volume, share=None))
        flow = jnp.pad(all_or_nothing(inelastic, active.trees, by_destination=False).total, (0, elements - arcs))
        accuracy = linear_tolerance(tolerance) / 100
        change, is_solved = _equilibrating_flow(
            discrete, active.swaps, active.slope, cost + _cost_change(discrete, active.slope, flow), accuracy
        )
        cost += _cost_change(discrete, active.slope, flow + change)
        d_od_cost = path_sums(discrete, active.trees, cost[:arcs])
        on_empty_links = jnp.where(active.is_empty, flow[:arcs], 0)
        is_unknown = _splits_idle_trips(discrete, active, _normalised(cost[:arcs]) + _normalised(on_empty_links))
        response = jnp.concatenate([flow + change, jnp.where(is_unknown, jnp.nan, d_od_cost)])
        return nan_unless(is_solved & active.is_complete & ~(is_unknown & (volume != 0)).any(), response)

    tangents = jnp.concatenate([jnp.pad(d_cost, (0, elements - arcs)), d_made])
    d_flow, d_forgone, d_od_cost = jnp.split(apply_self_adjoint(respond, tangents), [arcs, elements])
    # The flows by destination are not unique, and so have no derivative.
    undefined = (
        jnp.nan * discrete.link_sums(d_flow)[:, None] * jnp.ones((1, discrete.destination_columns), d_flow.dtype)
    )
    d_od_flow = d_made - d_forgone if discrete.demand.is_elastic else d_made
    return FlowTangents(d_flow, d_od_cost, d_od_flow, undefined if by_destination else None)


def _splits_idle_trips(
    discrete: DiscreteProblem, active: ActiveSet, d_cost: Float[Array, " class_arc"]
) -> Bool[Array, " trip"]:
    """Return the trips with no travellers that have tied paths whose costs change by different amounts.

    The first travellers would divide among those paths in a way that is not linear in the change.
    """
    is_idle = discrete.demand.is_idle() & (active.trees.od_cost > 0)
    size = _perturbation_size(discrete)

    def least_change(sign: Array) -> Array:
        trees = shortest_trees(discrete, jnp.maximum(active.cost + sign * size * d_cost, active.cost / 2))
        return path_sums(discrete, trees, d_cost)

    def compare() -> Array:
        lowest, highest = lax.map(least_change, jnp.array([1, -1], d_cost.dtype))
        return is_idle & (highest - lowest > _APART)

    return lax.cond(is_idle.any(), compare, lambda: is_idle)


def _perturbation_size(discrete: DiscreteProblem) -> Array:
    return discrete.epsilon ** _PERTURBATION_POWER[discrete.costs.typical.dtype.name] * discrete.costs.typical


def _normalised(values: Array) -> Array:
    return safe_divide(values, jnp.abs(values).max())


def _cost_change(discrete: DiscreteProblem, slope: Array, change: Float[Array, " element"]) -> Float[Array, " element"]:
    """Return S′ times a change of the elements' flows."""
    return on_elements(discrete, slope * totals_of(discrete, change))


def _noise(like: Float[Array, " item"], seed: Any) -> Float[Array, " item"]:
    """Return a pseudo-random number between −1 and 1 for each item of an array."""
    bits = path_pool.element_hash(jnp.arange(len(like), dtype=jnp.int32) - len(like) * seed, len(like))
    return bits.astype(like.dtype) / 2**31


def _swap_count(discrete: DiscreteProblem) -> int:
    return _SWAPS_PER_ELEMENT * element_count(discrete)


@jax.jit(inline=True)  # Its shapes and its values then come from one trace.
def _all_swaps(discrete: DiscreteProblem, pool: PathPool) -> tuple[SwapMatrix, Bool[Array, ""]]:
    """Return the matrix of the pool's distinct swaps, and whether it holds them all."""
    # At random costs, only swaps that are the same agree, and are merged.
    cost = 2 + _noise(jnp.zeros(element_count(discrete), discrete.dtype), 0)
    swaps = distinct_swaps(discrete, path_pool.with_path_costs(discrete, pool, cost), jnp.int32(0))
    matrix = swap_matrix(discrete, pool, swaps, jnp.arange(_swap_count(discrete), dtype=jnp.int32))
    return matrix, matrix.columns >= swaps.total


def _equilibrating_flow(
    discrete: DiscreteProblem, swaps: SwapMatrix, slope: Array, cost: Array, accuracy: Array
) -> tuple[Array, Array]:
    """Return the change of flows C y for which Cᵀ (cost + S′ C y) = 0, and whether there is one.

    The swaps are not independent, so the system is singular. It has no solution if the costs differ across a swap
    whose links' costs are constant, or between two classes that have the same swap.
    """
    count = _swap_count(discrete)
    scale = swaps.rmatvec(jnp.abs(cost), count, sign=1).max()
    by_total = on_totals(discrete, swaps)
    solution = conjugate_gradients(
        lambda shift: (by_total.rmatvec(slope * by_total.matvec(shift, len(slope)), count), 0),
        -safe_divide(swaps.rmatvec(cost, count), scale),
        jnp.maximum(accuracy, 4 * discrete.epsilon),
        MAX_PRODUCTS,
        preconditioner=safe_divide(1, by_total.rmatvec(slope, count, sign=1)),
        norm=lambda residual: jnp.abs(residual).max(),
        is_singular=True,
    )
    is_solved = solution.error <= jnp.maximum(_EQUILIBRATED, accuracy)
    return discrete.hardware.agree((scale * swaps.matvec(solution.value, len(cost)), is_solved))
