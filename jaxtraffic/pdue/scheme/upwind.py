"""An upwind scheme, with the demand and the supply of Daganzo's cell transmission model.

Let Q be the capacity, D(ρ) the *demand* of a cell, which is its flow up to the critical density and Q beyond, and S(ρ)
its *supply*, which is Q up to there and its flow beyond. A cell's vehicles can cross the face to its neighbour k at

    cₖ = u_f (D(ρ) / ρ) (S(ρₖ) / Q).

That is their true speed where the two densities are equal, and gives a flow that is never above the capacity. They do
cross it at the rate

    cₖ nₖ + ν ūₖ (D(ρ) / ρ) (D(ρ) / Q) (S(ρₖ) / Q),

where nₖ is the face's share of the drivers. The second term is a small viscosity, with ūₖ the harmonic mean of the two
free-flow speeds. It vanishes in light traffic, where the iteration does not need it. The same rates make the flux and
the Hamiltonian, so the two steps are transposes of one another.

A *drop* is the fall cₖ (φ − φₖ) across a face. The shares are such that Σ nₖ dropₖ approximates the support function
σ(−∇φ), and (n_east − n_west, n_north − n_south) the optimal velocity. As in the Osher–Sethian stencil, the two drops
along an axis are combined by their Euclidean norm. So the shares are continuous where two routes tie, and an iteration
can settle there.
"""

import math
import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.xla import fast_maximum
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.scheme.differences import through_open_faces
from jaxtraffic.pdue.scheme.directions import Directions, EllipseSum, Velocity
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, FlatGrid, InnerField
from jaxtraffic.pdue.scheme.interface import (
    Conditions,
    GridScheme,
    cost_rate,
    on_inner_cells,
)

# A profile counts as symmetric if mirroring it changes no speed by more than this share.
_SYMMETRY_TOLERANCE = 1e-6
# The gradients at which the optimal velocity lies along an axis are sought among this many directions.
_SEARCHED_ANGLES = 8192
# This is ν. With less, the error falls a little and the iterations grow quickly.
_VISCOSITY = 0.125
# Drivers slow to a halt where the squared drop, in steps per cell, is below this. On a real route it is at least 1.
_FLAT_SQUARE = 1e-7


class Shares(NamedTuple):
    """The drivers' choice in each cell.

    Attributes:
        faces: The share nₖ of each face.
        fall: Σ nₖ dropₖ.
        speed: The factor h of their speed.
        per_drop: If nₖ is the positive part of dropₖ times a factor for each axis, those two factors.
    """

    faces: Neighbours
    fall: Array
    speed: Array
    per_drop: tuple[Array, Array] | None = None


def symmetric_shares(
    directions: Directions, drops: Neighbours, floor: Array, discomfort: Array | None, may_wait: bool
) -> Shares:
    """Return the shares for a profile that is symmetric about both axes.

    `floor` is added to each axis's squared drop, so drivers slow down where the drops are below its root.
    """
    west, east, south, north = per_direction(_positive_part, drops)
    drop_x = west**2 + east**2
    drop_y = south**2 + north**2
    square_x = drop_x + floor
    square_y = drop_y + floor
    if isinstance(directions, EllipseSum) and directions.xy is None and discomfort is None:
        # This is the same as below, with two roots fewer.
        terms = list(zip(directions.xx, directions.yy, strict=True))
        squares = [xx * drop_x + yy * drop_y for xx, yy in terms]
        inverses = [lax.rsqrt(square + (xx + yy) * floor) for square, (xx, yy) in zip(squares, terms, strict=True)]
        fall = _dot(squares, inverses)
        along_x, along_y = (_dot(form, inverses) for form in (directions.xx, directions.yy))
        speed = jnp.sqrt(directions.xx[0])
    else:
        inverse_x = lax.rsqrt(square_x)
        inverse_y = lax.rsqrt(square_y)
        x, y, speed = directions.velocity(square_x * inverse_x, square_y * inverse_y, discomfort, may_wait)
        along_x = _positive_part(x) * inverse_x
        along_y = _positive_part(y) * inverse_y
        fall = along_x * drop_x + along_y * drop_y
    faces = per_direction(
        lambda factor, drop: factor * _downhill(drop), Neighbours(*[along_x] * 2, *[along_y] * 2), drops
    )
    return Shares(faces, fall, speed, (along_x, along_y))


