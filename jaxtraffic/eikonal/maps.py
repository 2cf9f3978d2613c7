"""`distance`: the distance maps from many sources, on one device or several."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxtraffic.core.hardware import Devices, Hardware
from jaxtraffic.eikonal.factored import distance_of, solve_factored_eikonal, to_second_order
from jaxtraffic.eikonal.stencils import STENCILS
from jaxtraffic.eikonal.unfactored import solve_eikonal
from jaxtraffic.eikonal.validation import check_arguments, check_scheme
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.tangents import constant_where
from jaxtraffic.numerics.xla import as_runtime_values

# The corners of a cell, in such an order that corner c lies opposite corner 3 − c.
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.int32)


def distance(
    metric: ArrayLike,
    sources: ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    stencil: str = "osher-sethian",
    order: int = 1,
    mask: ArrayLike | None = None,
    devices: Devices = None,
    wide: bool | None = None,
) -> Float[Array, "source nx ny"]:
    """Return the least cost of travel from each source to every node, by solving |∇T| = ξ with fast sweeping.

    Derivatives with respect to `metric`, `spacing` and fractional `sources`, forward or reverse and of any order, are
    those of the discrete scheme. They come from its hand-derived adjoint, at the cost of one more set of sweeps.

    Args:
        metric: The cost per length ξ ≥ 0, [nx, ny]. Its dtype is the result's. ∞ marks an obstacle.
        sources: Node indices [sources, 2], or regions, boolean [sources, nx, ny]. Indices that are floats may lie
            between nodes, and take four times as long.
        spacing: The distance h between neighbouring nodes.
        stencil: "osher-sethian", which is differentiable; "rouy-tourin", the scheme of fast marching, which has kinks
            where two shortest paths meet; or "factored", for point sources only, which is the most accurate.
        order: 1, or with the factored stencil 2, which is far more accurate in a smooth metric.
        mask: True where a path may pass, [nx, ny].
        devices: A number, a list or a `Mesh`. They share the sources.
        wide: Whether to take all sources at once, by pipelined wavefronts. It is the default except on a CPU.

    Returns:
        The distances, ∞ wherever a source cannot reach. Bad input raises `InputError`; under a trace, where it cannot
        be seen, it gives NaN.
    """
    check_scheme(stencil, order)
    metric, sources, spacing, mask = check_arguments(metric, sources, spacing, mask)
    if stencil == "factored" and sources.dtype == bool:
        raise InputError("the factored stencil takes the cone out of a point source. For regions, use another stencil.")
    return _distance(metric, sources, spacing, mask, stencil, order, Hardware.of(devices, wide))


@partial(jax.jit, static_argnames=("stencil", "order"))
def _distance(
    metric: Array, sources: Array, spacing: Array, mask: Array, stencil: str, order: int, hardware: Hardware
) -> Array:
    metric, sources, mask = as_runtime_values((metric, sources, mask), metric)
    is_valid = jnp.all((metric >= 0) | ~mask) & (spacing > 0)
    is_open = mask & (metric >= 0) & (metric < jnp.inf)
    metric = jnp.where(is_open, metric, 0)

    def from_source(shared: tuple[Array, ...], source: Array) -> Array:
        """Return the distances T, or in the factored stencil τ."""
        metric, spacing, is_open, is_valid = shared
        region = is_open & (source if source.dtype == bool else single_node(source, metric.shape))
        if stencil == "factored":
            values = solve_factored_eikonal(hardware.is_wide, jnp.where(is_open, metric, jnp.inf), source)
            values = to_second_order(values, source, hardware.is_wide) if order == 2 else values
        else:
            step_cost = jnp.where(is_open, spacing * metric, jnp.inf)
            values = solve_eikonal(STENCILS[stencil], hardware.is_wide, step_cost, region)
        # A product, unlike `where`, carries the NaN into derivatives too.
        return values * jnp.where(is_valid & region.any(), 1, jnp.nan).astype(metric.dtype)

    maps_from = partial(hardware.map, from_source, (metric, spacing, is_open, is_valid))
    is_fractional = jnp.issubdtype(sources.dtype, jnp.floating)
    maps = maps_between_nodes(maps_from, sources, is_open) if is_fractional else maps_from(sources)
    if stencil == "factored":
        maps = jax.vmap(partial(distance_of, spacing=spacing))(maps, sources)
    return hardware.replicate(constant_where((maps == 0) | (maps == jnp.inf), maps))


def single_node(node: Int[Array, "2"], shape: tuple[int, ...]) -> Bool[Array, "nx ny"]:
    """Return a mask that is true at that node alone."""
    i, j = jnp.indices(shape, node.dtype, sparse=True)
    return (i == node[0]) & (j == node[1])


def maps_between_nodes(
    maps_from: Callable[[Int[Array, "node 2"]], Float[Array, "node nx ny"]],
    sources: Float[Array, "source 2"],
    is_open: Bool[Array, "nx ny"],
) -> Float[Array, "source nx ny"]:
    """Interpolate the maps that `maps_from` gives for nodes bilinearly, to sources at fractional indices.

    The maps of neighbouring nodes have nearly the same error. So the derivative with respect to the source's position
    converges, where it would not if the sweeps were started from a few nodes near the source.
    """
    nodes, weights = jax.vmap(lambda source: _corners(source, is_open))(sources)
    maps = maps_from(nodes.reshape(-1, 2)).reshape(*weights.shape, *is_open.shape)
    is_reached = maps != jnp.inf
    mean = (weights[:, :, None, None] * jnp.where(is_reached, maps, 0)).sum(axis=1)
    return jnp.where(is_reached.all(axis=1), mean, jnp.inf)


def _corners(source: Float[Array, "2"], is_open: Bool[Array, "nx ny"]) -> tuple[Int[Array, "4 2"], Float[Array, "4"]]:
    """Return the nodes around a source, and their weights. Those are NaN if it is off the grid or in an obstacle.

    A node that is blocked, or that a diagonal wall parts from the nearest one, has no weight and gives way to that one.
    """
    last = np.array(is_open.shape, np.int32) - 1
    first = jnp.clip(jnp.floor(source).astype(jnp.int32), 0, np.maximum(last - 1, 0))
    nodes = jnp.minimum(first[None] + _CORNERS, last[None])
    fraction = (source - first.astype(source.dtype))[None]
    weights = jnp.where(_CORNERS == 1, fraction, 1 - fraction).prod(axis=1)
    is_usable = is_open[nodes[:, 0], nodes[:, 1]]
    nearest = jnp.where(is_usable, weights, -1).argmax()
    is_valid = (weights[nearest] >= weights.max()) & is_usable[nearest] & (weights >= 0).all()
    is_usable &= (jnp.arange(4) != 3 - nearest) | (is_usable.sum() > 2)
    weights = jnp.where(is_usable, weights, 0)
    scale = jnp.where(is_valid, 1 / weights.sum(), jnp.nan)
    return jnp.where(is_usable[:, None], nodes, nodes[nearest][None]), scale * weights
