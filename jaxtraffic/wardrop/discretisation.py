"""The discrete problem that the kernels solve, and how it is made from a `Problem`."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxtraffic.core.fields import POSITIVE, any_violation, layout_of, out_of_range
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.eikonal.maps import single_node
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN, Stencil
from jaxtraffic.grid.neighbours import Neighbours, edge_differences, neighbours, per_direction
from jaxtraffic.grid.poisson import solve_poisson
from jaxtraffic.numerics.arrays import pad_to, round_up, safe_divide
from jaxtraffic.numerics.cost_law import CostLaw, find_capacity
from jaxtraffic.numerics.pytrees import STATIC, Tree, is_traced
from jaxtraffic.numerics.xla import as_runtime_values
from jaxtraffic.wardrop.facilities import EntryCosts, surcharges
from jaxtraffic.wardrop.problem import Problem
from jaxtraffic.wardrop.queues import QueueingLaw

# A metric above this multiple of the usual one marks a zone that traffic avoids, and does not set the scales.
_PROHIBITIVE = 10.0
# A start from an earlier solution fills no node beyond this share of its capacity.
_MAX_START_LOAD = 0.9


class Options(NamedTuple):
    """The arguments of `solve` that only this model has: the stencil's name, and an intensity to start from."""

    stencil: str
    start: Float[Array, "mx my"] | None


class Coefficients(NamedTuple):
    """The numbers of a problem that the equilibrium depends on: h, the trips' volumes γ, the law g, the entry costs."""

    spacing: Float[Array, ""]
    demand: Float[Array, " trip"]
    cost: CostLaw
    entry_cost: Float[Array, " facility"] | None


def coefficients_of(problem: Problem) -> Coefficients:
    """Return the coefficients that a problem's fields define.

    The solver and the derivative rule both read the fields through this function alone. So a field that is used here
    has its derivative with no further work.
    """
    spacing = jnp.asarray(problem.grid.spacing, problem.demand.dtype)
    limit = jnp.full(problem.grid.shape, max_intensity(problem.demand, spacing))
    cost = CostLaw.of(problem.cost, problem.parameters, jnp.asarray(problem.grid.mask), limit)
    return Coefficients(spacing, problem.demand, cost, problem.entry_cost)


def max_intensity(demand: Float[Array, " trip"], spacing: ArrayLike) -> Float[Array, ""]:
    """Return an intensity that no equilibrium reaches: twice that of all trips through one node."""
    return 2 * demand.sum() / jnp.asarray(spacing, demand.dtype)


