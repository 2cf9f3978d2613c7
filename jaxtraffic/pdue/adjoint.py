"""The transpose of a sweep's derivative at its fixed point, with the stencils transposed by hand.

JAX differentiates only what happens within a cell. Its own transpose of a stencil is a sum of padded arrays, which XLA
does not vectorise. Each march's adjoint is the other's stencil: a price is carried back as the potential is, and the
potential's cotangent is carried forward as the density is.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtraffic.numerics.indexing import fold
from jaxtraffic.pdue.city import City
from jaxtraffic.pdue.marching import Snapshots, between, velocity_of
from jaxtraffic.pdue.scheme import (
    Conditions,
    Fall,
    Field,
    blurred,
    conditions,
    conservation_step,
    fall_of,
    potential_step,
    spread,
    transported,
)

# A cell that sends its centre less than this share of what it would has been emptied.
_NEARLY = 1 - 1e-5


def sweep_transposed(city: City, density: Snapshots, potential: Snapshots, cotangent: Snapshots) -> Snapshots:
    """`density` and `potential` are at all snapshots; the cotangent and the result, at those after the first."""

    def back(price: Field, item: tuple[Array, ...]) -> tuple[Field, tuple[Field, Field, Field]]:
        own, *interval = item
        passed_on = blurred(city, price)
        earlier, first, last = _conservation_transposed(city, own + passed_on, *interval)
        return earlier, (price - passed_on, first, last)

    nothing = jnp.zeros_like(city.initial)
    intervals = cotangent, density[:-1], potential[:-1], potential[1:], city.mesh.profile
    by_restart, first, last = lax.scan(back, nothing, intervals, reverse=True)[1]

    def forth(weight: Field, item: tuple[Array, ...]) -> tuple[Field, tuple[Field, Field]]:
        at_first, at_last, *interval = item
        weight, *ends = _potential_transposed(city, weight + at_first, *interval)
        return weight + at_last, (ends[0], ends[1])

    first, last = lax.scan(forth, nothing, (first, last, density[:-1], density[1:], potential[1:]))[1]
    return by_restart + last.at[:-1].add(first[1:])


def _conservation_transposed(city: City, price: Field, *interval: Array) -> tuple[Field, Field, Field]:
    """Through one interval: the cotangents of its first density, and of the potentials at its ends."""
    start, first, last, profile = interval
    falls, inner = (fall_of(city, first), fall_of(city, last)), city.cells.inner
    shares = jnp.arange(1, len(profile) + 1, dtype=city.dtype) / len(profile)

    def replay(density: Field, item: tuple[Array, Array]) -> tuple[Field, tuple[Field, Array]]:
        share, factor = item
        now = conditions(city, density)
        velocity = velocity_of(city, between(*falls, share), now)
        after, arrived = conservation_step(city, density, now, velocity, factor[:, None] * city.source)
        is_emptied = arrived < _NEARLY * inner(city.sink * now.exit_speed * density)
        return after, (density, city.cells.padded(1 - is_emptied.astype(city.dtype)))

    def within_cells(density: Field, fall: Fall) -> tuple[Field, Field, Field]:
        now = conditions(city, density)
        velocity, moving = velocity_of(city, fall, now), density * now.speed
        return moving * velocity.x, moving * velocity.y, city.sink * now.exit_speed * density

    def step(state: tuple[Field, Any], item: tuple[Array, ...]) -> tuple[Field, Any]:
        (price, sums), (share, density, keeps_some) = state, item
        price = city.cells.stored(keeps_some * price)
        gain = fall_of(city, price)
        local, fall = jax.vjp(within_cells, density, between(*falls, share))[1]((-gain.x, -gain.y, -price))
        earlier = city.cells.with_inner(price, inner(price + local) + spread(city, city.rises(price)))
        return earlier, _added(sums, Fall(*map(city.cells.stored, fall)), share)

    _, kept = lax.scan(replay, start, (shares, profile))
    price, sums = fold(step, (price, _no_sums(falls[0])), (shares, *kept), reverse=True)
    first, last = (city.cells.padded(transported(city, 0 * price, -own.x, -own.y)) for own in _at_ends(sums))
    return price, first, last


def _potential_transposed(city: City, weight: Field, *interval: Array) -> tuple[Field, Field, Field]:
    """Through one interval: the cotangents of its last potential, and of the densities at its ends."""
    *densities, potential = interval
    (first, by_first), (last, by_last) = (jax.vjp(lambda own: conditions(city, own), own) for own in densities)
    shares = jnp.arange(city.mesh.profile.shape[1], dtype=city.dtype) / city.mesh.profile.shape[1]

    def replay(potential: Field, share: Array) -> tuple[Field, Field]:
        return potential_step(city, potential, between(first, last, share)), potential

    def within_cells(potential: Field, fall: Fall, now: Conditions) -> Field:
        gain = city.mesh.steering.gain(fall.x, fall.y, now.toll)
        return now.speed * gain + city.sink * now.exit_speed * (potential - city.entry)

    def step(state: tuple[Field, Any], item: tuple[Array, Field]) -> tuple[Field, Any]:
        (weight, sums), (share, potential) = state, item
        _, pull_back = jax.vjp(within_cells, potential, fall_of(city, potential), between(first, last, share))
        local, flux, now = pull_back(weight)
        later = transported(city, weight, *map(city.cells.stored, flux)) - city.cells.inner(local)
        return city.cells.with_inner(weight, later), _added(sums, jax.tree.map(city.cells.stored, now), share)

    _, kept = lax.scan(replay, potential, shares, reverse=True)
    weight, sums = fold(step, (weight * city.reaches, _no_sums(first)), (shares, kept))
    at_first, at_last = _at_ends(sums)
    return weight, -by_first(at_first)[0], -by_last(at_last)[0]


def _no_sums(like: Any) -> tuple[Any, Any]:
    return jax.tree.map(jnp.zeros_like, (like, like))


def _added(sums: tuple[Any, Any], term: Any, share: Array) -> tuple[Any, Any]:
    """The cotangents of what is interpolated within an interval: their sum, and the part of it for the last end."""
    return jax.tree.map(jnp.add, sums[0], term), jax.tree.map(lambda total, own: total + share * own, sums[1], term)


def _at_ends(sums: tuple[Any, Any]) -> tuple[Any, Any]:
    return jax.tree.map(jnp.subtract, *sums), sums[1]
