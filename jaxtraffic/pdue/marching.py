"""The steps of `scheme` over the whole horizon. Fields are kept at *snapshots*, and interpolated in between."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.numerics.indexing import fold
from jaxtraffic.pdue.city import City
from jaxtraffic.pdue.scheme import Conditions, Fall, Field, conditions, conservation_step, fall_of, potential_step
from jaxtraffic.pdue.steering import Velocity

Tree = TypeVar("Tree")
Snapshots = Float[Array, "snapshot group cell"]

# Pseudo-time looks at its progress after so many steps, and stops at a relative change of so many rounding errors.
_PSEUDO_STEPS, _STEADY = 64, 8
# It gives up after so many steps for each cell, which a path through all of them would not need.
_STEPS_PER_CELL = 50


class Tally(NamedTuple):
    """Sums over the cells, in each step."""

    arrived: Float[Array, "*step group"]
    cost: Float[Array, "*step group"]  # of the time, the discomfort and the entries


def between(start: Tree, end: Tree, share: Array) -> Tree:
    return jax.tree.map(lambda start, end: start + share * (end - start), start, end)


def _replayed(interval: Callable[..., Any]) -> Callable[..., Any]:
    """A derivative runs it again, and so keeps no more than the snapshots."""
    return jax.checkpoint(interval, prevent_cse=False)


def with_start(city: City, later: Snapshots) -> Snapshots:
    """The density at all snapshots, from that at those after the first."""
    return jnp.concatenate([city.initial[None], later])


def potential_of(city: City, density: Snapshots, followed: Snapshots | None = None) -> Snapshots:
    """Backwards from the terminal potential: the least cost, or that of steering by a `followed` potential."""
    steps = city.mesh.profile.shape[1]

    def interval(potential: Field, ends: tuple[Snapshots, ...]) -> tuple[Field, Field]:
        first, last = (conditions(city, own) for own in ends[:2])
        falls = [fall_of(city, own) for own in ends[2:]]

        def step(potential: Field, number: Array) -> Field:
            now = between(first, last, number / steps)
            velocity = velocity_of(city, between(falls[0], falls[1], (number + 1) / steps), now) if falls else None
            return potential_step(city, potential, now, velocity)

        potential = fold(step, potential, jnp.arange(steps, dtype=city.dtype), reverse=True)
        return potential, potential

    ends = (density[:-1], density[1:], *(() if followed is None else (followed[:-1], followed[1:])))
    return jnp.concatenate([lax.scan(_replayed(interval), city.terminal, ends, reverse=True)[1], city.terminal[None]])


@jax.jit
def least_cost(city: City, later: Snapshots) -> Snapshots:
    """The potential of a density that is given at the snapshots after the first."""
    return potential_of(city, with_start(city, later))


def velocity_of(city: City, fall: Fall, now: Conditions) -> Velocity:
    return city.mesh.steering.velocity(fall.x, fall.y, now.toll)


def advanced(
    city: City, density: Field, first: Field, last: Field, profile: Float[Array, "step group"]
) -> tuple[Field, Tally]:
    """The density an interval later, when drivers steer by a potential that goes from `first` to `last`."""
    steps, falls, inner = len(profile), (fall_of(city, first), fall_of(city, last)), city.cells.inner

    def step(density: Field, item: tuple[Array, Array]) -> tuple[Field, Tally]:
        number, factor = item
        now = conditions(city, density)
        velocity = velocity_of(city, between(*falls, (number + 1) / steps), now)
        after, arrived = conservation_step(city, density, now, velocity, factor[:, None] * city.source)
        rate = 1 if now.toll is None else 1 + now.toll * now.speed * velocity.speed
        return after, Tally(arrived.sum(axis=1), (inner(density * rate) + arrived * inner(city.entry)).sum(axis=1))

    return lax.scan(step, density, (jnp.arange(steps, dtype=city.dtype), profile))


def density_of(
    city: City,
    potential: Snapshots,
    restart: Callable[[Field, Any], Field] = lambda density, _: density,
    notes: Any = None,
) -> tuple[Snapshots, Tally]:
    """Forwards: the density at the snapshots after the first. From each, the march goes on with `restart` of it."""

    def interval(density: Field, item: tuple[Any, ...]) -> tuple[Field, tuple[Field, Tally]]:
        density, tally = advanced(city, density, *item[:3])
        return restart(density, item[3]), (density, tally)

    return lax.scan(_replayed(interval), city.initial, (potential[:-1], potential[1:], city.mesh.profile, notes))[1]


def steady_potential(city: City, density: Field, start: Field, tolerance: float = 0.0) -> Field:
    """The potential if a density stayed as it is, by pseudo-time (§5.3 of the paper). NaN if it does not settle."""
    now = conditions(city, density)
    return relaxed(lambda potential: potential_step(city, potential, now), start, tolerance)


def relaxed(step: Callable[[Field], Field], start: Field, tolerance: float = 0.0) -> Field:
    """Where the steps come to rest, or NaN."""
    most = _STEPS_PER_CELL * start.shape[1] // _PSEUDO_STEPS + 100
    tolerance = max(tolerance, _STEADY * float(jnp.finfo(start.dtype).eps))

    def relax(state: tuple[Field, Array, Array]) -> tuple[Field, Array, Array]:
        before, _, rounds = state
        after = lax.fori_loop(0, _PSEUDO_STEPS, lambda _, field: step(field), before)
        return after, jnp.abs(after - before).max() > tolerance * jnp.abs(after).max(), rounds + 1

    first = start, jnp.array(True), jnp.int32(0)
    found, moves, _ = lax.while_loop(lambda state: state[1] & (state[2] < most), relax, first)
    return jnp.where(moves, jnp.nan, found)
