"""The equilibrium condition in the Osher–Sethian stencil, linearised for Newton's method and for derivatives.

Shortest paths in a metric ξ carry the intensity j(ξ), and the equilibrium is i = j(g(i)). The matrix M = −∂j/∂ξ is
symmetric, and a product with it takes one tangent sweep and one adjoint sweep. Let s = √g′. A change that would alter j
by r at a fixed i then alters the metric by a further s y, where (I + s M s) y = s r.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.linearised import solve_discrete_adjoint
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.eikonal.unfactored import solve_eikonal, upwind_shares, with_eikonal_derivative
from jaxtraffic.grid.flux import net_flux, signed_inflows
from jaxtraffic.grid.neighbours import per_direction
from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.wardrop.discretisation import DiscreteProblem, source_nodes
from jaxtraffic.wardrop.facilities import Entering, with_entry_derivative

# A full node keeps a share of its diagonal that is this power of the rounding error.
_KEPT_DIAGONAL = 0.5


class Loading(NamedTuple):
    """All trips on their shortest paths: the distances T (0 where there is no way), the intensity j, and the flux."""

    distance: Float[Array, "origin nx ny"]
    intensity: Float[Array, "nx ny"]
    flux: Float[Array, "origin 2 nx ny"]


def all_or_nothing(
    discrete: DiscreteProblem,
    distance: Float[Array, "origin nx ny"],
    entering: Entering | None,
    step_cost: Float[Array, "nx ny"],
    load: Float[Array, "origin nx ny"],
    entry_change: Float[Array, "origin nx ny"] | None,
) -> Loading:
    """Send all trips along the shortest paths of the maps in `distance`, as a function of the last three arguments.

    `step_cost` is the maps' hξ, and `load` is the volume that ends at a node, over h. `entry_change` is 0, and is there
    for its tangent, which is that of the entry costs.
    """
    is_wide = discrete.hardware.is_wide

    def for_origin(step_cost: Array, known: Array, entering: Entering | None, load: Array, change: Any) -> Loading:
        if entering is None:
            distance = with_eikonal_derivative(OSHER_SETHIAN, is_wide, step_cost, known)
        else:
            distance = with_entry_derivative(is_wide, known, step_cost, change, entering.share)
        reached = jnp.where(distance < jnp.inf, distance, 0)
        if entering is None:
            shares = upwind_shares(OSHER_SETHIAN, distance)
        else:
            rise = reached - lax.stop_gradient(reached) - change
            # Those who pass through choose by the cost of passing alone. Otherwise M would not be symmetric.
            via = reached + safe_divide(entering.share, 1 - entering.share) * rise
            passing = 1 - entering.share * (1 + entering.stiffness * rise)
            shares = per_direction(lambda share: passing * share, upwind_shares(OSHER_SETHIAN, distance, via))
        adjoint = solve_discrete_adjoint(shares, load, is_wide)
        flux = net_flux(per_direction(lambda share: share * adjoint, shares))
        return Loading(reached, OSHER_SETHIAN.magnitude(shares) * adjoint, flux)

    step_cost = jnp.where(discrete.mask, step_cost, jnp.inf)
    loading = discrete.hardware.map(for_origin, step_cost, distance, entering, load, entry_change)
    return loading._replace(intensity=loading.intensity.sum(axis=0))


def _distances(discrete: DiscreteProblem, step_cost: Float[Array, "nx ny"]) -> Float[Array, "origin nx ny"]:
    def for_origin(step_cost: Array, origin: Array, area: Array | None, surcharge: Array | None) -> Array:
        sources = source_nodes(origin, area, step_cost.shape)
        return solve_eikonal(OSHER_SETHIAN, discrete.hardware.is_wide, step_cost, sources, surcharge)

    return discrete.hardware.map(for_origin, step_cost, discrete.origins, discrete.areas, discrete.surcharge)


def _entering(discrete: DiscreteProblem, step_cost: Array, distance: Array, flux: Array | None) -> Entering | None:
    """Return who enters a facility at each node. Only the `flux` of an equilibrium shows the ties."""
    if discrete.surcharge is None or discrete.areas is None:
        return None
    if flux is None:
        share, stiffness = (distance >= discrete.surcharge).astype(distance.dtype), jnp.zeros_like(distance)
    else:
        unmet = discrete.net_demand / discrete.spacing - signed_inflows(flux).total()
        share, stiffness = jax.vmap(Entering.of, (0, 0, None, 0, 0))(
            discrete.surcharge, distance, step_cost, unmet, flux
        )
    return Entering(jnp.where(discrete.areas, 1, share), stiffness)


class Linearisation(NamedTuple):
    """The loading in the metric of some intensity, and its derivatives.

    Attributes:
        loading: The loading itself.
        jvp: Takes tangents of the step cost and of the load, and perhaps that of each node's entry cost. Returns the
            tangent of the loading.
        hessian: Multiplies a tangent of the metric by M.
        scale: s = √g′, which is 0 where no trip passes.
        has_ties: Whether entering a facility ties anywhere with passing through it.
    """

    loading: Loading
    jvp: Callable[..., Loading]
    hessian: Callable[[Array], Array]
    scale: Float[Array, "nx ny"]
    has_ties: ArrayLike


def linearise_at(
    discrete: DiscreteProblem,
    intensity: Float[Array, "nx ny"],
    distance: Array | None = None,
    flux: Array | None = None,
) -> Linearisation:
    """Linearise the loading in the metric g(intensity). At an equilibrium, give its `distance` and `flux` too."""
    load = jnp.maximum(discrete.net_demand, 0) / discrete.spacing
    step_cost = jnp.where(discrete.mask, discrete.spacing * discrete.law(intensity), jnp.inf)
    distance = _distances(discrete, step_cost) if distance is None else distance
    entering = _entering(discrete, step_cost, distance, flux)
    no_change = None if entering is None else jnp.zeros_like(load)
    loading, linear = jax.linearize(partial(all_or_nothing, discrete, distance, entering), step_cost, load, no_change)

    def jvp(d_step_cost: Array, d_load: Array, d_entry_cost: Array | None = no_change) -> Loading:
        return linear(d_step_cost, d_load, d_entry_cost)

    # The slope is taken at the larger of i and j, unless that is past both i and half of the capacity.
    larger = jnp.minimum(jnp.maximum(intensity, loading.intensity), jnp.maximum(intensity, discrete.cost.limit / 2))
    slope = discrete.law.slope_at(jnp.maximum(larger, min_intensity(discrete)))
    scale = jnp.where((loading.intensity > 0) & (slope > 0), jnp.sqrt(slope), 0)
    has_ties = entering is not None and entering.stiffness.any()
    return Linearisation(
        loading, jvp, lambda d_metric: -jvp(discrete.spacing * d_metric, 0 * load).intensity, scale, has_ties
    )


def min_intensity(discrete: DiscreteProblem) -> Array:
    """Return the least intensity at which g is differentiated, since the slope of √i is infinite at 0."""
    return machine_epsilon(discrete.spacing) ** 2 * discrete.intensity_scale


def with_fixed_intensity(hessian: Callable[[Array], Array], scale: Array, is_full: Array) -> Callable[[Array], Array]:
    """Return the M for which the rows of the full nodes in I + s M s lose their I, since no metric changes their i.

    A little of it stays, since the delays of full nodes in series are determined only in their sum.
    """
    diagonal = jnp.where(is_full, safe_divide(1 - machine_epsilon(scale) ** _KEPT_DIAGONAL, scale**2), 0)
    return lambda d_metric: hessian(d_metric) - diagonal * d_metric
