"""The discrete adjoint of `evaluation.density_map` at its fixed point, with the stencils transposed by hand.

JAX differentiates only what happens within a cell, which includes the scheme's numerical flux and Hamiltonian. Its own
transpose of a stencil would be a sum of padded arrays, which XLA does not vectorise. The adjoint of the density is
marched backwards, as the potential is, and the adjoint of the potential is marched forwards, as the density is.

A name that ends in `_bar` is a cotangent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.pytrees import interpolate
from jaxtraffic.pdue.discretisation import DiscreteProblem
from jaxtraffic.pdue.scheme.conditions import Conditions, conditions_of, exit_rate, optimal_velocity
from jaxtraffic.pdue.scheme.conservation_law import CellState, conservation_step, face_fluxes, physical_flux
from jaxtraffic.pdue.scheme.differences import (
    Gradient,
    central_gradient,
    central_gradient_transposed,
    one_sided_differences,
    one_sided_differences_transposed,
)
from jaxtraffic.pdue.scheme.halos import Field, Snapshots
from jaxtraffic.pdue.scheme.hamilton_jacobi import hamilton_jacobi_step, hamiltonian, sink_term
from jaxtraffic.pdue.scheme.smoothing import smooth

# The sink was short of vehicles if it took less than its demand by more than this share, which is beyond rounding.
_SHORTFALL = 1e-5


class _EndCotangents(NamedTuple):
    """Accumulates the cotangents of two snapshots, from those of the values that are interpolated between them.

    Attributes:
        total: The sum for both ends.
        last: The part of it for the last end.
    """

    total: Any
    last: Any

    @classmethod
    def zeros_like(cls, like: Any) -> "_EndCotangents":
        return cls(*jax.tree.map(jnp.zeros_like, (like, like)))

    @property
    def first(self) -> Any:
        return jax.tree.map(jnp.subtract, self.total, self.last)

    def add(self, cotangent: Any, fraction: Array) -> "_EndCotangents":
        last = jax.tree.map(lambda total, term: total + fraction * term, self.last, cotangent)
        return _EndCotangents(jax.tree.map(jnp.add, self.total, cotangent), last)


def density_map_transposed(
    discrete: DiscreteProblem, density: Snapshots, potential: Snapshots, cotangent: Snapshots
) -> Snapshots:
    """Apply the transpose of the derivative of `density_map` to a cotangent, at the equilibrium.

    `density` and `potential` are given at all snapshots. The cotangent and the result are at those after the first.

    The map takes a density x to its potential, and then marches forwards for the image y. At each snapshot that march
    restarts from x + smooth(y − x). So x gets a cotangent both through the restarts and through the potential.
    """

    def backwards(restart_bar: Field, item: tuple[Array, ...]) -> tuple[Field, tuple[Field, Field, Field]]:
        image_bar, *interval = item
        smoothed = smooth(discrete, restart_bar)
        earlier_restart_bar, first_potential_bar, last_potential_bar = _conservation_interval_transposed(
            discrete, image_bar + smoothed, *interval
        )
        return earlier_restart_bar, (restart_bar - smoothed, first_potential_bar, last_potential_bar)

    def forwards(potential_bar: Field, item: tuple[Array, ...]) -> tuple[Field, tuple[Field, Field]]:
        first_potential_bar, last_potential_bar, *interval = item
        later_potential_bar, first_density_bar, last_density_bar = _hamilton_jacobi_interval_transposed(
            discrete, potential_bar + first_potential_bar, *interval
        )
        return later_potential_bar + last_potential_bar, (first_density_bar, last_density_bar)

    zero = jnp.zeros_like(discrete.initial_density)
    intervals = cotangent, density[:-1], potential[:-1], potential[1:], discrete.level.profile
    through_restarts, *potential_bars = lax.scan(backwards, zero, intervals, reverse=True)[1]
    ends = *potential_bars, density[:-1], density[1:], potential[1:]
    first_density_bar, last_density_bar = lax.scan(forwards, zero, ends)[1]
    return through_restarts + last_density_bar.at[:-1].add(first_density_bar[1:])


def conservation_step_transposed(
    discrete: DiscreteProblem, density: Field, gradient: Gradient, arrived: Field, later_bar: Field
) -> tuple[Field, Gradient]:
    """Return the cotangents of the density and of ∇φ in a step of (52), given that of the later density.

    The forward step first applies the fluxes, which gives the *advanced* density, and then the centre's sink. A flux
    is taken from one cell and given to the next, so its cotangent is the jump of `advanced_bar` across its face. Each
    cell's state then gets the sum of the contributions of its own four faces.

    `arrived` is what the sink took in the forward step. There are three cases in a cell:

    1. The sink took its whole demand. The later density depends on both the fluxes and that demand.
    2. The sink took less, because it emptied the cell. The later density depends on neither.
    3. The sink took nothing, because the advanced density was not positive. Only the fluxes matter.
    """
    grid = discrete.grid

    def within_cells(density: Field, gradient: Gradient) -> tuple[Field, Field, Field]:
        conditions = conditions_of(discrete, density)
        flux = physical_flux(density, conditions, optimal_velocity(discrete, gradient, conditions))
        return *flux, exit_rate(discrete, conditions) * density

    (flux_x, flux_y, sink_demand), within_cells_transposed = jax.vjp(within_cells, density, gradient)
    is_short = arrived < sink_demand - _SHORTFALL * jnp.abs(sink_demand)
    advanced_bar = grid.barrier(jnp.where(is_short & (arrived > 0), 0, later_bar))
    everywhere = CellState(density, flux_x, flux_y)
    _, faces_transposed = jax.vjp(
        lambda here: face_fluxes(discrete, here, everywhere), CellState(*map(grid.inner, everywhere))
    )
    (here_bar,) = faces_transposed(one_sided_differences(discrete, advanced_bar))
    density_bar, gradient_bar = within_cells_transposed(
        (grid.pad(here_bar.flux_x), grid.pad(here_bar.flux_y), jnp.where(is_short, 0, -later_bar))
    )
    earlier_bar = grid.set_inner(advanced_bar, grid.inner(advanced_bar + density_bar) + here_bar.density)
    return earlier_bar, jax.tree.map(grid.barrier, gradient_bar)


def hamilton_jacobi_step_transposed(
    discrete: DiscreteProblem, potential: Field, conditions: Conditions, earlier_bar: Field
) -> tuple[Field, Conditions]:
    """Return the cotangents of the potential and of the conditions in a step of (59), given that of its result."""
    grid = discrete.grid
    level = discrete.level

    def within_cells(potential: Field, differences: Neighbours, conditions: Conditions) -> Field:
        def cell_hamiltonian(phi_x: Array, phi_y: Array) -> Array:
            return hamiltonian(level.directions, conditions, grid.barrier(phi_x), grid.barrier(phi_y))

        numerical = level.scheme.numerical_hamiltonian(cell_hamiltonian, differences, level.alpha)
        return numerical + sink_term(discrete, potential, conditions)

    differences = per_direction(grid.pad, one_sided_differences(discrete, potential))
    _, transposed = jax.vjp(within_cells, potential, differences, conditions)
    potential_bar, differences_bar, conditions_bar = transposed(-earlier_bar)
    later_bar = grid.inner(earlier_bar + potential_bar) + one_sided_differences_transposed(discrete, differences_bar)
    return grid.set_inner(earlier_bar, later_bar), jax.tree.map(grid.barrier, conditions_bar)


def _conservation_interval_transposed(
    discrete: DiscreteProblem,
    last_density_bar: Field,
    first_density: Field,
    first_potential: Field,
    last_potential: Field,
    profile: Array,
) -> tuple[Field, Field, Field]:
    """Return the cotangents of an interval's first density, and of the potentials at its two ends."""
    grid = discrete.grid
    gradients = central_gradient(discrete, first_potential), central_gradient(discrete, last_potential)
    fractions = jnp.arange(1, len(profile) + 1, dtype=discrete.dtype) / len(profile)

    def replay(density: Field, item: tuple[Array, Array]) -> tuple[Field, tuple[Field, Field]]:
        fraction, demand_factor = item
        conditions = conditions_of(discrete, density)
        velocity = optimal_velocity(discrete, interpolate(*gradients, fraction), conditions)
        source = demand_factor[:, None] * discrete.source
        later, arrived = conservation_step(discrete, density, conditions, velocity, source)
        return later, (density, grid.pad(arrived))

    def step(state: tuple[Field, _EndCotangents], item: tuple[Array, ...]) -> tuple[Field, _EndCotangents]:
        density_bar, ends = state
        fraction, density, arrived = item
        density_bar, gradient_bar = conservation_step_transposed(
            discrete, density, interpolate(*gradients, fraction), arrived, density_bar
        )
        return density_bar, ends.add(gradient_bar, fraction)

    _, replayed = lax.scan(replay, first_density, (fractions, profile))
    start = last_density_bar, _EndCotangents.zeros_like(gradients[0])
    density_bar, ends = fold(step, start, (fractions, *replayed), reverse=True)
    first_potential_bar = central_gradient_transposed(discrete, ends.first)
    return density_bar, first_potential_bar, central_gradient_transposed(discrete, ends.last)


