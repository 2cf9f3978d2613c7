"""The conservation law (51), which is marched forwards in time for the density (§5.2).

Walls and centres close their faces, and a centre takes its vehicles by a sink in the cells beside it. Fields are stored
only at *snapshots*, and are interpolated linearly within each *interval* between two of those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.pytrees import interpolate
from jaxtraffic.numerics.xla import fast_maximum, fast_minimum
from jaxtraffic.pdue.discretisation import DiscreteProblem
from jaxtraffic.pdue.scheme.conditions import Conditions, conditions_of, cost_rate, exit_rate, optimal_velocity
from jaxtraffic.pdue.scheme.differences import central_gradient, divergence, through_open_faces
from jaxtraffic.pdue.scheme.directions import Velocity
from jaxtraffic.pdue.scheme.halos import Field, InnerField, Snapshots
from jaxtraffic.pdue.scheme.interface import FaceSide


class CellState(NamedTuple):
    """The density ρ in each cell, and the two components f(ρ) and g(ρ) of its flux."""

    density: Array
    flux_x: Array
    flux_y: Array


class StepTotals(NamedTuple):
    """Sums over the cells, in each step.

    Attributes:
        arrived: The vehicles that enter their centre.
        cost: The cost of all vehicles' time and discomfort, and of those entries.
    """

    arrived: Float[Array, "*step group"]
    cost: Float[Array, "*step group"]


def physical_flux(density: Field, conditions: Conditions, velocity: Velocity) -> tuple[Field, Field]:
    """Return f(ρ) = ρ U cos ξ and g(ρ) = ρ U sin ξ of the conservation law (51)."""
    flow = density * conditions.speed
    return flow * velocity.x, flow * velocity.y


def face_fluxes(discrete: DiscreteProblem, here: CellState, everywhere: CellState) -> Neighbours:
    """Return the scheme's numerical flux across the four faces of each inner cell, whether they are open or not.

    `here` is the inner part of `everywhere`. It is a separate argument so that `adjoint.py` can differentiate by a
    cell's own state with its neighbours held fixed, which needs no transposed stencil.
    """
    numerical_flux = discrete.level.scheme.numerical_flux
    alpha_x, alpha_y = discrete.level.alpha
    grid = discrete.grid
    west, east = map(FaceSide, grid.along_x(everywhere.density), grid.along_x(everywhere.flux_x))
    south, north = map(FaceSide, grid.along_y(everywhere.density), grid.along_y(everywhere.flux_y))
    here_x = FaceSide(here.density, here.flux_x)
    here_y = FaceSide(here.density, here.flux_y)
    return Neighbours(
        west=numerical_flux(west, here_x, alpha_x),
        east=numerical_flux(here_x, east, alpha_x),
        south=numerical_flux(south, here_y, alpha_y),
        north=numerical_flux(here_y, north, alpha_y),
    )


def conservation_step(
    discrete: DiscreteProblem, density: Field, conditions: Conditions, velocity: Velocity, source: Field
) -> tuple[Field, InnerField]:
    """Advance the density one step by the conservative scheme (52), with no flux through closed faces.

    Returns the vehicles that have entered the centres from each inner cell as well.
    """
    grid = discrete.grid
    everywhere = CellState(density, *grid.vector_barrier(*physical_flux(density, conditions, velocity)))
    here = CellState(*map(grid.inner, everywhere))
    advanced = here.density - divergence(through_open_faces(discrete, face_fluxes(discrete, here, everywhere)))
    # The sink takes no more vehicles than the cell holds. That binds only where traffic drives away from its centre.
    arrived = fast_minimum(fast_maximum(0, advanced), grid.inner(exit_rate(discrete, conditions)) * here.density)
    return grid.set_inner(density, (advanced - arrived) + grid.inner(source)), arrived


def advance_interval(
    discrete: DiscreteProblem, density: Field, first: Field, last: Field, profile: Float[Array, "step group"]
) -> tuple[Field, StepTotals]:
    """Return the density one interval later, when drivers follow a potential that goes from `first` to `last`."""
    steps = len(profile)
    inner = discrete.grid.inner
    gradients = central_gradient(discrete, first), central_gradient(discrete, last)

    def step(density: Field, item: tuple[Array, Array]) -> tuple[Field, StepTotals]:
        number, demand_factor = item
        conditions = conditions_of(discrete, density)
        velocity = optimal_velocity(discrete, interpolate(*gradients, (number + 1) / steps), conditions)
        source = demand_factor[:, None] * discrete.source
        later, arrived = conservation_step(discrete, density, conditions, velocity, source)
        cost = inner(density * cost_rate(conditions, velocity)) + arrived * inner(discrete.entry_cost)
        return later, StepTotals(arrived.sum(axis=1), cost.sum(axis=1))

    return lax.scan(step, density, (jnp.arange(steps, dtype=discrete.dtype), profile))


def solve_conservation_law(
    discrete: DiscreteProblem,
    potential: Snapshots,
    restart: Callable[[Field, Any], Field] = lambda density, _: density,
    restart_data: Any = None,
) -> tuple[Snapshots, StepTotals]:
    """Solve the conservation law (41) for a given potential. Return the density at the snapshots after the first.

    By default this is a plain march. With `restart`, each interval begins from `restart(density, data)` instead of the
    density that the last one reached, where `data` is that snapshot's row of `restart_data`. The fixed-point iteration
    uses this to relax the density towards its previous iterate: see `evaluation.density_map`.
    """

    # A derivative runs each interval again, and so stores no more than the snapshots.
    def interval(density: Field, item: tuple[Any, ...]) -> tuple[Field, tuple[Field, StepTotals]]:
        first, last, profile, data = item
        density, totals = advance_interval(discrete, density, first, last, profile)
        return restart(density, data), (density, totals)

    intervals = potential[:-1], potential[1:], discrete.level.profile, restart_data
    return lax.scan(jax.checkpoint(interval, prevent_cse=False), discrete.initial_density, intervals)[1]