@jax.jit
def cost_law(problem: Problem) -> tuple[CostLaw, Bool[Array, "nx ny"]]:
    """Return the problem's law with its capacities, and the nodes at which it falls as the intensity grows."""
    return find_capacity(coefficients_of(problem).cost)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DiscreteProblem:
    """All that stays fixed during a solve, as the kernels take it.

    Attributes:
        stencil: The discretisation of the eikonal equation.
        hardware: The devices, and the variant of the kernels.
        spacing: The distance h between nodes.
        origins: The origins' indices. If the devices share them, they end with copies of the last that have no trips.
        areas: The open nodes of each origin's cheapest facilities, or None if all origins are points.
        surcharge: What it costs more to enter at the nodes of its other facilities, as in `facilities.py`, or None.
        entry_costs: The rest of the entry costs, or None if there is no choice of facilities.
        net_demand: The volume from each origin that ends at each node, and minus their sum on the origin itself.
        cost: The law g, with its capacities.
        can_queue: Where g is finite at the capacity, or None if it is known to be so nowhere.
        open_edges: Whether a node and its neighbour in that direction are both open.
        origin_scale: The size ‖iₛ‖ / ‖ξ‖ of each origin's flow relative to the metric.
        intensity_scale: A typical intensity on busy nodes. With the scales, no method depends on the units.
        metric_scale: A typical metric on busy nodes.
        tolerance: The relative gap that is to be reached.
        is_valid: Whether the problem's numbers are in their ranges.
    """

    stencil: Stencil = field(metadata=STATIC)
    hardware: Hardware
    spacing: Float[Array, ""]
    origins: Int[Array, "origin 2"]
    areas: Bool[Array, "origin nx ny"] | None
    surcharge: Float[Array, "origin nx ny"] | None
    entry_costs: EntryCosts | None
    net_demand: Float[Array, "origin nx ny"]
    cost: CostLaw
    can_queue: Bool[Array, "nx ny"] | None
    open_edges: Neighbours
    origin_scale: Float[Array, " origin"]
    intensity_scale: Float[Array, ""]
    metric_scale: Float[Array, ""]
    tolerance: Float[Array, ""]
    is_valid: Bool[Array, ""]

    @property
    def mask(self) -> Bool[Array, "nx ny"]:
        """Where traffic may pass."""
        return self.cost.mask

    @property
    def law(self) -> QueueingLaw:
        """The metric as a function of the extended intensity, which covers queues too."""
        return QueueingLaw(self.cost, self.can_queue, self.metric_scale / self.intensity_scale)

    @property
    def shards_grid(self) -> bool:
        """Whether there are fewer origins than devices, so that in ADMM the devices take strips of the grid."""
        return len(self.origins) < self.hardware.device_count

    @property
    def has_kinks(self) -> bool:
        """Whether the stencil is Rouy–Tourin's, in which J is not differentiable."""
        return self.stencil != OSHER_SETHIAN

    @property
    def least_entry_total(self) -> ArrayLike:
        """What all trips would pay at the cheapest facilities, which the kernels' distances leave out."""
        return 0.0 if self.entry_costs is None else self.entry_costs.least_total

    def with_least_entry(self, distance: Float[Array, "origin nx ny"]) -> Float[Array, "origin nx ny"]:
        """Return the kernels' distances with each origin's least entry cost added to them."""
        return distance if self.entry_costs is None else distance + self.entry_costs.least[:, None, None]

    def without_origins(self) -> "DiscreteProblem":
        """Return the problem without its demand, for work that is shared among the origins and given to each device."""
        return replace(self, areas=None, surcharge=None, net_demand=None)  # type: ignore[arg-type]

    def shard_by_origin(self, arrays: Tree) -> Tree:
        """Divide arrays over the origins among the devices, or give each device a copy if the origins are too few."""
        return self.hardware.replicate(arrays) if self.shards_grid else self.hardware.shard(arrays)

    def typical_intensity(self) -> Float[Array, "nx ny"]:
        """Return `intensity_scale` at every open node, or half of the node's capacity if that is less."""
        return _typical_intensity(self.intensity_scale, self.cost)


def discretise(problem: Problem, stencil: Stencil, tolerance: ArrayLike, hardware: Hardware) -> DiscreteProblem:
    """Return the discrete problem for a stencil. It checks nothing on the host, so it works under a trace."""
    problem = as_runtime_values(problem, problem)
    discrete = _discretise(problem, *cost_law(problem), stencil, tolerance, hardware)
    if is_traced(discrete.can_queue) or np.any(discrete.can_queue):
        return discrete
    return replace(discrete, can_queue=None)


def source_nodes(
    origin: Int[Array, "2"], area: Bool[Array, "nx ny"] | None, shape: tuple[int, ...]
) -> Bool[Array, "nx ny"]:
    """Return the nodes at which an origin's distance is 0: those of its area if it has one, and otherwise its own."""
    node = single_node(origin, shape)
    return node if area is None else jnp.where(area.any(), area, node)


