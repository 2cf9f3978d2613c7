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

from jaxtraffic.grid.neighbours import Neighbours, each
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


class Response(NamedTuple):
    """How an origin's excess depends on the metric: (α − β ξ)₊. β is None where it is 1."""

    intercept: Float[Array, "*origin nx ny"]
    gradient: Float[Array, "*origin nx ny"] | None

    @property
    def onset(self) -> Array:
        """The metric below which there is an excess."""
        return self.intercept if self.gradient is None else self.intercept / self.gradient


def respond(city: City, slopes: Neighbours, multiplier: Float[Array, "nx ny"] | None) -> Response:
    """One origin's α and β. For Rouy–Tourin they come from the tangent to 1/‖z‖, nearly a line in μ, at the last μ."""
    slopes = _constrained(city, slopes)
    if multiplier is None:
        return Response(city.stencil.magnitude(slopes), None)
    (cap_x, rate_x), (cap_y, rate_y) = _caps(slopes, multiplier)
    square = cap_x**2 + cap_y**2
    decay = rate_x * cap_x**2 + rate_y * cap_y**2
    reach = jnp.where(decay > 0, ratio(square, decay), 1 + multiplier)
    return Response(jnp.sqrt(square) * reach, jnp.clip(reach - multiplier, 1, 2))


def find_level(city: City, responses: Response, penalty: Float[Array, " origin"], level: Level) -> Level:
    """Improve on `level`: take the origins that are active there, and solve the equation that they give."""
    free_flow, highest_onset = city.cost.free_flow(), responses.onset.max(axis=0)

    def if_active(metric: Array, response: Response, penalty: Array) -> tuple[Array, Array]:
        weight = jnp.where((response.onset >= metric) & (response.onset > 0), penalty, 0)
        return weight * response.intercept, weight if response.gradient is None else weight * response.gradient

    def improve(_: Array, level: Level) -> Level:
        pressure, softness = city.hardware.sum(if_active, smaller(level.metric, highest_onset), responses, penalty)
        surplus = larger(pressure - softness * free_flow, 0)
        upper = smaller(surplus, city.cost.limit)
        is_warm = (level.intensity > 0) & (level.intensity < upper)
        guess = jnp.where(is_warm, level.intensity, smaller(surplus, city.cost.limit / 2))
        intensity = bracketed_newton(
            lambda i: i + softness * (city.cost(i) - free_flow) - surplus, guess, upper, _NEWTON_STEPS
        )
        return Level(free_flow + ratio(surplus - intensity, softness), intensity)

    return lax.fori_loop(0, _ACTIVE_SET_STEPS if len(penalty) > 1 else 1, improve, level)


def excess(
    city: City, slopes: Neighbours, response: Response, metric: Float[Array, "nx ny"]
) -> tuple[Neighbours, Float[Array, "nx ny"] | None]:
    """One origin's u = v − z, and its μ if the stencil needs that next time."""
    slopes = _constrained(city, slopes)
    if response.gradient is None:
        share = larger(1 - metric / response.intercept, 0)
        return each(lambda slope: share * slope, slopes), None
    multiplier = smaller(larger(response.intercept / metric - response.gradient, 0), _LARGEST_MULTIPLIER)
    (cap_x, _), (cap_y, _) = _caps(slopes, multiplier)
    return each(lambda slope, cap: larger(slope - cap, 0), slopes, Neighbours(cap_x, cap_x, cap_y, cap_y)), multiplier


def _constrained(city: City, slopes: Neighbours) -> Neighbours:
    """The part of the slopes that the constraint sees: uphill, between two open nodes."""
    return each(lambda slope, is_open: jnp.where(is_open, larger(slope, 0), 0), slopes, city.open_edges)


def _caps(slopes: Neighbours, multiplier: Array) -> list[tuple[Array, Array]]:
    """Along each axis, the height to which the steeper slope or both are cut, and −d(log height)/dμ."""
    one, both = 1 / (1 + multiplier), 1 / (2 + multiplier)
    caps = []
    for first, second in (slopes.west, slopes.east), (slopes.south, slopes.north):
        cut_one, cut_both = larger(first, second) * one, (first + second) * both
        caps.append((larger(cut_one, cut_both), jnp.where(cut_one >= cut_both, one, both)))
    return caps
