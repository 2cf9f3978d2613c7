"""ADMM on the dual problem, written as a convex program in the metric and the distances:

    maximise  Σₛ Σ γₛ Tₛ − Σ h² H*(ξ)   subject to   ‖(Tₛ − Tₛₖ)₊‖ ≤ hξ  at every open node, for every origin s.

The four one-sided slopes z of each T are split off, and their scaled multipliers u are the inflow over the penalty. An
iteration is then a Poisson solve for T and a proximal step at each node. Slopes into obstacles are left free, so the
Poisson solve sees a plain rectangle.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core import loop
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.monitor import Monitor
from jaxtraffic.core.record import Record
from jaxtraffic.core.stopping import StoppingCriteria
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.grid.flux import inflows, net_flux
from jaxtraffic.grid.neighbours import Neighbours, edge_differences, per_direction
from jaxtraffic.numerics.arrays import pad_to, round_up, safe_divide
from jaxtraffic.wardrop.discretisation import DiscreteProblem, Options, starting_intensity
from jaxtraffic.wardrop.duality import Bounds, Result, certify, initial_result
from jaxtraffic.wardrop.methods.proximal import Excess, NodeValues, linearise_excess, scaled_flow, solve_nodes

_OVER_RELAXATION = 1.8
# This many iterations are taken between two certificates, each of which costs as much as a few of them.
_BLOCK_ITERATIONS = 20
# The penalty adapts up to this iteration, by at most this factor a block. Convergence is assured once it is fixed.
_LAST_ADAPTATION = 300
_MAX_ADAPTATION = 3.0


class Iterate(NamedTuple):
    """The variables of ADMM. u is not among them, since `scaled_flow` computes it faster than it could be read.

    Attributes:
        potential: T/h, up to a constant.
        slopes: v = z + u, with an array [origin, nx, ny] for each direction.
        excess: The size of each origin's u, as a function of the metric.
        nodes: The metric and the intensity of the last proximal step.
    """

    potential: Float[Array, "origin nx ny"]
    slopes: Neighbours
    excess: Excess
    nodes: NodeValues


class State(NamedTuple):
    """The iterate, each origin's penalty, the tightest bounds so far, and the record."""

    iterate: Iterate
    penalty: Float[Array, " origin"]
    bounds: Bounds
    record: Record


def run(discrete: DiscreteProblem, run: Run[Options]) -> Result:
    """Run ADMM alone."""
    state = init(discrete, starting_intensity(discrete, run.options))
    state = continue_from(discrete, state, run.stopping, run.monitor)
    return Result(state.bounds, state.record)


def continue_from(discrete: DiscreteProblem, state: State, stopping: StoppingCriteria, monitor: Monitor) -> State:
    """Iterate from a state until the criteria say to stop."""
    return loop.iterate(step, (discrete, stopping.max_iterations), state, stopping, monitor.stage("admm"))


@jax.jit
def init(discrete: DiscreteProblem, intensity: Array | None) -> State:
    """Start from zero; or, given an intensity, from its distances, with that traffic along their shortest paths."""
    bounds, record = initial_result(discrete, intensity)
    potential = jnp.zeros_like(discrete.net_demand)
    slopes = Neighbours(*[potential] * 4)
    nodes = NodeValues(*[jnp.zeros_like(bounds.dual.intensity)] * 2)
    multiplier = None if discrete.stencil == OSHER_SETHIAN else potential
    if intensity is not None:
        potential = jnp.where(bounds.dual.distance < jnp.inf, bounds.dual.distance, 0) / discrete.spacing
        # The origins share the given intensity at a node in the proportions of their shortest paths.
        scale = safe_divide(intensity, bounds.primal.intensity)[None]
        penalty = discrete.origin_scale[:, None, None]
        flow = per_direction(lambda inflow: scale * inflow / penalty, inflows(bounds.primal.flux))
        slopes = per_direction(jnp.add, jax.vmap(edge_differences)(potential), flow)
        nodes = NodeValues(discrete.cost(intensity), intensity)
    iterate = Iterate(potential, slopes, jax.vmap(partial(linearise_excess, discrete))(slopes, multiplier), nodes)
    return State(_pad_and_shard(discrete, iterate), discrete.hardware.replicate(discrete.origin_scale), bounds, record)


def step(data: tuple[DiscreteProblem, ArrayLike], state: State) -> State:
    """Take one block of iterations and certify the result. `data` is the problem and the limit of iterations."""
    discrete, max_iterations = data
    iterate, penalty, output = _block(discrete, state.iterate, state.penalty, state.record.iterations, max_iterations)
    result, _, _ = certify(discrete, Result(state.bounds, state.record), *output)
    return State(iterate, penalty, *result)


