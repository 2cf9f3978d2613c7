"""The global Lax–Friedrichs (Lax-Friedrichs) scheme of Du et al. (2015), §5.2 and §5.3."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.scheme.differences import (
    Gradient,
    one_sided_differences,
    one_sided_differences_transposed,
    through_open_faces,
)
from jaxtraffic.pdue.scheme.directions import Directions, Velocity
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, InnerField
from jaxtraffic.pdue.scheme.interface import (
    Conditions,
    GridScheme,
    Tuning,
    cost_rate,
    on_inner_cells,
    optimal_velocity,
)

# This is H(Φ_x, Φ_y) of (58), for the speed and the discomfort that each cell has in the present time step.
Hamiltonian = Callable[[Array, Array], Array]

# This is Δt (α^x + α^y) / Δx. The scheme is monotone up to 1. At 0.83, a sixth of a cell's vehicles stay in it during a
# step, so a cell beside a centre has some left for the centre's sink.
_COURANT_NUMBER = 0.83


class FaceSide(NamedTuple):
    """The cell on one side of a face.

    Attributes:
        density: The group's density ρ.
        flux: The component of its flux ρ v across the face: f(ρ) for a face normal to x, and g(ρ) for one normal to y.
    """

    density: Array
    flux: Array


class CellState(NamedTuple):
    """The density ρ in each cell, and the two components f(ρ) and g(ρ) of its flux."""

    density: Array
    flux_x: Array
    flux_y: Array


def lax_friedrichs_flux(left: FaceSide, right: FaceSide, alpha: Array) -> Array:
    """Return the Lax–Friedrichs numerical flux across a face: f̂ of (53) along x, and ĝ of (54) along y."""
    return (left.flux + right.flux - alpha * (right.density - left.density)) / 2


def lax_friedrichs_hamiltonian(hamiltonian: Hamiltonian, differences: Neighbours, alpha: Array) -> Array:
    """Return the Lax–Friedrichs numerical Hamiltonian Ĥ(u⁻, u⁺, v⁻, v⁺) of (62)."""
    u_minus, u_plus, v_minus, v_plus = differences
    alpha_x, alpha_y = alpha
    dissipation = (alpha_x * (u_plus - u_minus) + alpha_y * (v_plus - v_minus)) / 2
    return hamiltonian((u_minus + u_plus) / 2, (v_minus + v_plus) / 2) - dissipation


def physical_flux(density: Field, conditions: Conditions, velocity: Velocity) -> tuple[Field, Field]:
    """Return f(ρ) = ρ U cos ξ and g(ρ) = ρ U sin ξ of the conservation law (51)."""
    flow = density * conditions.speed
    return flow * velocity.x, flow * velocity.y


def hamiltonian(directions: Directions, conditions: Conditions, phi_x: Array, phi_y: Array) -> Array:
    """Return the Hamiltonian H(Φ_x, Φ_y) = −U (Φ_x cos ξ + Φ_y sin ξ + c) of (58), for the optimal direction ξ."""
    return conditions.speed * directions.support(-phi_x, -phi_y, conditions.discomfort) - 1


def hamiltonian_of_velocity(velocity: Velocity, conditions: Conditions, phi_x: Array, phi_y: Array) -> Array:
    """Return the Hamiltonian (58) for a given velocity, which need not be the optimal one."""
    return -conditions.speed * (phi_x * velocity.x + phi_y * velocity.y) - cost_rate(conditions, velocity.speed)


class LaxFriedrichs(GridScheme):
    """The scheme in which drivers choose a `Velocity` by the central differences of φ."""

    tuning = Tuning(
        streamwise_smoothing=1,
        narrows_smoothing=False,
        prolongation="linear",
        residual_ratio=0.25,
        patience_factor=1,
        limits_msa_steps=False,
    )
    has_global_viscosity = True
    has_kinks = False
    gradient_fields: ClassVar = {"predictive": 32, "reactive": 32}

    def fingerprint(self) -> str:
        return "lax-friedrichs"

    def steps_per_cell(self, profile: FittedProfile, wave_speed: float, spacing: float) -> float:
        return profile.max_axis_speeds().sum() / _COURANT_NUMBER

    def choose(self, discrete: DiscreteProblem, slopes: Gradient, conditions: Conditions) -> Velocity:
        return optimal_velocity(discrete, slopes, conditions)

    def direction_factor(self, discrete: DiscreteProblem, choice: Velocity) -> InnerField:
        return on_inner_cells(discrete, choice.speed)

    def face_fluxes(
        self, discrete: DiscreteProblem, density: Field, conditions: Conditions, choice: Velocity
    ) -> Neighbours:
        grid = discrete.grid
        everywhere = CellState(density, *grid.vector_barrier(*physical_flux(density, conditions, choice)))
        here = CellState(*map(grid.inner, everywhere))
        return through_open_faces(discrete, self._all_face_fluxes(discrete, here, everywhere))

    def hamiltonian(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, choice: Velocity | None = None
    ) -> InnerField:
        level = discrete.level
        inner_conditions = on_inner_cells(discrete, conditions)
        if choice is None:
            of_cell = partial(hamiltonian, level.directions, inner_conditions)
        else:
            of_cell = partial(hamiltonian_of_velocity, on_inner_cells(discrete, choice), inner_conditions)
        return lax_friedrichs_hamiltonian(of_cell, one_sided_differences(discrete, potential), level.alpha)

    def face_fluxes_transposed(
        self,
        discrete: DiscreteProblem,
        density: Field,
        slopes: Gradient,
        conditions: Conditions,
        fluxes_bar: Neighbours,
    ) -> tuple[InnerField, Gradient, Conditions]:
        """Each cell's state gets the sum of the contributions of its own four faces."""
        grid = discrete.grid

        def within_cells(density: Field, slopes: Gradient, conditions: Conditions) -> tuple[Field, Field]:
            return physical_flux(density, conditions, self.choose(discrete, slopes, conditions))

        flux, within_cells_transposed = jax.vjp(within_cells, density, slopes, conditions)
        everywhere = CellState(density, *flux)
        _, faces_transposed = jax.vjp(
            lambda here: self._all_face_fluxes(discrete, here, everywhere), CellState(*map(grid.inner, everywhere))
        )
        (here_bar,) = faces_transposed(fluxes_bar)
        density_bar, *others = within_cells_transposed((grid.pad(here_bar.flux_x), grid.pad(here_bar.flux_y)))
        return grid.inner(density_bar) + here_bar.density, *others

    def hamiltonian_transposed(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, hamiltonian_bar: Field
    ) -> tuple[InnerField, Conditions]:
        grid = discrete.grid
        level = discrete.level

        def within_cells(differences: Neighbours, conditions: Conditions) -> Field:
            def of_cell(phi_x: Array, phi_y: Array) -> Array:
                return hamiltonian(level.directions, conditions, grid.barrier(phi_x), grid.barrier(phi_y))

            return lax_friedrichs_hamiltonian(of_cell, differences, level.alpha)

        differences = per_direction(grid.pad, one_sided_differences(discrete, potential))
        differences_bar, conditions_bar = jax.vjp(within_cells, differences, conditions)[1](hamiltonian_bar)
        return one_sided_differences_transposed(discrete, differences_bar), conditions_bar

    def _all_face_fluxes(self, discrete: DiscreteProblem, here: CellState, everywhere: CellState) -> Neighbours:
        """Return the numerical flux across the four faces of each inner cell, whether they are open or not.

        `here` is the inner part of `everywhere`. It is a separate argument so that the adjoint can differentiate
        with respect to a cell's own state with its neighbours held fixed, which needs no transposed stencil.
        """
        alpha_x, alpha_y = discrete.level.alpha
        grid = discrete.grid
        west, east = map(FaceSide, grid.along_x(everywhere.density), grid.along_x(everywhere.flux_x))
        south, north = map(FaceSide, grid.along_y(everywhere.density), grid.along_y(everywhere.flux_y))
        here_x = FaceSide(here.density, here.flux_x)
        here_y = FaceSide(here.density, here.flux_y)
        return Neighbours(
            west=lax_friedrichs_flux(west, here_x, alpha_x),
            east=lax_friedrichs_flux(here_x, east, alpha_x),
            south=lax_friedrichs_flux(south, here_y, alpha_y),
            north=lax_friedrichs_flux(here_y, north, alpha_y),
        )
