"""The iterations of ADMM, in blocks within which the penalty is fixed."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.grid.multigrid import Barrier, Diffusion, Multigrid
from jaxtraffic.grid.neighbours import Neighbours, edge_differences, per_direction
from jaxtraffic.numerics.arrays import pad_to, round_up, safe_divide
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.wardrop.discretisation import DiscreteProblem
from jaxtraffic.wardrop.facilities import NEAR_TIE
from jaxtraffic.wardrop.methods.admm.penalty import penalty_for, queue_divisor, slope_weights
from jaxtraffic.wardrop.methods.admm.proximal import Excess, NodeValues, linearise_excess, scaled_flow, solve_nodes

BLOCK_ITERATIONS = 20
_OVER_RELAXATION = 1.8
# Unless there is a queue, the penalty adapts only up to this iteration. Convergence is assured once it is fixed.
_LAST_ADAPTATION = 1000
# Where nobody enters a facility, the weight of its constraint is this share of the penalty, so that T can move freely.
_SLACK_WEIGHT = 1e-3


class Entry(NamedTuple):
    """The variables of the constraint T ≤ surcharge, which is split off as the slopes are.

    Attributes:
        level: v = w + u, where w is the constrained copy of the potential, and u the flow that enters over the weight.
        weight: Its penalty, which is 0 on a node that has no surcharge.
    """

    level: Float[Array, "origin nx ny"]
    weight: Float[Array, "origin nx ny"]


class Iterate(NamedTuple):
    """The variables of ADMM. u is not among them, since `scaled_flow` computes it faster than it could be read.

    Attributes:
        potential: T/h. For a point origin it is known only up to a constant.
        slopes: v = z + u, with an array [origin, nx, ny] for each direction.
        excess: The size of each origin's u, as a function of the metric.
        penalty: r.
        nodes: The metric and the intensity of the last proximal step.
        entry: Those of the facilities' surcharges, or None if there is no choice of facilities.
    """

    potential: Float[Array, "origin nx ny"]
    slopes: Neighbours
    excess: Excess
    penalty: Float[Array, "origin nx ny"]
    nodes: NodeValues
    entry: Entry | None = None


def zero_iterate(discrete: DiscreteProblem) -> Iterate:
    """Return the iterate with no potential and no flow, whose penalty is the same at all nodes."""
    zero = jnp.zeros_like(discrete.net_demand)
    nodes = NodeValues(zero[0], zero[0])
    return iterate_of(discrete, zero, Neighbours(*[zero] * 4), zero + discrete.origin_scale[:, None, None], nodes)


def iterate_of(
    discrete: DiscreteProblem, potential: Array, slopes: Neighbours, penalty: Array, nodes: NodeValues
) -> Iterate:
    """Return the iterate that has these variables."""
    multiplier = jnp.zeros_like(potential) if discrete.has_kinks else None
    excess = jax.vmap(partial(linearise_excess, discrete))(slopes, multiplier)
    entry = None
    if discrete.surcharge is not None:
        ceiling = discrete.surcharge / discrete.spacing
        is_reached = potential >= ceiling - NEAR_TIE * nodes.metric[None]
        entry = Entry(jnp.minimum(potential, ceiling), _entry_weight(ceiling, is_reached, penalty))
    return Iterate(potential, slopes, excess, penalty, nodes, entry)


def _entry_weight(ceiling: Array, is_reached: Array, penalty: Array) -> Array:
    return jnp.where(ceiling < jnp.inf, penalty * jnp.where(is_reached, 1, _SLACK_WEIGHT).astype(penalty.dtype), 0)


def inflows_of(discrete: DiscreteProblem, iterate: Iterate) -> Neighbours:
    """Return r u, the flow of each origin that enters each node by each edge."""
    return per_direction(lambda flow: iterate.penalty * flow, _scaled_flows(discrete, iterate)[0])


def take_block(discrete: DiscreteProblem, iterate: Iterate, iterations: ArrayLike) -> Iterate:
    """Take that many iterations, or `BLOCK_ITERATIONS` if those are fewer.

    The loop always has the same length, so that a GPU need not wait for the host. An iteration that is not wanted has a
    relaxation of 0, and leaves the slopes as they are.
    """
    # In strips of the grid, XLA itself exchanges the halos.
    local = replace(discrete, hardware=Hardware(None, is_wide=True)) if discrete.shards_grid else discrete
    weight = None if iterate.entry is None else iterate.entry.weight
    by_origin = iterate.penalty, discrete.origin_scale, discrete.areas, weight
    multigrids = local.hardware.map(_multigrid_of, local.without_origins(), *by_origin)

    def advance(carry: tuple[Iterate, Array], relaxation: Array) -> tuple[Iterate, Array]:
        old, correction = carry
        potential, slopes, excess, level, correction = local.hardware.map_in_place(
            _update_origin,
            (local.without_origins(), old.nodes.metric, relaxation),
            (old.potential, old.slopes, old.excess, old.entry and old.entry.level, correction),
            (discrete.net_demand, iterate.penalty, discrete.origin_scale, multigrids, discrete.surcharge, weight),
        )
        nodes = solve_nodes(local, excess, iterate.penalty, old.nodes)
        entry = None if level is None or weight is None else Entry(level, weight)
        return shard(discrete, Iterate(potential, slopes, excess, iterate.penalty, nodes, entry)), correction

    relaxations = jnp.where(jnp.arange(BLOCK_ITERATIONS) < iterations, _OVER_RELAXATION, 0)
    start = iterate, jnp.zeros_like(iterate.potential, jnp.float32)
    return fold(advance, start, relaxations.astype(iterate.potential.dtype))[0]


def adapt_penalty(
    discrete: DiscreteProblem, iterate: Iterate, gap: ArrayLike = 1.0, iterations: ArrayLike = 0
) -> Iterate:
    """Return the iterate with the penalty that suits its flow. u is rescaled, so z and the flux stay as they are."""
    flow, multiplier = _scaled_flows(discrete, iterate)
    slope = jnp.minimum(iterate.excess.threshold, iterate.nodes.metric[None])
    is_wanted = jnp.less(iterations, _LAST_ADAPTATION)
    if discrete.can_queue is not None:
        is_full = discrete.law.is_full(iterate.nodes.intensity)
        slope *= jnp.where(is_full, queue_divisor(iterations), 1).astype(slope.dtype)[None]
        is_wanted |= is_full.any()
    penalty = penalty_for(discrete, iterate.penalty * discrete.stencil.magnitude(flow), slope, gap)
    penalty = jnp.where(is_wanted, penalty, iterate.penalty)
    ratio = iterate.penalty / penalty
    slopes = per_direction(lambda v, u: v + (ratio - 1) * u, iterate.slopes, flow)
    excess = jax.vmap(partial(linearise_excess, discrete))(slopes, None if multiplier is None else ratio * multiplier)
    entry = iterate.entry
    if entry is not None and discrete.surcharge is not None:
        ceiling = discrete.surcharge / discrete.spacing
        weight = jnp.where(is_wanted, _entry_weight(ceiling, entry.level > ceiling, penalty), entry.weight)
        entering = entry.weight * jnp.maximum(entry.level - ceiling, 0)
        entry = Entry(jnp.minimum(entry.level, ceiling) + safe_divide(entering, weight), weight)
    return iterate._replace(slopes=slopes, excess=excess, penalty=penalty, entry=entry)


def _multigrid_of(
    discrete: DiscreteProblem, penalty: Array, scale: Array, area: Array | None, weight: Any
) -> Multigrid:
    """Return the cycle for an origin's potential, which stays 0 on its area."""
    operator = Diffusion.of(slope_weights(discrete, penalty / scale), area, None if weight is None else weight / scale)
    return Multigrid.of(operator, discrete.hardware.fusion_barrier)


