"""Single vehicles that steer by an equilibrium's potential."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Bool, Float, Int

from jaxtraffic.numerics.arrays import ratio, select
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.pdue.city import City
from jaxtraffic.pdue.marching import Snapshots, between
from jaxtraffic.pdue.scheme import conditions, fall_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Trajectories:
    """Where some vehicles are, at even times from 0 to the horizon. Before and after its trip, each stands still.

    Attributes:
        time: The times.
        position: (x, y) at each.
        arrival: When each vehicle enters its centre; NaN if it has not by the horizon, or has no way there.
        cost: What its trip costs, up to then.
    """

    time: Float[Array, " time"]
    position: Float[Array, "vehicle time 2"]
    arrival: Float[Array, " vehicle"]
    cost: Float[Array, " vehicle"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Vehicles:
    place: Float[Array, "2 vehicle"]  # in cells
    waited: Float[Array, " vehicle"]  # the share of the mean wait beside the centre
    arrival: Float[Array, " vehicle"]
    cost: Float[Array, " vehicle"]


@jax.jit(static_argnames="samples")
def follow(
    city: City,
    centre: Bool[Array, "nx ny"],
    density: Snapshots,
    potential: Snapshots,
    group: Int[Array, ""],
    start: Float[Array, "2 vehicle"],
    departure: Float[Array, " vehicle"],
    samples: int,
) -> tuple[Float[Array, "time 2 vehicle"], Array, Array]:
    """Euler's method at the scheme's own step, in the kernels' units. Places are kept `samples` times an interval."""
    steps, field = city.mesh.profile.shape[1], city.cells.field
    inside, sink, entry = (field(values[group]) for values in (city.reaches, city.sink, city.entry))
    per_sample = -(-steps // samples)

    def own(values: Array, place: Array) -> Array:
        return map_coordinates(values, list(place), order=0)

    def smooth(values: Array, place: Array) -> Array:
        """Bilinear over the open cells alone."""
        return ratio(
            map_coordinates(values * inside, list(place), order=1), map_coordinates(inside, list(place), order=1)
        )

    def interval(vehicles: _Vehicles, item: tuple[Array, ...]) -> tuple[_Vehicles, Array]:
        number, *ends = item
        first, last = (
            (
                jax.tree.map(lambda values: field(values[0]), conditions(city, rho)),
                jax.tree.map(lambda values: field(values[group]), fall_of(city, phi)),
            )
            for rho, phi in (ends[:2], ends[2:])
        )

        def step(vehicles: _Vehicles, share: Array) -> _Vehicles:
            place, length = vehicles.place, steps / (samples * per_sample)
            time = steps * (number + share)
            before, after = jax.tree.map(lambda values: smooth(values, place), (first, last))
            now, fall = between(before, after, share)
            velocity = city.mesh.steering.velocity(fall.x, fall.y, now.toll)
            span = jnp.where(
                jnp.isnan(vehicles.arrival) & (own(inside, place) > 0),
                jnp.clip(time + length - departure, 0, length),
                0,
            )
            for axis, speed in enumerate(velocity[:2]):  # one axis at a time, so that it slides along a wall
                ahead = place.at[axis].add(span * now.speed * speed)
                place = jnp.where(((own(inside, ahead) > 0) | own(centre, ahead))[None], ahead, place)
            waited = vehicles.waited + span * own(sink, vehicles.place) * now.exit_speed
            arrives = (span > 0) & (own(centre, place) | (waited >= 1))
            rate = 1 if now.toll is None else 1 + now.toll * now.speed * velocity.speed
            cost = vehicles.cost + span * rate + jnp.where(arrives, own(entry, vehicles.place), 0)
            return _Vehicles(place, waited, jnp.where(arrives, time + length, vehicles.arrival), cost)

        def sample(vehicles: _Vehicles, shares: Array) -> tuple[_Vehicles, Array]:
            vehicles = fold(step, vehicles, shares)
            return vehicles, vehicles.place

        shares = jnp.arange(samples * per_sample, dtype=city.dtype) / (samples * per_sample)
        return lax.scan(sample, vehicles, shares.reshape(samples, per_sample))

    zero = jnp.zeros_like(departure)
    items = (jnp.arange(len(density) - 1, dtype=city.dtype), density[:-1], potential[:-1], density[1:], potential[1:])
    last, places = lax.scan(interval, _Vehicles(start, zero, zero + jnp.nan, zero), items)
    cost = select(own(inside, start) > 0, last.cost, zero + jnp.nan)
    return jnp.concatenate([start[None], places.reshape(-1, *start.shape)]), last.arrival, cost