def general_shares(
    directions: Directions,
    slopes: Float[Array, "4"],
    drops: Neighbours,
    open_faces: Neighbours,
    floor: Array,
    discomfort: Array | None,
    may_wait: bool,
) -> Shares:
    """Return the shares for any profile, whose `axis_slopes` are given. For a symmetric one they are as above.

    The best velocity may then go uphill along one axis. So a drop counts from the value at which the velocity would
    have no component along that axis. The result is a mean of the optimal velocities in the four quadrants, of which
    only one has any weight where φ is smooth.
    """
    ahead = per_direction(lambda drop: _positive_part(drop - (0 if discomfort is None else discomfort)), drops)
    by_west, by_east, by_south, by_north = slopes
    neutral_x = by_south * ahead.south + by_north * ahead.north
    neutral_y = by_west * ahead.west + by_east * ahead.east
    gains = Neighbours(drops.west + neutral_x, drops.east - neutral_x, drops.south + neutral_y, drops.north - neutral_y)
    gains = per_direction(lambda gain, is_open: is_open * _downhill(gain), gains, open_faces)
    along_x = _Axis.of(neutral_x, gains.west, gains.east, floor)
    along_y = _Axis.of(neutral_y, gains.south, gains.north, floor)

    terms = []
    for side_x in along_x:
        for side_y in along_y:
            x, y, speed = directions.velocity(side_x.slope, side_y.slope, discomfort, may_wait)
            factors = Neighbours(*[side_x.cosine * side_y.weight] * 2, *[side_y.cosine * side_x.weight] * 2)
            faces = per_direction(lambda part, factor: _positive_part(part) * factor, Neighbours(-x, x, -y, y), factors)
            terms.append((faces, speed * side_x.weight * side_y.weight))
    faces, speed = jax.tree.map(lambda *values: sum(values), *terms)
    return Shares(faces, per_direction(jnp.multiply, faces, drops).total(), speed)


class _Axis(NamedTuple):
    """One of the two ways to go along an axis.

    Attributes:
        slope: The component of −∇φ that it stands for.
        cosine: Its own gain over the norm of both.
        weight: The square of that, completed so that the two weights add up to 1.
    """

    slope: Array
    cosine: Array
    weight: Array

    @classmethod
    def of(cls, neutral: Array, backward: Array, forward: Array, floor: Array) -> tuple["_Axis", "_Axis"]:
        square = backward**2 + forward**2 + floor
        inverse = lax.rsqrt(square)
        norm = square * inverse
        return (
            cls(neutral - norm, backward * inverse, (backward**2 + floor / 2) * inverse**2),
            cls(neutral + norm, forward * inverse, (forward**2 + floor / 2) * inverse**2),
        )