def _update_origin(
    shared: tuple[DiscreteProblem, Array, Array], old: tuple[Any, ...], fixed: tuple[Any, ...]
) -> tuple[Any, ...]:
    """Return one origin's new potential, slopes, excess and entry level, and the correction over the typical metric.

    The barriers keep XLA from recomputing shifted arrays.
    """
    discrete, metric, relaxation = shared
    potential, slopes, excess, level, correction = old
    net_demand, penalty, scale, multigrid, surcharge, entry_weight = fixed
    barrier = discrete.hardware.fusion_barrier
    flow, multiplier = scaled_flow(discrete, slopes, excess, metric)
    split = per_direction(lambda v, u: barrier(v - u), slopes, flow)

    # The correction to T fits its differences d to z − u = 2z − v, in least squares with the penalty as the weight.
    misfit = per_direction(
        lambda weight, z, v, d: weight * ((2 * z - v) - d),
        slope_weights(discrete, penalty),
        split,
        slopes,
        edge_differences(potential, barrier),
    )
    load = net_demand / discrete.spacing
    if level is not None:
        capped = jnp.minimum(level, surcharge / discrete.spacing)
        load += entry_weight * ((2 * capped - level) - potential)
    source = _add_divergence(load, misfit, barrier) / (scale * discrete.metric_scale)
    correction = multigrid.improve(source, correction, barrier)
    potential = barrier(potential + discrete.metric_scale * correction)

    differences = edge_differences(potential, barrier)
    slopes = per_direction(lambda v, z, d: barrier(v + relaxation * (d - z)), slopes, split, differences)
    level = None if level is None else level + relaxation * (potential - capped)
    return potential, slopes, linearise_excess(discrete, slopes, multiplier), level, correction


def _add_divergence(total: Array, slopes: Neighbours, barrier: Barrier) -> Array:
    """Return `total` plus the transpose of `edge_differences`, applied to the slopes."""
    along_x = barrier(jnp.pad(slopes.east[:-1] - slopes.west[1:], ((1, 1), (0, 0))))
    along_y = barrier(jnp.pad(slopes.north[:, :-1] - slopes.south[:, 1:], ((0, 0), (1, 1))))
    return total + jnp.diff(along_x, axis=0) + jnp.diff(along_y, axis=1)


def _scaled_flows(discrete: DiscreteProblem, iterate: Iterate) -> tuple[Neighbours, Array | None]:
    return jax.vmap(partial(scaled_flow, discrete, metric=iterate.nodes.metric))(iterate.slopes, iterate.excess)


def shard(discrete: DiscreteProblem, iterate: Iterate) -> Iterate:
    """Divide the iterate among the devices: by origin, or in strips of the grid if the origins are too few."""
    if discrete.shards_grid:
        return discrete.hardware.shard(iterate, axis=-2)
    by_origin = discrete.hardware.shard(iterate._replace(nodes=None))  # type: ignore[arg-type]
    return by_origin._replace(nodes=discrete.hardware.replicate(iterate.nodes))


def pad_and_shard(discrete: DiscreteProblem, iterate: Iterate) -> Iterate:
    """Act as `shard` on an iterate that leaves a kernel, outside which all strips must have the same width."""
    rows = round_up(len(discrete.mask), discrete.hardware.device_count if discrete.shards_grid else 1)
    return shard(discrete, jax.tree.map(lambda leaf: pad_to(leaf, rows, axis=-2), iterate))


def unpad(discrete: DiscreteProblem, iterate: Iterate) -> Iterate:
    """Undo the padding of `pad_and_shard`."""
    return jax.tree.map(lambda leaf: leaf[..., : len(discrete.mask), :], iterate)