def _hamilton_jacobi_interval_transposed(
    discrete: DiscreteProblem,
    first_potential_bar: Field,
    first_density: Field,
    last_density: Field,
    last_potential: Field,
) -> tuple[Field, Field, Field]:
    """Return the cotangents of an interval's last potential, and of the densities at its two ends."""
    at_first, first_transposed = jax.vjp(lambda density: conditions_of(discrete, density), first_density)
    at_last, last_transposed = jax.vjp(lambda density: conditions_of(discrete, density), last_density)
    steps = discrete.level.profile.shape[1]
    fractions = jnp.arange(steps, dtype=discrete.dtype) / steps

    def replay(potential: Field, fraction: Array) -> tuple[Field, Field]:
        return hamilton_jacobi_step(discrete, potential, interpolate(at_first, at_last, fraction)), potential

    def step(state: tuple[Field, _EndCotangents], item: tuple[Array, Field]) -> tuple[Field, _EndCotangents]:
        potential_bar, ends = state
        fraction, potential = item
        conditions = interpolate(at_first, at_last, fraction)
        potential_bar, conditions_bar = hamilton_jacobi_step_transposed(discrete, potential, conditions, potential_bar)
        return potential_bar, ends.add(conditions_bar, fraction)

    _, replayed = lax.scan(replay, last_potential, fractions, reverse=True)
    start = first_potential_bar * discrete.reachable, _EndCotangents.zeros_like(at_first)
    potential_bar, ends = fold(step, start, (fractions, replayed))
    return potential_bar, first_transposed(ends.first)[0], last_transposed(ends.last)[0]