def axis_slopes(profile: FittedProfile) -> NDArray | None:
    """Return, for travel due west, east, south and north, the lateral part of −∇φ over its part along the way.

    The result is None for a profile that is symmetric about both axes, whose ratios are 0. This runs on the host.
    """
    speeds = profile.speeds
    mirrored = np.roll(speeds[::-1], 1)
    if np.allclose([mirrored, np.roll(mirrored, len(speeds) // 2)], speeds, rtol=_SYMMETRY_TOLERANCE, atol=0):
        return None
    ratios = np.tan(np.linspace(-np.pi / 2, np.pi / 2, _SEARCHED_ANGLES)[1:-1])
    one = np.ones_like(ratios)
    px = np.stack([-one, one, ratios, ratios])
    py = np.stack([ratios, ratios, -one, one])
    velocity = jax.device_get(_velocity(profile.directions, jnp.asarray(px), jnp.asarray(py)))
    lateral = np.concatenate([velocity.y[:2], velocity.x[2:]])
    return np.array([np.interp(0, np.maximum.accumulate(row), ratios) for row in lateral])


@jax.jit
def _velocity(directions: Directions, px: Array, py: Array) -> Velocity:
    return directions.velocity(px, py, None)


def _dot(first: Iterable[Array], second: Iterable[Array]) -> Array:
    return reduce(operator.add, map(operator.mul, first, second))


def _positive_part(values: Array) -> Array:
    return fast_maximum(values, 0)


def _downhill(drop: Array) -> Array:
    """Return the positive part, with the slope ½ at 0. A level face, as on an axis of symmetry, then counts once."""
    return jnp.maximum(drop, 0)


class _Factors(NamedTuple):
    """The scheme's own conditions: S / Q, which is 0 in a closed cell, and the viscosity's factor (D / ρ) (D / Q)."""

    supply: Field
    viscous: Field


def _with_supply(conditions: Conditions, supply: Field) -> Conditions:
    return conditions._replace(own=conditions.own._replace(supply=supply))


class _Cell(NamedTuple):
    """All that the outflows of an inner cell depend on: φ − φₖ, the neighbours' supplies, and its own conditions."""

    drops: Neighbours
    supplies: Neighbours
    conditions: Conditions

    @classmethod
    def of(cls, discrete: DiscreteProblem, potential: Field, conditions: Conditions) -> "_Cell":
        grid = discrete.grid
        drops = per_direction(lambda other: grid.inner(potential) - other, grid.neighbours(potential))
        return cls(drops, grid.neighbours(conditions.own.supply), on_inner_cells(discrete, conditions))

    def transposed(self, discrete: DiscreteProblem) -> tuple[InnerField, Conditions]:
        """Take this as a cotangent, and apply the transpose of `of` to it."""
        grid = discrete.grid
        drops = per_direction(grid.pad, self.drops)
        potential_bar = grid.inner(drops.total()) - grid.facing(drops).total()
        supply_bar = grid.facing(per_direction(grid.pad, self.supplies)).total() + self.conditions.own.supply
        return potential_bar, jax.tree.map(grid.pad, _with_supply(self.conditions, supply_bar))


class _Choice(NamedTuple):
    """The shares, with the potential and the cells that they were chosen by."""

    potential: Field
    cell: _Cell
    shares: Shares


def choose_shares(discrete: DiscreteProblem, cell: _Cell, may_wait: bool) -> Shares:
    """Return the shares nₖ. The speed u_f D(ρ) / ρ is common to the four cₖ, so the drops are taken without it."""
    level = discrete.level
    conditions = cell.conditions
    drops = per_direction(jnp.multiply, cell.supplies, cell.drops)
    discomfort = None if conditions.discomfort is None else conditions.discomfort * conditions.own.supply
    # Beside a centre the drops are those along its outline. Drivers who are about to enter hardly follow those.
    floor = _FLAT_SQUARE + discrete.grid.inner(discrete.sink) ** 2
    if level.profile_data is None:
        return symmetric_shares(level.directions, drops, floor, discomfort, may_wait)
    return general_shares(level.directions, level.profile_data, drops, discrete.open_faces, floor, discomfort, may_wait)


def upwind_outflows(discrete: DiscreteProblem, density: InnerField, cell: _Cell, shares: Shares) -> Neighbours:
    """Return the vehicles that leave a cell by each face in a step."""
    conditions = cell.conditions

    def outflow(share: InnerField, supply: InnerField, viscosity: InnerField) -> InnerField:
        return density * supply * (conditions.exit_speed * share + conditions.own.viscous * viscosity)

    outflows = per_direction(outflow, shares.faces, cell.supplies, discrete.face_coefficients)
    if discrete.level.alpha is None:
        return outflows
    return per_direction(lambda outflow, rate: outflow + density * rate, outflows, _further_viscosity(discrete))


def upwind_hamiltonian(discrete: DiscreteProblem, cell: _Cell, shares: Shares) -> InnerField:
    """Return Ĥ = Σ rateₖ (φ − φₖ) − U c, the expected fall of the potential in a step less that step's cost."""
    conditions = cell.conditions
    drops = per_direction(jnp.multiply, cell.supplies, cell.drops)
    viscous_fall = conditions.own.viscous * per_direction(jnp.multiply, discrete.face_coefficients, drops).total()
    hamiltonian = conditions.exit_speed * shares.fall + viscous_fall - cost_rate(conditions, shares.speed)
    if discrete.level.alpha is None:
        return hamiltonian
    return hamiltonian + per_direction(jnp.multiply, _further_viscosity(discrete), cell.drops).total()


def _net_outflows(discrete: DiscreteProblem, density: Field, conditions: Conditions, choice: _Choice) -> Neighbours:
    """Return `upwind_outflows` less the inflows, for each face."""
    grid = discrete.grid
    potential, cell, shares = choice
    if shares.per_drop is None or discrete.level.alpha is not None:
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


def _further_viscosity(discrete: DiscreteProblem) -> Neighbours:
    """Return the rates that keep the flux monotone if the law's flow has several maxima, so that D or S is not."""
    alpha_x, alpha_y = discrete.level.alpha
    return through_open_faces(discrete, Neighbours(alpha_x, alpha_x, alpha_y, alpha_y))


class Upwind(GridScheme):
    """The scheme in which drivers choose `Shares` by the potential itself."""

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

    def profile_data(self, profile: FittedProfile) -> NDArray | None:
        return axis_slopes(profile)

    def own_conditions(self, discrete: DiscreteProblem, total: Field, factor: Field, exit_factor: Field) -> _Factors:
        supply = discrete.grid.barrier(jnp.where(discrete.speed > 0, discrete.law.supply(total, factor), 0))
        return _Factors(supply, exit_factor * discrete.law.demand(total, factor))

    def slopes(self, discrete: DiscreteProblem, potential: Field) -> Field:
        return potential

    def choose(self, discrete: DiscreteProblem, slopes: Field, conditions: Conditions) -> _Choice:
        potential = discrete.grid.barrier(slopes)
        cell = _Cell.of(discrete, potential, conditions)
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
        cell = _Cell.of(discrete, potential, _with_supply(conditions, discrete.grid.barrier(conditions.own.supply)))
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
        grid = discrete.grid

        def within_cells(density: InnerField, cell: _Cell) -> Neighbours:
            return upwind_outflows(discrete, density, cell, choose_shares(discrete, cell, may_wait=True))

        _, transposed = jax.vjp(within_cells, grid.inner(density), _Cell.of(discrete, grid.barrier(slopes), conditions))
        density_bar, cell_bar = transposed(_towards_east_and_north(fluxes_bar))
        potential_bar, conditions_bar = cell_bar.transposed(discrete)
        return density_bar, grid.pad(potential_bar), conditions_bar

    def hamiltonian_transposed(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, hamiltonian_bar: Field
    ) -> tuple[InnerField, Conditions]:
        def within_cells(cell: _Cell) -> InnerField:
            return upwind_hamiltonian(discrete, cell, choose_shares(discrete, cell, may_wait=False))

        _, transposed = jax.vjp(within_cells, _Cell.of(discrete, potential, conditions))
        (cell_bar,) = transposed(discrete.grid.inner(hamiltonian_bar))
        return cell_bar.transposed(discrete)


def _towards_east_and_north(outwards: Neighbours) -> Neighbours:
    """Turn the flux out of each cell into that along the axes, or the reverse."""
    return outwards._replace(west=-outwards.west, south=-outwards.south)
