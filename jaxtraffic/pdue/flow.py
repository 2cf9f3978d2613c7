"""The flow that the scheme carries at a solution's snapshots, and the velocity that follows from it.

The flow is read from the numerical flux. Density times speed would not do: in front of a bottleneck the flux is set by
the supply of the next cell, and everywhere the numerical viscosity carries a part of it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.indexing import tree_get
from jaxtraffic.pdue.evaluation import total_trips
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field
from jaxtraffic.pdue.scheme.interface import conditions_and_choice, cost_rate, on_inner_cells, scheme_of

# The velocity is the flux over the density, which is 0 / 0 in an empty cell. So a tiny uniform density is added, which
# causes no congestion. It is the first constant's share of all trips, spread over the city, plus the second constant.
_TRACE_SHARE = 1e-5
_LEAST_TRACE = 1e-12


class SolutionFields(NamedTuple):
    """A solution's fields over the snapshots, and the devices among which they are divided."""

    density: Float[Array, "time group nx ny"]
    waiting: Float[Array, "time group nx ny"]
    potential: Float[Array, "time group nx ny"]
    hardware: Hardware

    def snapshot(self, discrete: DiscreteProblem, number: ArrayLike) -> tuple[Field, Field]:
        """Return the density and the potential at one snapshot, whole and in the kernels' units and storage."""
        density, potential = self.hardware.replicate(tree_get((self.density, self.potential), number))
        potential = jnp.where(discrete.level.reachable, potential, 0) / discrete.cost_unit
        return discrete.grid.flatten(density / discrete.density_unit), discrete.grid.flatten(potential)


class CellFlows(NamedTuple):
    """The traffic of each group in each cell at one time, in the kernels' units. The arrays are [group, nx, ny].

    Attributes:
        outflows: The net flux out of the cell across each face, into its centre as well. It is negative for an inflow.
        density: The density on the road, which is positive.
        cost_rate: The cost of a step to one vehicle.
    """

    outflows: Neighbours
    density: Array
    cost_rate: Array

    def leaving_speeds(self) -> Neighbours:
        """Return the speed towards each face. The flux across a face belongs to the cell that it leaves."""
        return per_direction(lambda outflow: jnp.maximum(outflow, 0) / self.density, self.outflows)


def cell_flows(discrete: DiscreteProblem, density: Field, potential: Field, group: Array | None = None) -> CellFlows:
    """Return the flows of the step of the conservation law that starts from this density, for all groups or for one."""

    def own(values: Array, axis: int = 0) -> Array:
        return values if group is None else lax.dynamic_index_in_dim(values, group, axis)

    grid = discrete.grid
    scheme = scheme_of(discrete)
    trace = _TRACE_SHARE * total_trips(discrete) / discrete.reachable.sum() + _LEAST_TRACE
    traced = own(jnp.where(density < 0, 0, density)) + trace
    discrete = replace(discrete, reachable=own(discrete.reachable), sink=own(discrete.sink))
    conditions, choice = conditions_and_choice(discrete, density, own(potential))
    fluxes = scheme.face_fluxes(discrete, traced * discrete.reachable, conditions, choice)
    west, east, south, north = (grid.unflatten(grid.pad(flux)) for flux in fluxes)
    entering = own(discrete.level.sink, 1) * grid.unflatten(traced * conditions.exit_speed)[None]
    rate = cost_rate(on_inner_cells(discrete, conditions), scheme.direction_factor(discrete, choice))
    return CellFlows(
        outflows=per_direction(jnp.add, Neighbours(-west, east, -south, north), Neighbours(*entering)),
        density=grid.unflatten(traced),
        cost_rate=grid.unflatten(grid.pad(rate * grid.inner(discrete.reachable))),
    )


@jax.jit
def velocity_at(
    discrete: DiscreteProblem, fields: SolutionFields, snapshot: ArrayLike
) -> Float[Array, "group 2 nx ny"]:
    """Return the mean velocity of the vehicles in each cell at the snapshot of that index, in the user's units."""
    west, east, south, north = cell_flows(
        discrete.at_snapshot(snapshot), *fields.snapshot(discrete, snapshot)
    ).leaving_speeds()
    return jnp.stack([east - west, north - south], axis=1) * (discrete.level.spacing / discrete.level.time_step)


@jax.jit
def velocities(discrete: DiscreteProblem, fields: SolutionFields) -> Float[Array, "time group 2 nx ny"]:
    """Return `velocity_at` for all snapshots."""

    # A derivative computes each snapshot again, and so stores none of the scheme's intermediate fields.
    @jax.checkpoint
    def at_snapshot(snapshot: Array) -> Array:
        return fields.hardware.distribute(velocity_at(discrete, fields, snapshot), axes=(-2, -1))

    return lax.map(at_snapshot, jnp.arange(len(fields.density)))
