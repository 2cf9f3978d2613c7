"""The transposes of the upwind scheme's outflows and Hamiltonian. A name that ends in `_bar` is a cotangent."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.xla import fast_maximum
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.face_shares import (
    axis_factors,
    squared_drops,
)
from jaxtraffic.pdue.scheme.halos import Field, FlatGrid, InnerField, sum_over_groups
from jaxtraffic.pdue.scheme.interface import (
    Conditions,
    cost_rate,
)
from jaxtraffic.pdue.scheme.upwind_cell import (
    Cell,
    choose_shares,
    floor_and_discomfort,
    upwind_hamiltonian,
    upwind_outflows,
    with_supply,
)


def upwind_outflows_transposed(
    discrete: DiscreteProblem, density: Field, potential: Field, conditions: Conditions, outflows_bar: Neighbours
) -> tuple[InnerField, InnerField, Conditions]:
    """Return the cotangents of the density, the potential and the conditions in the outflows of the best shares."""
    if _is_symmetric(discrete):
        return _symmetric_fluxes_transposed(discrete, density, potential, conditions, outflows_bar)

    def within_cells(density: InnerField, cell: Cell) -> Neighbours:
        return upwind_outflows(discrete, density, cell, choose_shares(discrete, cell, may_wait=True))

    _, transposed = jax.vjp(within_cells, discrete.grid.inner(density), Cell.of(discrete, potential, conditions))
    density_bar, cell_bar = transposed(outflows_bar)
    return density_bar, *cell_bar.transposed(discrete)


def upwind_hamiltonian_transposed(
    discrete: DiscreteProblem, potential: Field, conditions: Conditions, hamiltonian_bar: InnerField
) -> tuple[InnerField, Conditions]:
    """Return the cotangents of the potential and the conditions in the Hamiltonian of the best shares."""
    if _is_symmetric(discrete):
        return _symmetric_hamiltonian_transposed(discrete, potential, conditions, hamiltonian_bar)

    def within_cells(cell: Cell) -> InnerField:
        return upwind_hamiltonian(discrete, cell, choose_shares(discrete, cell, may_wait=False))

    (cell_bar,) = jax.vjp(within_cells, Cell.of(discrete, potential, conditions))[1](hamiltonian_bar)
    return cell_bar.transposed(discrete)


def _is_symmetric(discrete: DiscreteProblem) -> bool:
    """Return whether the shares have a factor for each axis, and there is no further viscosity and no face limit."""
    return discrete.level.profile_data is None and discrete.level.alpha is None and discrete.face_limits is None


def _symmetric_fluxes_transposed(
    discrete: DiscreteProblem, density: Field, potential: Field, conditions: Conditions, outflows_bar: Neighbours
) -> tuple[InnerField, InnerField, Conditions]:
    """Act as `upwind_outflows_transposed` for a symmetric profile, in three quarters of the time.

    The sum of the outflows times their cotangents depends on a cell's four faces only through five sums. So those few
    cotangents are stored, where JAX would compute the shares again for each of a dozen.
    """
    grid = discrete.grid
    cell = Cell.of(discrete, potential, conditions)
    drops = per_direction(jnp.multiply, cell.supplies, cell.drops)
    weights = per_direction(jnp.multiply, cell.supplies, outflows_bar)
    west, east, south, north = per_direction(lambda weight, drop: weight * fast_maximum(drop, 0), weights, drops)
    carried = grid.vector_barrier(west + east, south + north)
    diffused = per_direction(jnp.multiply, weights, discrete.face_coefficients).total()

    def within_cells(density: InnerField, squares: Any, own: Conditions) -> tuple[InnerField, InnerField, InnerField]:
        floor, discomfort = floor_and_discomfort(discrete, own)
        factors = axis_factors(discrete.level.directions, squares, floor, discomfort, may_wait=True)
        return density * own.exit_speed * factors[0], density * own.exit_speed * factors[1], density * own.own.viscous

    squares = grid.vector_barrier(*squared_drops(drops))
    (*sent, viscous), transposed = jax.vjp(within_cells, grid.inner(density), squares, cell.conditions)
    density_bar, squares_bar, own_bar = transposed((*carried, diffused))

    def face(drop: Any, supply: Any, outflow_bar: Any, viscosity: Any, square_bar: Any, sent: Any, viscous: Any) -> Any:
        downhill = fast_maximum(supply * drop, 0)
        # This is ½ on a level face, as in the shares.
        slope = jnp.where(drop > 0, 1, jnp.where(drop < 0, 0, 0.5)).astype(drop.dtype)
        drop_bar = 2 * square_bar * downhill + sent * supply * outflow_bar * slope
        return supply * drop_bar, drop * drop_bar + outflow_bar * (sent * downhill + viscous * viscosity)

    fields = _by_axis(grid, *squares_bar), _by_axis(grid, *sent), _in_all_directions(grid, viscous)
    return density_bar, *_faces_transposed(discrete, cell, own_bar, outflows_bar, face, fields)


def _symmetric_hamiltonian_transposed(
    discrete: DiscreteProblem, potential: Field, conditions: Conditions, hamiltonian_bar: InnerField
) -> tuple[InnerField, Conditions]:
    """Act as `_symmetric_fluxes_transposed` for `upwind_hamiltonian`."""
    grid = discrete.grid
    cell = Cell.of(discrete, potential, with_supply(conditions, grid.barrier(conditions.own.supply)))
    drops = per_direction(jnp.multiply, cell.supplies, cell.drops)

    def within_cells(squares: Any, viscous_drop: InnerField, own: Conditions) -> InnerField:
        floor, discomfort = floor_and_discomfort(discrete, own)
        *_, fall, speed = axis_factors(discrete.level.directions, squares, floor, discomfort, may_wait=False)
        return own.exit_speed * fall + own.own.viscous * viscous_drop - cost_rate(own, speed)

    sums = (
        grid.vector_barrier(*squared_drops(drops)),
        per_direction(jnp.multiply, discrete.face_coefficients, drops).total(),
    )
    squares_bar, viscous_bar, own_bar = jax.vjp(within_cells, *sums, cell.conditions)[1](hamiltonian_bar)

    def face(drop: Any, supply: Any, _: Any, viscosity: Any, square_bar: Any, viscous_bar: Any) -> Any:
        drop_bar = 2 * square_bar * fast_maximum(supply * drop, 0) + viscous_bar * viscosity
        return supply * drop_bar, drop * drop_bar

    fields = _by_axis(grid, *squares_bar), _in_all_directions(grid, viscous_bar)
    return _faces_transposed(discrete, cell, own_bar, cell.drops, face, fields)


def _faces_transposed(
    discrete: DiscreteProblem,
    cell: Cell,
    own_bar: Conditions,
    outward: Neighbours,
    face: Callable[..., tuple[InnerField, InnerField]],
    fields: Sequence[tuple[Neighbours, Neighbours]],
) -> tuple[InnerField, Conditions]:
    """Return the cotangents of the potential and the conditions, given `own_bar` for the conditions within cells.

    `face(drop, supply, outward, ν ū, *fields)` gives the cotangents of the first two for one cell's side of a face. It
    is called for both sides. Each of the `fields` is given as its values here and beyond each face.
    """
    potential_bar: Any = 0
    supply_bar = own_bar.own.supply
    for k, (drop, supply, out, viscosity) in enumerate(
        zip(cell.drops, cell.supplies, outward, discrete.face_coefficients, strict=True)
    ):
        here = face(drop, supply, out, viscosity, *(own[k] for own, _ in fields))
        there = face(-drop, cell.conditions.own.supply, -out, viscosity, *(other[k] for _, other in fields))
        potential_bar += here[0] - there[0]
        supply_bar += sum_over_groups(there[1])
    return potential_bar, jax.tree.map(discrete.grid.pad, with_supply(own_bar, supply_bar))


def _by_axis(grid: FlatGrid, x: InnerField, y: InnerField) -> tuple[Neighbours, Neighbours]:
    """Return, for each face, the value for its axis in the cell itself and in the cell beyond."""
    pair = grid.pad(lax.complex(x, y))  # As one complex array, both are computed in a single pass.
    x, y = pair.real, pair.imag
    return Neighbours(*map(grid.inner, (x, x, y, y))), Neighbours(*grid.along_x(x), *grid.along_y(y))


def _in_all_directions(grid: FlatGrid, values: InnerField) -> tuple[Neighbours, Neighbours]:
    """Act as `_by_axis` for a value that is the same for both."""
    padded = grid.pad(values)
    return Neighbours(*[grid.inner(padded)] * 4), grid.neighbours(padded)
