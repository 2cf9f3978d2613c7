"""What happens within one cell in the scheme of `upwind.py`: the drivers' choice, the outflows and the Hamiltonian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.pdue.scheme.differences import through_open_faces
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.face_shares import (
    Shares,
    general_shares,
    symmetric_shares,
)
from jaxtraffic.pdue.scheme.halos import Field, InnerField
from jaxtraffic.pdue.scheme.interface import (
    Conditions,
    cost_rate,
    on_inner_cells,
)

# Drivers slow to a halt where the squared drop, in steps per cell, is below this. On a real route it is at least 1.
_FLAT_SQUARE = 1e-7


def with_supply(conditions: Conditions, supply: Field) -> Conditions:
    """Return the conditions with another supply."""
    return conditions._replace(own=conditions.own._replace(supply=supply))


def supplies_around(discrete: DiscreteProblem, supply: Field) -> Neighbours:
    """Return the supply that each inner cell finds beyond each of its faces."""
    return _limited(discrete, discrete.grid.neighbours(supply))


def _limited(discrete: DiscreteProblem, faces: Neighbours) -> Neighbours:
    return faces if discrete.face_limits is None else per_direction(jnp.multiply, discrete.face_limits, faces)


class Cell(NamedTuple):
    """All that the outflows of an inner cell depend on: φ − φₖ, the neighbours' supplies, and its own conditions."""

    drops: Neighbours
    supplies: Neighbours
    conditions: Conditions

    @classmethod
    def of(cls, discrete: DiscreteProblem, potential: Field, conditions: Conditions) -> "Cell":
        grid = discrete.grid
        drops = per_direction(lambda other: grid.inner(potential) - other, grid.neighbours(potential))
        return cls(drops, supplies_around(discrete, conditions.own.supply), on_inner_cells(discrete, conditions))

    def transposed(self, discrete: DiscreteProblem) -> tuple[InnerField, Conditions]:
        """Take this as a cotangent, and apply the transpose of `of` to it."""
        grid = discrete.grid
        drops = per_direction(grid.pad, self.drops)
        potential_bar = grid.inner(drops.total()) - grid.facing(drops).total()
        supply_bar = (
            grid.facing(per_direction(grid.pad, _limited(discrete, self.supplies))).total() + self.conditions.own.supply
        )
        return potential_bar, jax.tree.map(grid.pad, with_supply(self.conditions, supply_bar))


def choose_shares(discrete: DiscreteProblem, cell: Cell, may_wait: bool) -> Shares:
    """Return the shares nₖ. The speed u_f D(ρ) / ρ is common to the four cₖ, so the drops are taken without it."""
    level = discrete.level
    drops = per_direction(jnp.multiply, cell.supplies, cell.drops)
    floor, discomfort = floor_and_discomfort(discrete, cell.conditions)
    if level.profile_data is None:
        return symmetric_shares(level.directions, drops, floor, discomfort, may_wait)
    return general_shares(level.directions, level.profile_data, drops, discrete.open_faces, floor, discomfort, may_wait)


def floor_and_discomfort(discrete: DiscreteProblem, conditions: Conditions) -> tuple[InnerField, InnerField | None]:
    """Return those arguments of the shares, given the conditions in the inner cells."""
    discomfort = None if conditions.discomfort is None else conditions.discomfort * conditions.own.supply
    # Beside a centre the drops are those along its outline. Drivers who are about to enter hardly follow those.
    return _FLAT_SQUARE + discrete.grid.inner(discrete.sink) ** 2, discomfort


def upwind_outflows(discrete: DiscreteProblem, density: InnerField, cell: Cell, shares: Shares) -> Neighbours:
    """Return the vehicles that leave a cell by each face in a step."""
    conditions = cell.conditions

    def outflow(share: InnerField, supply: InnerField, viscosity: InnerField) -> InnerField:
        return density * supply * (conditions.exit_speed * share + conditions.own.viscous * viscosity)

    outflows = per_direction(outflow, shares.faces, cell.supplies, discrete.face_coefficients)
    if discrete.level.alpha is None:
        return outflows
    return per_direction(lambda outflow, rate: outflow + density * rate, outflows, _further_viscosity(discrete))


def upwind_hamiltonian(discrete: DiscreteProblem, cell: Cell, shares: Shares) -> InnerField:
    """Return Ĥ = Σ rateₖ (φ − φₖ) − U c, the expected fall of the potential in a step less that step's cost."""
    conditions = cell.conditions
    drops = per_direction(jnp.multiply, cell.supplies, cell.drops)
    viscous_fall = conditions.own.viscous * per_direction(jnp.multiply, discrete.face_coefficients, drops).total()
    hamiltonian = conditions.exit_speed * shares.fall + viscous_fall - cost_rate(conditions, shares.speed)
    if discrete.level.alpha is None:
        return hamiltonian
    return hamiltonian + per_direction(jnp.multiply, _further_viscosity(discrete), cell.drops).total()


def _further_viscosity(discrete: DiscreteProblem) -> Neighbours:
    """Return the rates that keep the flux monotone if the law's flow has several maxima, so that D or S is not."""
    alpha_x, alpha_y = discrete.level.alpha
    return through_open_faces(discrete, Neighbours(alpha_x, alpha_x, alpha_y, alpha_y))