@jax.jit
def _block(
    discrete: DiscreteProblem, padded: Iterate, penalty: Array, done: Array, max_iterations: Array
) -> tuple[Iterate, Array, tuple[Array, Array, Array]]:
    """Return the next iterate and penalty, and the number of iterations with the intensity and the flux they gave."""
    iterations = jnp.minimum(_BLOCK_ITERATIONS, max_iterations - done)
    before = jax.tree.map(lambda leaf: leaf[..., : len(discrete.mask), :], padded)
    # In strips of the grid, XLA itself exchanges the halos and divides the Poisson solver's products.
    local = replace(discrete, hardware=Hardware(None, is_wide=True)) if discrete.shards_grid else discrete
    iterate = lax.fori_loop(0, iterations, lambda _, old: _shard(discrete, _iteration(local, penalty, old)), before)
    flow, multiplier = _scaled_flows(discrete, iterate)
    intensity = discrete.hardware.replicate(iterate.nodes.intensity)
    flux = penalty[:, None, None, None] * net_flux(flow)

    balancing = _residual_balancing(before.slopes, _scaled_flows(discrete, before)[0], iterate.slopes, flow)
    factor = jnp.where(done + iterations <= _LAST_ADAPTATION, balancing, 1)
    # u is rescaled with the penalty, so that z and the flux stay as they are.
    slopes = per_direction(lambda v, u: v + (1 / factor - 1) * u, iterate.slopes, flow)
    excess = jax.vmap(partial(linearise_excess, discrete))(slopes, None if multiplier is None else multiplier / factor)
    iterate = _pad_and_shard(discrete, iterate._replace(slopes=slopes, excess=excess))
    return iterate, factor * penalty, (iterations, intensity, flux)


def _iteration(discrete: DiscreteProblem, penalty: Array, old: Iterate) -> Iterate:
    """Take one iteration: a Poisson solve for each origin, and then the proximal step at each node."""
    potential, slopes, excess = discrete.hardware.map_in_place(
        _update_origin, (discrete, old.nodes.metric), old[:-1], discrete.net_demand, penalty
    )
    return Iterate(potential, slopes, excess, solve_nodes(discrete, excess, penalty, old.nodes))


def _update_origin(
    shared: tuple[DiscreteProblem, Array], old: tuple[Any, ...], net_demand: Array, penalty: Array
) -> tuple[Any, ...]:
    """Return one origin's new potential, slopes and excess. The barriers keep XLA from recomputing shifted arrays."""
    discrete, metric = shared
    potential, slopes, excess = old
    barrier = discrete.hardware.fusion_barrier
    flow, multiplier = scaled_flow(discrete, slopes, excess, metric)
    split = per_direction(lambda v, u: barrier(v - u), slopes, flow)

    # The correction to T fits its differences d to z − u = 2z − v, in least squares.
    misfit = per_direction(lambda z, v, d: (2 * z - v) - d, split, slopes, edge_differences(potential, barrier))
    source = _add_divergence(net_demand / (discrete.spacing * penalty), misfit, barrier)
    # Each edge holds two slopes, so the operator is twice the Laplacian.
    potential = barrier(potential + discrete.poisson.solve(source / 2))

    differences = edge_differences(potential, barrier)
    slopes = per_direction(lambda v, z, d: barrier(v + _OVER_RELAXATION * (d - z)), slopes, split, differences)
    return potential, slopes, linearise_excess(discrete, slopes, multiplier)


def _add_divergence(total: Array, slopes: Neighbours, barrier: Callable[[Array], Array]) -> Array:
    """Return `total` plus the transpose of `edge_differences`, applied to the slopes."""
    along_x = barrier(jnp.pad(slopes.east[:-1] - slopes.west[1:], ((1, 1), (0, 0))))
    along_y = barrier(jnp.pad(slopes.north[:, :-1] - slopes.south[:, 1:], ((0, 0), (1, 1))))
    return total + jnp.diff(along_x, axis=0) + jnp.diff(along_y, axis=1)


def _scaled_flows(discrete: DiscreteProblem, iterate: Iterate) -> tuple[Neighbours, Array | None]:
    return jax.vmap(partial(scaled_flow, discrete, metric=iterate.nodes.metric))(iterate.slopes, iterate.excess)


def _residual_balancing(old_slopes: Neighbours, old_flow: Neighbours, slopes: Neighbours, flow: Neighbours) -> Array:
    """Return the factor for the penalty that would make the relative primal and dual residuals equal."""

    def norm(edges: Neighbours) -> Array:
        return jnp.sqrt(per_direction(jnp.square, edges).total().sum())

    old_split = per_direction(jnp.subtract, old_slopes, old_flow)
    split = per_direction(jnp.subtract, slopes, flow)
    primal = norm(per_direction(jnp.subtract, flow, old_flow)) / norm(split)
    dual = norm(per_direction(jnp.subtract, split, old_split)) / norm(flow)
    factor = jnp.sqrt(primal / dual)
    return jnp.where(factor > 0, jnp.clip(factor, 1 / _MAX_ADAPTATION, _MAX_ADAPTATION), 1)


def _shard(discrete: DiscreteProblem, iterate: Iterate) -> Iterate:
    """Divide the iterate among the devices: by origin, or in strips of the grid if the origins are too few."""
    if discrete.shards_grid:
        return discrete.hardware.shard(iterate, axis=-2)
    return Iterate(*discrete.hardware.shard(iterate[:-1]), discrete.hardware.replicate(iterate.nodes))


def _pad_and_shard(discrete: DiscreteProblem, iterate: Iterate) -> Iterate:
    """Act as `_shard` on an iterate that leaves a kernel, outside which all strips must have the same width."""
    rows = round_up(len(discrete.mask), discrete.hardware.device_count if discrete.shards_grid else 1)
    return _shard(discrete, jax.tree.map(lambda leaf: pad_to(leaf, rows, axis=-2), iterate))


ADMM = Method("admm", run, max_iterations=20_000)
