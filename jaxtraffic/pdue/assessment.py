"""How near a potential is to the equilibrium: the paper's map f, its residual, and the gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.numerics.arrays import pairwise_sum, ratio
from jaxtraffic.pdue.city import City
from jaxtraffic.pdue.marching import Snapshots, Tally, density_of, potential_of, with_start


class Assessment(NamedTuple):
    potential: Snapshots  # φ, by which drivers steer
    density: Snapshots  # that this gives
    best: Snapshots  # f(φ), the least cost in that density
    tally: Tally
    cost: Float[Array, ""]  # of all trips, in the kernels' units
    error: Float[Array, ""]  # the root mean square of f(φ) − φ
    residual: Float[Array, ""]  # that, over the mean cost of a trip


@jax.jit
def assess(city: City, potential: Snapshots) -> Assessment:
    later, tally = density_of(city, potential)
    density = with_start(city, later)
    best = potential_of(city, density)
    cost = _cost(city, density, tally)
    error = jnp.sqrt(((best - potential) ** 2).sum() / (len(best) * city.reaches.sum()))
    residual = jnp.where(trips(city) > 0, error * trips(city) / jnp.where(cost > 0, cost, 1), 0 * error)
    return Assessment(potential, density, best, tally, cost, error, residual)


def _cost(city: City, density: Snapshots, tally: Tally) -> Float[Array, ""]:
    return pairwise_sum(tally.cost) + (density[-1] * city.terminal).sum()


def figures(city: City, potential: Snapshots, density: Snapshots, tally: Tally) -> dict[str, Array]:
    """The fields of a solution that have derivatives, in the user's units."""
    vehicles, groups = city.vehicle_unit, len(city.initial)
    cost, per_time = _cost(city, density, tally) * city.cost_unit * vehicles, vehicles / city.mesh.time_step
    return {
        "objective": cost,
        "total_cost": cost,
        "trips": trips(city) * vehicles,
        "remaining_vehicles": density[-1].sum() * vehicles,
        "density": city.cells.field(density) * city.law.jam_density,
        "potential": jnp.where(city.mesh.reaches[None], city.cells.field(potential) * city.cost_unit, jnp.inf),
        "departures": departures(city).reshape(-1, groups) * per_time,
        "arrivals": tally.arrived.reshape(-1, groups) * per_time,
    }


def departures(city: City) -> Float[Array, "interval step group"]:
    return city.mesh.profile * city.source.sum(axis=1)[None, None]


def trips(city: City) -> Float[Array, ""]:
    return pairwise_sum(departures(city)) + city.initial.sum()


def gap(city: City, found: Assessment) -> Float[Array, ""]:
    """Σ q (φ_followed − φ_best) / Σ q φ_best: what drivers would save by the best routes, in the same density."""
    steps = city.mesh.profile.shape[1]
    later = (city.mesh.profile * (jnp.arange(1, steps + 1, dtype=city.dtype) / steps)[None, :, None]).sum(axis=1)
    weights = jnp.pad(later, ((1, 0), (0, 0))) + jnp.pad(city.mesh.profile.sum(axis=1) - later, ((0, 1), (0, 0)))

    def over_trips(costs: Snapshots) -> Array:
        return (weights * (costs * city.source[None]).sum(axis=2)).sum() + (costs[0] * city.initial).sum()

    regret = potential_of(city, found.density, followed=found.potential) - found.best
    return jnp.abs(ratio(over_trips(regret), over_trips(found.best)))