@jax.jit(static_argnames="stencil")
def _discretise(
    problem: Problem, law: CostLaw, falls: Array, stencil: Stencil, tolerance: Array, hardware: Hardware
) -> DiscreteProblem:
    spacing, demand, _, entry_cost = coefficients_of(problem)
    layout = layout_of(problem)

    def for_origin(shared: tuple[Array, Array], origin: Array, area: Any, arrivals: Array) -> tuple[Array, Array]:
        """Return the net demand, and the intensity of the potential flow that meets it, which sets the scales."""
        spacing, mask = shared
        sources = source_nodes(origin, area, layout.shape)
        elsewhere = jnp.where(sources, 0, arrivals)
        net_demand = jnp.where(sources, -elsewhere.sum() / sources.sum(dtype=arrivals.dtype), elsewhere)
        differences = edge_differences(solve_poisson(net_demand / spacing))
        inflow = per_direction(lambda difference: jnp.maximum(difference, 0), differences)
        return net_demand, jnp.where(mask, stencil.magnitude(inflow), 0)

    count = len(layout.origins)
    count = count if count < hardware.device_count else round_up(count, hardware.device_count)
    origins = pad_to(jnp.asarray(layout.origins), count, mode="edge")
    arrivals = layout.arrivals(demand, count)
    areas = None if layout.areas is None else pad_to(layout.areas & law.mask[None], count, mode="edge")
    surcharge = entry_costs = None
    if layout.facilities is not None and entry_cost is not None and areas is not None:
        surcharge, entry_costs = surcharges(layout.facilities, entry_cost, law.mask, arrivals.sum(axis=(1, 2)))
        areas &= surcharge == jnp.inf
    is_origin_open = law.mask[tuple(origins.T)] | (False if areas is None else areas.any(axis=(1, 2)))
    net_demand, intensities = hardware.map(for_origin, (spacing, law.mask), origins, areas, arrivals)
    origin_scale, intensity_scale, metric_scale = _scales(law, intensities, hardware)
    free_flow = law.free_flow()
    discrete = DiscreteProblem(
        stencil=stencil,
        hardware=hardware,
        spacing=spacing,
        origins=origins,
        areas=None,
        surcharge=None,
        entry_costs=entry_costs,
        net_demand=None,  # type: ignore[arg-type]
        cost=law,
        can_queue=law.ends_at_limit(),
        open_edges=open_edges_of(law.mask),
        origin_scale=origin_scale,
        intensity_scale=intensity_scale,
        metric_scale=metric_scale,
        tolerance=jnp.asarray(tolerance),
        is_valid=~any_violation(out_of_range(problem, {"nx ny": law.mask}))
        & POSITIVE.contains(spacing)
        & jnp.all(is_origin_open)
        & jnp.all(jnp.isfinite(free_flow) & (free_flow >= 0) & ~falls),
    )
    by_origin: dict[str, Any] = discrete.shard_by_origin(
        {"areas": areas, "surcharge": surcharge, "net_demand": net_demand}
    )
    return replace(hardware.replicate(discrete), **by_origin)


def open_edges_of(mask: Bool[Array, "nx ny"]) -> Neighbours:
    """Return whether a node and its neighbour in each direction are both open."""
    return per_direction(lambda is_open: mask & is_open, neighbours(mask, False))


def _scales(law: CostLaw, intensities: Float[Array, "origin nx ny"], hardware: Hardware) -> tuple[Array, Array, Array]:
    """Return the scales of each origin, of the intensity and of the metric, from any flow that meets the demand."""
    intensity = hardware.replicate(intensities.sum(axis=0))
    intensity_scale = safe_divide(jnp.sum(intensity**2), intensity.sum())
    metric = law(jnp.minimum(intensity, _typical_intensity(intensity_scale, law)))
    # A geometric mean hardly sees a zone of prohibitive cost.
    usual = jnp.exp(safe_divide(jnp.sum(intensity * jnp.log(jnp.where(metric > 0, metric, 1))), intensity.sum()))
    metric = jnp.minimum(metric, _PROHIBITIVE * usual)
    origin_scale = jnp.sqrt(safe_divide(jnp.sum(intensities**2, axis=(1, 2)), jnp.sum(metric**2)))
    metric_scale = safe_divide(jnp.sum(intensity * metric), intensity.sum())
    return _positive(origin_scale), _positive(intensity_scale), _positive(metric_scale)


def _typical_intensity(intensity_scale: Array, law: CostLaw) -> Array:
    return jnp.where(law.mask, jnp.minimum(intensity_scale, law.limit / 2), 0)


def _positive(scale: Array) -> Array:
    """Replace a scale of 0 by a positive one. Where there is nothing to scale, any positive number serves."""
    return jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))


def starting_intensity(discrete: DiscreteProblem, options: Options) -> Float[Array, "nx ny"] | None:
    """Return the user's start on this grid, or None if there is none."""
    return None if options.start is None else _interpolate(discrete, options.start)


@jax.jit
def _interpolate(discrete: DiscreteProblem, intensity: Array) -> Array:
    """Interpolate an intensity from any grid of the same rectangle, bilinearly between the nodes that have traffic."""
    axes = [
        jnp.linspace(0, old - 1, new, dtype=intensity.dtype)
        for old, new in zip(intensity.shape, discrete.mask.shape, strict=True)
    ]
    total, weight = (
        map_coordinates(values, jnp.meshgrid(*axes, indexing="ij"), order=1, mode="nearest")
        for values in (intensity, (intensity > 0).astype(intensity.dtype))
    )
    return jnp.where(discrete.mask, jnp.minimum(safe_divide(total, weight), _MAX_START_LOAD * discrete.cost.limit), 0)
