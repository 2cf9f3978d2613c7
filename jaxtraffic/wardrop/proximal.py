"""The proximal step of ADMM, which couples the origins at a node and leaves the nodes apart.

At each node, minimise  H*(ξ) + Σₛ (rₛ/2) ‖zₛ − vₛ‖²  subject to ‖(zₛ)₊‖ ≤ ξ,  over the four slopes zₛ of each origin.
The excess uₛ = vₛ − zₛ is that origin's inflow over rₛ. Its magnitude is μₛ ξ, with μₛ the constraint's multiplier, and
has the form (αₛ − βₛ ξ)₊: exactly in the Osher–Sethian norm, and after a linearisation in Rouy–Tourin's. What remains
is one equation,  i = Σₛ rₛ (αₛ − βₛ g(i))₊.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.grid.neighbours import Neighbours, each, neighbours
from jaxtraffic.numerics.arrays import larger, ratio, smaller
from jaxtraffic.numerics.roots import bracketed_newton
from jaxtraffic.wardrop.city import City

# Few steps suffice, because each solve starts from the last, and ADMM moves its data less and less.
_ACTIVE_SET_STEPS, _NEWTON_STEPS = 2, 3
# Stands for an infinite multiplier, where the metric is zero.
_LARGEST_MULTIPLIER = 1e8


class Level(NamedTuple):
    """The solution at each node."""

    metric: Float[Array, "nx ny"]
    intensity: Float[Array, "nx ny"]
    multiplier: Float[Array, "origin nx ny"]


def constrained(city: City, slopes: Neighbours) -> Neighbours:
    """The part of the slopes that the constraint sees: uphill, between two open nodes."""
    return each(lambda slope, is_open: jnp.where(city.mask & is_open, larger(slope, 0), 0), slopes, neighbours(city.mask, False))


def find_level(city: City, slopes: Neighbours, penalty: Float[Array, " origin"], level: Level) -> Level:
    """Improve on `level`, for `constrained` slopes [origin, nx, ny]."""
    weight = penalty[:, None, None]
    free_flow = city.cost.free_flow()

    def improve(_: Array, level: Level) -> Level:
        intercept, gradient = _linearised(city, slopes, level.multiplier)
        onset = intercept / gradient
        active = onset >= smaller(level.metric, onset.max(axis=0))[None]
        softness = jnp.where(active, weight * gradient, 0).sum(axis=0)
        surplus = larger(jnp.where(active, weight * intercept, 0).sum(axis=0) - softness * free_flow, 0)

        upper = smaller(surplus, city.cost.limit)
        is_warm = (level.intensity > 0) & (level.intensity < upper)
        guess = jnp.where(is_warm, level.intensity, smaller(surplus, city.cost.limit / 2))
        intensity = bracketed_newton(
            lambda i: i + softness * (city.cost(i) - free_flow) - surplus, guess, upper, _NEWTON_STEPS
        )
        metric = free_flow + (surplus - intensity) / softness
        multiplier = larger(ratio(intercept, metric[None]) - gradient, 0)
        return Level(metric, intensity, jnp.where(metric[None] > 0, smaller(multiplier, _LARGEST_MULTIPLIER), _LARGEST_MULTIPLIER))

    return lax.fori_loop(0, _ACTIVE_SET_STEPS, improve, level)


def excess(city: City, slopes: Neighbours, multiplier: Array) -> Neighbours:
    """u = v − z, for `constrained` slopes."""
    if city.stencil == OSHER_SETHIAN:
        share = multiplier / (1 + multiplier)
        return each(lambda slope: share * slope, slopes)
    (cap_x, _), (cap_y, _) = _caps(slopes, multiplier)
    return each(lambda slope, cap: larger(slope - cap, 0), slopes, Neighbours(cap_x, cap_x, cap_y, cap_y))


def _linearised(city: City, slopes: Neighbours, multiplier: Array) -> tuple[Array, Array]:
    """α and β. For Rouy–Tourin they come from the tangent to 1/‖z‖ as a function of μ, which is nearly a line."""
    if city.stencil == OSHER_SETHIAN:
        return city.stencil.magnitude(slopes), jnp.ones_like(multiplier)
    (cap_x, rate_x), (cap_y, rate_y) = _caps(slopes, multiplier)
    square = cap_x**2 + cap_y**2
    decay = rate_x * cap_x**2 + rate_y * cap_y**2
    reach = jnp.where(decay > 0, ratio(square, decay), 1 + multiplier)
    return jnp.sqrt(square) * reach, jnp.clip(reach - multiplier, 1, 2)


def _caps(slopes: Neighbours, multiplier: Array) -> list[tuple[Array, Array]]:
    """Along each axis, the height to which the steeper slope or both are cut, and −d(log height)/dμ."""
    one, both = 1 / (1 + multiplier), 1 / (2 + multiplier)
    caps = []
    for first, second in (slopes.west, slopes.east), (slopes.south, slopes.north):
        cut_one, cut_both = larger(first, second) * one, (first + second) * both
        caps.append((larger(cut_one, cut_both), jnp.where(cut_one >= cut_both, one, both)))
    return caps
