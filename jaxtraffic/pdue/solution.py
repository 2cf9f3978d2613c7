"""An equilibrium in time, and how good it is."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import part_of
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.outcome import Outcome
from jaxtraffic.pdue.city import City, city_of
from jaxtraffic.pdue.layout import Mesh
from jaxtraffic.pdue.marching import Snapshots, velocity_of
from jaxtraffic.pdue.numbers import Numbers
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme import Field, conditions, fall_of
from jaxtraffic.pdue.trajectories import Trajectories, follow

# Places to a stored interval, along a trajectory.
_SAMPLES = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Outcome):
    """Fields are stored at `problem.times`; series, for each of the scheme's steps.

    `objective` is the total cost of all trips. The criterion is the `residual`: the root mean square of the paper's
    f(φ) − φ, over the mean cost of a trip. `gap` is the share of their cost that drivers would save by the best routes
    in the same traffic. Both are the solver's errors, and not the grid's.

    Attributes:
        total_cost: The same as `objective`.
        trips: The vehicles that set out, with those that are there at the start.
        remaining_vehicles: Those that have not arrived by the horizon. They pay for the rest of their way at free flow.
        mass_error: The share of the trips that neither arrived nor remain.
        potential_error: The residual in units of cost.
        density: Each group's.
        potential: Each group's cost to its centre, φ; ∞ where there is no way, or no open cell.
        departures: The vehicles that set out, per unit of time.
        arrivals: Those that enter each centre.
        problem: The problem that was solved.
    """

    total_cost: Float[Array, ""]
    trips: Float[Array, ""]
    remaining_vehicles: Float[Array, ""]
    mass_error: Float[Array, ""]
    potential_error: Float[Array, ""]
    density: Float[Array, "time group nx ny"]
    potential: Float[Array, "time group nx ny"]
    departures: Float[Array, "step group"]
    arrivals: Float[Array, "step group"]
    problem: Problem

    def velocity(self) -> Float[Array, "time group 2 nx ny"]:
        """That of each group's vehicles, along x and y. Times the density, it is the paper's flow vector."""
        return _velocity(*self._kernel_fields())

    def trajectories(self, points: ArrayLike, departure: ArrayLike = 0.0, group: int = 0) -> Trajectories:
        """Follow vehicles of a group that set out from `points` (x, y), at one time or each at its own."""
        problem, dtype = self.problem, self.density.dtype
        points, centres = jnp.asarray(points, dtype), problem._layout.districts.centres
        if points.ndim != 2 or points.shape[1] != 2 or jnp.shape(departure) not in ((), points.shape[:1]):
            raise InputError(
                f"the points have the shape {points.shape}. Give a list of (x, y), and one departure or one each."
            )
        if not 0 <= group < len(centres):
            raise InputError(f"there is no group {group}. Give an index from 0 to {len(centres) - 1}.")
        corner, spacing, step = (
            jnp.asarray(problem.grid.corner, dtype)[:, None],
            problem.grid.spacing,
            problem.time_step,
        )
        steps = jnp.broadcast_to(jnp.asarray(departure, dtype), len(points)) / step
        city, density, potential = self._kernel_fields()
        start = (points.T - corner) / spacing
        places, arrival, cost = follow(city, centres[group], density, potential, group, start, steps, _SAMPLES)
        time = jnp.linspace(0, problem.times[-1], len(places), dtype=dtype)
        return Trajectories(
            time, (corner[None] + spacing * places).transpose(2, 0, 1), step * arrival, city.cost_unit * cost
        )

    def _kernel_fields(self) -> tuple[City, Snapshots, Snapshots]:
        return _in_kernel_units(
            part_of(self.problem, Numbers), self.problem._layout.meshes[-1], self.density, self.potential
        )


@jax.jit
def _in_kernel_units(
    numbers: Numbers, mesh: Mesh, density: Array, potential: Array
) -> tuple[City, Snapshots, Snapshots]:
    city = city_of(numbers, mesh, mesh.is_open, Hardware())
    potential = jnp.where(mesh.reaches[None], potential, 0) / city.cost_unit
    return city, city.cells.flat(density / numbers.jam_density), city.cells.flat(potential)


@jax.jit
def _velocity(city: City, density: Snapshots, potential: Snapshots) -> Float[Array, "time group 2 nx ny"]:
    def at(fields: tuple[Field, Field]) -> Array:
        now = conditions(city, fields[0])
        velocity = velocity_of(city, fall_of(city, fields[1]), now)
        speed = now.speed * city.reaches * (city.mesh.spacing / city.mesh.time_step)
        return city.cells.field(jnp.stack([speed * velocity.x, speed * velocity.y], axis=1))

    return lax.map(at, (density, potential))
