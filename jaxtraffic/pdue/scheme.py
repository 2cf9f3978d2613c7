"""One step of the conservation law, and one of the cost potential: the paper's (52) and (59), by Lax and Friedrichs.

Walls and centres close their faces, and a centre takes its vehicles by a sink in the cells beside it. With the speeds
and directions held fixed, the one step is then exactly the transpose of the other.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.arrays import larger, smaller
from jaxtraffic.pdue.city import City
from jaxtraffic.pdue.steering import Velocity

Field = Float[Array, "group cell"]


class Conditions(NamedTuple):
    """What the total density does to all groups."""

    speed: Float[Array, "1 cell"]  # u_f G
    exit_speed: Float[Array, "1 cell"]
    toll: Float[Array, "1 cell"] | None


class Fall(NamedTuple):
    """−∇φ, by central differences."""

    x: Field
    y: Field


def conditions(city: City, density: Field) -> Conditions:
    total = density if len(density) == 1 else city.cells.stored(reduce(jnp.add, jnp.split(density, len(density))))
    factor = city.cells.stored(city.law.factor(total))
    return Conditions(city.speed * factor, city.speed * city.law.exit_factor(total, factor), city.toll(total))


def fall_of(city: City, potential: Field) -> Fall:
    return Fall(*map(city.cells.padded, _fall(city.rises(potential))))


def conservation_step(
    city: City, density: Field, now: Conditions, velocity: Velocity, source: Field
) -> tuple[Field, Array]:
    """The density a step later, and what has entered the centres from each inner cell."""
    cells, moving = city.cells, density * now.speed
    flux = cells.stored(lax.complex(moving * velocity.x, moving * velocity.y))  # as one array, both take one pass
    own, moved = cells.inner(density), transported(city, density, flux.real, flux.imag)
    # The cap keeps the density from going negative. It binds only where traffic drives away from its own centre.
    arrived = smaller(larger(0, moved), cells.inner(city.sink * now.exit_speed) * own)
    return cells.with_inner(density, (moved - arrived) + cells.inner(source)), arrived


def transported(city: City, density: Field, flux_x: Field, flux_y: Field) -> Float[Array, "group inner"]:
    """By these fluxes and the scheme's viscosity."""
    cells, doors, (along_x, along_y) = city.cells, city.doors(), city.mesh.viscosity
    own, beside, own_x, own_y = cells.inner(density), cells.around(density), cells.inner(flux_x), cells.inner(flux_y)
    (west, east), (south, north) = cells.along_x(flux_x), cells.along_y(flux_y)
    gained = (
        doors.west * (along_x * (beside.west - own) + (west + own_x))
        + doors.east * (along_x * (beside.east - own) - (east + own_x))
        + doors.south * (along_y * (beside.south - own) + (south + own_y))
        + doors.north * (along_y * (beside.north - own) - (north + own_y))
    )
    return own + gained / 2


def spread(city: City, rises: Neighbours) -> Float[Array, "group inner"]:
    """By the viscosity alone."""
    along_x, along_y = city.mesh.viscosity
    return (along_x * (rises.west + rises.east) + along_y * (rises.south + rises.north)) / 2


def potential_step(city: City, potential: Field, now: Conditions, velocity: Velocity | None = None) -> Field:
    """The potential a step earlier: of the best directions, or of those of a given `velocity`."""
    inner, rises = city.cells.inner, city.rises(potential)
    (fall_x, fall_y), toll = _fall(rises), None if now.toll is None else inner(now.toll)
    if velocity is None:
        gain = city.mesh.steering.gain(fall_x, fall_y, toll)
    else:
        gain = fall_x * inner(velocity.x) + fall_y * inner(velocity.y)
        gain -= 0 if toll is None else toll * (inner(velocity.speed) if velocity.speed.ndim else velocity.speed)
    leaving = inner(city.sink * now.exit_speed * (potential - city.entry))
    change = inner(city.reaches) * (1 + spread(city, rises) - inner(now.speed) * gain - leaving)
    return city.cells.with_inner(potential, inner(potential) + change)


def _fall(rises: Neighbours) -> tuple[Array, Array]:
    return (rises.west - rises.east) / 2, (rises.south - rises.north) / 2


def blurred(city: City, values: Field) -> Field:
    """A blur that conserves mass: twice a Chebyshev polynomial, of the fourth kind, in the Laplacian with closed faces.

    Its width in cells grows with the number of stages, where that of plain diffusion would grow with its root.
    """
    stage = jnp.tile(jnp.arange(1, city.mesh.blur_stages + 1, dtype=values.dtype), 2)
    inner = city.cells.inner

    def advance(state: tuple[Field, Field], stage: Array) -> tuple[tuple[Field, Field], None]:
        now, before = state
        momentum, diffusion = jnp.maximum(2 * stage - 3, 0) / (2 * stage + 1), (stage - 0.5) / (2 * stage + 1)
        after = inner(now) + momentum * inner(now - before) + diffusion * city.rises(now).total()
        return (city.cells.with_inner(before, after), now), None

    return lax.scan(advance, (values, values), stage, unroll=2)[0][0]
