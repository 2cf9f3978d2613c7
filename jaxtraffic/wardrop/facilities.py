"""Facilities with entry costs, among which travellers choose.

One map starts from all the facilities of a choice, with T ≤ c on the nodes of a facility whose entry cost is c. The
kernels measure T from the least entry cost. The cheapest facilities are then an ordinary area, on which T is 0. A node
of another one has a *surcharge*. Travellers enter there only if T reaches the surcharge, and otherwise pass through.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxtraffic.eikonal.linearised import solve_tangent
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.eikonal.unfactored import upwind_differences, upwind_shares
from jaxtraffic.grid.flux import inflows, signed_inflows
from jaxtraffic.grid.neighbours import neighbours, per_direction
from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.numerics.derivative_rules import attach_derivative
from jaxtraffic.wardrop.layout import Facilities

# Entering may tie with passing through where their costs differ by less than this share of a step's cost.
NEAR_TIE = 0.1
# They do tie if at least this share of a node's travellers does each. A smaller one is the solver's error.
_LEAST_SHARE = 1e-3


class EntryCosts(NamedTuple):
    """What the origins' maps share of the entry costs.

    Attributes:
        least: The least entry cost of each origin, which is 0 for one that is no choice.
        least_total: What all trips would pay at those.
        most_total: What they would pay at the highest of each origin.
    """

    least: Float[Array, " origin"]
    least_total: Float[Array, ""]
    most_total: Float[Array, ""]


def surcharges(
    facilities: Facilities, entry_cost: Float[Array, " facility"], mask: Bool[Array, "nx ny"], volumes: Array
) -> tuple[Float[Array, "origin nx ny"], EntryCosts]:
    """Return the surcharge of each node, which is ∞ where there is none, given the volume that each map serves."""
    on_nodes = jnp.where(mask[None], facilities.on_nodes(entry_cost, (len(volumes), *mask.shape), jnp.inf), jnp.inf)
    is_facility = on_nodes < jnp.inf
    least = jnp.where(is_facility.any(axis=(1, 2)), on_nodes.min(axis=(1, 2)), 0)
    most = jnp.where(is_facility, on_nodes, 0).max(axis=(1, 2))
    excess = on_nodes - least[:, None, None]
    return jnp.where(excess > 0, excess, jnp.inf), EntryCosts(least, (volumes * least).sum(), (volumes * most).sum())


def facility_volumes(
    facilities: Facilities, spacing: ArrayLike, arrivals: Array, flux: Array
) -> Float[Array, " facility"]:
    """Return the volume that uses each facility, which is what the flux leaves unmet of the arrivals on its nodes."""
    return facilities.sums(arrivals - spacing * signed_inflows(flux).total())


class Entering(NamedTuple):
    """The share of the travellers at each node who enter a facility there, and how it answers to the costs.

    Attributes:
        share: It is 0 or 1, except where entering ties with passing through.
        stiffness: Its relative rise for a unit rise of T over the entry cost. At a tie that is in truth infinite, since
            the share moves so as to keep the tie. A large number stands for it there, and elsewhere it is 0.
    """

    share: Float[Array, "*origin nx ny"]
    stiffness: Float[Array, "*origin nx ny"]

    @classmethod
    def of(cls, surcharge: Array, distance: Array, step_cost: Array, unmet: Array, flux: Array) -> "Entering":
        """Return those of one origin, whose equilibrium has this flux and leaves `unmet` of the load to facilities."""
        via = OSHER_SETHIAN.update(neighbours(distance, jnp.inf), step_cost)
        entered = jnp.maximum(unmet, 0)
        share = safe_divide(entered, entered + inflows(flux).total())
        is_near = jnp.abs(via - surcharge) < NEAR_TIE * step_cost
        is_tied = is_near & (share > _LEAST_SHARE) & (share < 1 - _LEAST_SHARE)
        share = jnp.where(is_tied, share, jnp.where(is_near & (entered > 0), share > 0.5, distance >= surcharge))
        return cls(share, jnp.where(is_tied, tie_stiffness(distance) / step_cost, 0))


def tie_stiffness(like: Array) -> float:
    """Return the stiffness of a tie, per step cost. Derivatives are wrong by about its reciprocal."""
    return machine_epsilon(like) ** -0.4


def with_entry_derivative(is_wide: bool, distance: Array, step_cost: Array, change: Array, share: Array) -> Array:
    """Return a constant map with its derivatives by the step cost and by a `change` of each node's entry cost."""
    return attach_derivative(distance, (step_cost, change, share), partial(_entry_rule, is_wide))


def _entry_rule(is_wide: bool, point: tuple[Array, ...], distance: Array, tangent: tuple[Any, ...]) -> Array:
    """The tangent at a node is the mean of that of its upwind neighbours' paths and that of its entry cost."""
    share = point[2]
    d_step_cost, d_change = (0 if own is None else own for own in tangent[:2])
    passing = per_direction(lambda own: (1 - share) * own, upwind_shares(OSHER_SETHIAN, distance))
    return solve_tangent(passing, OSHER_SETHIAN.magnitude(passing) * d_step_cost + share * d_change, is_wide)


def catchments(facilities: Facilities, surcharge: Array, distance: Array) -> Int[Array, "origin nx ny"]:
    """Return the facility at which the steepest descent of each map ends from each node, or −1 if at none."""
    numbers = facilities.on_nodes(jnp.arange(len(facilities.origin), dtype=jnp.int32), distance.shape, -1)

    def of_map(arrays: tuple[Array, Array, Array]) -> Array:
        distance, enters, numbers = arrays
        nx, ny = distance.shape
        drops = jnp.stack(upwind_differences(distance))
        step = jnp.array([-ny, ny, -1, 1], jnp.int32)[drops.argmax(axis=0)]
        ahead = jnp.arange(nx * ny, dtype=jnp.int32) + jnp.where(enters | (drops.max(axis=0) == 0), 0, step).ravel()
        # Each pass doubles the number of steps that are looked ahead.
        last = lax.fori_loop(0, (nx * ny).bit_length(), lambda _, ahead: ahead[ahead], ahead)
        return jnp.where(distance < jnp.inf, numbers.ravel()[last].reshape(nx, ny), -1)

    return lax.map(of_map, (distance, distance >= surcharge, numbers))
