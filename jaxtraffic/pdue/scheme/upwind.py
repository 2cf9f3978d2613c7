"""An upwind scheme, with the demand and the supply of Daganzo's cell transmission model.

Let Q be the capacity, D(ρ) the *demand* of a cell, which is its flow up to the critical density and Q beyond, and S(ρ)
its *supply*, which is Q up to there and its flow beyond. A cell's vehicles can cross the face to its neighbour k at

    cₖ = u_f (D(ρ) / ρ) (S(ρₖ) / Q).

That is their true speed where the two densities are equal, and gives a flow that is never above the capacity. They do
cross it at the rate

    cₖ nₖ + ν ūₖ (D(ρ) / ρ) (D(ρ) / Q) (S(ρₖ) / Q),

where nₖ is the face's share of the drivers, from `face_shares.py`.

The second term is a small viscosity, with ūₖ the harmonic mean of the two free-flow speeds. It vanishes in light
traffic, where the iteration does not need it. The same rates make the flux and the Hamiltonian, so the two steps are
transposes of one another.

Where the capacity falls steeply from one cell to the next, S / Q would change too quickly for the time step. The supply
is then scaled down at that face, so that the flow is never more than √2 times the neighbour's own supply.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.scheme.directions import EllipseSum
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.face_shares import (
    Shares,
    axis_slopes,
)
from jaxtraffic.pdue.scheme.halos import Field, FlatGrid, InnerField
from jaxtraffic.pdue.scheme.interface import (
    Conditions,
    GridScheme,
    Tuning,
)
from jaxtraffic.pdue.scheme.upwind_adjoint import upwind_hamiltonian_transposed, upwind_outflows_transposed
from jaxtraffic.pdue.scheme.upwind_cell import (
    Cell,
    choose_shares,
    upwind_hamiltonian,
    upwind_outflows,
    with_supply,
)

# This is ν. With less, the error falls a little and the iterations grow quickly.
_VISCOSITY = 0.125
# The time step allows for a cell whose neighbour has this many times its capacity.
_CAPACITY_RATIO = math.sqrt(2)


class _Factors(NamedTuple):
    """The scheme's own conditions: S / Q, which is 0 in a closed cell, and the viscosity's factor (D / ρ) (D / Q)."""

    supply: Field
    viscous: Field


class _Choice(NamedTuple):
    """The shares, with the potential and the cells that they were chosen by."""

    potential: Field
    cell: Cell
    shares: Shares


def _net_outflows(discrete: DiscreteProblem, density: Field, conditions: Conditions, choice: _Choice) -> Neighbours:
    """Return `upwind_outflows` less the inflows, for each face."""
    grid = discrete.grid
    potential, cell, shares = choice
    if shares.per_drop is None or discrete.level.alpha is not None or discrete.face_limits is not None:
        leaving = per_direction(grid.pad, upwind_outflows(discrete, grid.inner(density), cell, shares))
        return per_direction(lambda own, other: grid.inner(own) - other, leaving, grid.facing(leaving))

    # This is the same, a quarter faster: it stores a factor for each axis, instead of an outflow for each face.
    demand = grid.inner(density) * cell.conditions.exit_speed
    directions = discrete.level.directions
    if isinstance(directions, EllipseSum) and len(directions.xx) == 1:
        sent_x = grid.pad(demand * shares.per_drop[0])
        sent_y = sent_x * (directions.yy[0] / directions.xx[0])
    else:  # As one complex array, both are computed in a single pass.
        pair = grid.pad(lax.complex(*(demand * factor for factor in shares.per_drop)))
        sent_x, sent_y = pair.real, pair.imag
    sent_here = Neighbours(*map(grid.inner, (sent_x, sent_x, sent_y, sent_y)))
    sent_there = Neighbours(*grid.along_x(sent_x), *grid.along_y(sent_y))
    diffused = grid.barrier(density * conditions.own.viscous)
    own_supply = cell.conditions.own.supply

    def net(beyond: Any, supply: Any, here: Any, there: Any, diffused_there: Any, viscosity: Any) -> InnerField:
        rise = beyond - grid.inner(potential)  # XLA would store the drops if they were used here too.
        carried = rise * jnp.where(rise < 0, here * supply**2, there * own_supply**2)
        return viscosity * (grid.inner(diffused) * supply - diffused_there * own_supply) - carried

    faces = (
        grid.neighbours(potential),
        cell.supplies,
        sent_here,
        sent_there,
        grid.neighbours(diffused),
        discrete.face_coefficients,
    )
    return per_direction(net, *faces)


class Upwind(GridScheme):
    """The scheme in which drivers choose `Shares` by the potential itself."""

    tuning = Tuning(streamwise_smoothing=0.5, is_preconditioned=True)
    covers_counter_waves = True
    rounds_profile = True

    def fingerprint(self) -> str:
        return "upwind"

    def steps_per_cell(self, profile: FittedProfile, wave_speed: float, spacing: float) -> float:
        """The shares add up to the most at a peak of φ, from which drivers leave by all four faces."""
        diagonal = profile.support(np.array([1.0, 1, -1, -1]), np.array([1.0, -1, 1, -1])).max() * (1 + profile.error)
        return math.sqrt(2) * diagonal + 4 * _VISCOSITY

    def packed_coefficients(self, grid: FlatGrid, speed: Field) -> Any:
        """Return ν ūₖ."""
        return grid.pack_faces(speed, lambda here, other: safe_divide(2 * _VISCOSITY * here * other, here + other))

    def face_limits(self, grid: FlatGrid, capacity: Field) -> Neighbours:
        here = grid.inner(capacity)
        return per_direction(lambda other: jnp.minimum(1, _CAPACITY_RATIO * other / here), grid.neighbours(capacity))

    def profile_data(self, profile: FittedProfile) -> NDArray | None:
        return axis_slopes(profile)

    def own_conditions(self, discrete: DiscreteProblem, total: Field, factor: Field, exit_factor: Field) -> _Factors:
        supply = discrete.grid.barrier(jnp.where(discrete.speed > 0, discrete.law.supply(total, factor), 0))
        return _Factors(supply, exit_factor * discrete.law.demand(total, factor))

    def slopes(self, discrete: DiscreteProblem, potential: Field) -> Field:
        return potential

    def choose(self, discrete: DiscreteProblem, slopes: Field, conditions: Conditions) -> _Choice:
        potential = discrete.grid.barrier(slopes)
        cell = Cell.of(discrete, potential, conditions)
        return _Choice(potential, cell, choose_shares(discrete, cell, may_wait=True))

    def direction_factor(self, discrete: DiscreteProblem, choice: _Choice) -> InnerField:
        return choice.shares.speed

    def face_fluxes(
        self, discrete: DiscreteProblem, density: Field, conditions: Conditions, choice: _Choice
    ) -> Neighbours:
        return _towards_east_and_north(_net_outflows(discrete, density, conditions, choice))

    def hamiltonian(
        self,
        discrete: DiscreteProblem,
        potential: Field,
        conditions: Conditions,
        choice: _Choice | None = None,
    ) -> InnerField:
        cell = Cell.of(discrete, potential, with_supply(conditions, discrete.grid.barrier(conditions.own.supply)))
        if choice is None:
            return upwind_hamiltonian(discrete, cell, choose_shares(discrete, cell, may_wait=False))
        shares = choice.shares
        fall = per_direction(
            lambda share, supply, drop: share * supply * drop, shares.faces, cell.supplies, cell.drops
        ).total()
        return upwind_hamiltonian(discrete, cell, shares._replace(fall=fall))

    def slopes_transposed(self, discrete: DiscreteProblem, slopes_bar: Field) -> Field:
        return slopes_bar

    def face_fluxes_transposed(
        self, discrete: DiscreteProblem, density: Field, slopes: Field, conditions: Conditions, fluxes_bar: Neighbours
    ) -> tuple[InnerField, Field, Conditions]:
        density_bar, potential_bar, conditions_bar = upwind_outflows_transposed(
            discrete, density, discrete.grid.barrier(slopes), conditions, _towards_east_and_north(fluxes_bar)
        )
        return density_bar, discrete.grid.pad(potential_bar), conditions_bar

    def hamiltonian_transposed(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, hamiltonian_bar: Field
    ) -> tuple[InnerField, Conditions]:
        return upwind_hamiltonian_transposed(discrete, potential, conditions, discrete.grid.inner(hamiltonian_bar))


def _towards_east_and_north(outwards: Neighbours) -> Neighbours:
    """Turn the flux out of each cell into that along the axes, or the reverse."""
    return outwards._replace(west=-outwards.west, south=-outwards.south)
