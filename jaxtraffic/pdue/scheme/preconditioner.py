"""The preconditioner of Anderson's method for the upwind scheme, and its transpose for the adjoint.

The fixed-point map answers an error e in the density with the residual −(1 + K) e, where K reaches tens at the tails of
queues and in flows along an axis. So the step for a residual d is d + z, where q is the change of the potential that
d + z causes, and z is the change of the density that q causes. The two linearised equations are relaxed together at
each snapshot, from the last to the first, with local steps in pseudo-time. None of this changes the equilibrium.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.xla import fast_maximum, fast_minimum
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, FlatGrid, InnerField, Snapshots, sum_over_groups
from jaxtraffic.pdue.scheme.interface import conditions_of, cost_rate, on_inner_cells
from jaxtraffic.pdue.scheme.upwind_cell import Cell, choose_shares, supplies_around, upwind_outflows

# A snapshot takes this many steps in pseudo-time for each time step between two snapshots.
_STEPS = 0.6
# A step is this share of the local limit of stability, and at most this many time steps.
_COURANT = 0.9
_LONGEST_STEP = 7.0
# z decays at this rate per snapshot, which stands for the smoothing of the march at each one.
_DECAY = 1.0
# The next snapshot starts from this share of z.
_CARRIED = 0.4
# z has this much more viscosity, as a multiple of the scheme's own at the critical density.
_VISCOSITY = 0.4
# Only this share of z is used, so that no mode is left with no step at all.
_TRUSTED = 0.85
# The turning of the drivers is measured over this angle to either side, since a profile may have a kink.
_ANGLE = 0.07
# A snapshot whose density is everywhere below this has no feedback.
_LIGHT_TRAFFIC = 0.01
# Drivers hardly turn where the squared slope of the potential, in steps per cell, is below this.
_LEVEL_SQUARE = 1e-2
# This keeps the square root of a slope from being 0.
_TINY_SQUARE = 1e-8

_Carry = tuple[Field, Field]


class _Stencil(NamedTuple):
    """A linear map of a field, as the weights of each inner cell and of its four neighbours."""

    own: InnerField
    others: Neighbours

    def apply(self, grid: FlatGrid, values: Field) -> InnerField:
        return self.own * grid.inner(values) + per_direction(jnp.multiply, self.others, grid.neighbours(values)).total()

    def transposed(self, grid: FlatGrid) -> "_Stencil":
        return _Stencil(self.own, _facing(grid, self.others))


class _Step(NamedTuple):
    """A step in pseudo-time: q ← carry q + delay Σ (d + z), and then z ← waves z + gather (turn q).

    The sum is over the groups. If there are several, `others` adds to each z the effect of the other groups' z.
    """

    carry: _Stencil
    delay: _Stencil
    waves: _Stencil
    turn: _Stencil
    gather: _Stencil
    others: _Stencil | None


def precondition(discrete: DiscreteProblem, density: Snapshots, potential: Snapshots, residual: Snapshots) -> Snapshots:
    """Return the step for a residual. All three arrays are at the snapshots after the first."""
    grid = discrete.grid
    steps = _step_count(discrete)

    def relax(step: _Step, start: _Carry, residual: Field) -> tuple[_Carry, Field]:
        source = grid.barrier(step.delay.apply(grid, sum_over_groups(residual)))

        def advance(_: Array, state: tuple[Field, Field, Field]) -> tuple[Field, Field, Field]:
            q, z, total = state
            all_z = sum_over_groups(z)
            q = grid.set_inner(q, step.carry.apply(grid, q) + step.delay.apply(grid, all_z) + source)
            new = step.waves.apply(grid, z) + step.gather.apply(grid, grid.pad(step.turn.apply(grid, q)))
            if step.others is not None:
                new += step.others.apply(grid, all_z - z)
            z = grid.set_inner(z, new)
            return q, z, total + z

        first = start[0], _CARRIED * start[1], jnp.zeros_like(residual)
        q, z, total = lax.fori_loop(0, steps, advance, first, unroll=discrete.unroll)
        return (q, z), residual + (_TRUSTED / steps) * total

    return _scan_snapshots(discrete, relax, density, potential, residual, reverse=True)


def precondition_transposed(
    discrete: DiscreteProblem, density: Snapshots, potential: Snapshots, residual: Snapshots
) -> Snapshots:
    """Apply the transpose of `precondition` to a residual of the adjoint."""
    grid = discrete.grid
    steps = _step_count(discrete)

    def relax(step: _Step, start: _Carry, residual: Field) -> tuple[_Carry, Field]:
        step = jax.tree.map(lambda own: own.transposed(grid), step, is_leaf=lambda node: isinstance(node, _Stencil))

        def advance(_: Array, state: tuple[Field, Field, Field]) -> tuple[Field, Field, Field]:
            q, z, total = state
            z = grid.barrier(z + (_TRUSTED / steps) * residual)
            q = grid.set_inner(q, grid.inner(q) + step.turn.apply(grid, grid.pad(step.gather.apply(grid, z))))
            new = step.waves.apply(grid, z) + sum_over_groups(step.delay.apply(grid, q))
            if step.others is not None:
                by_group = step.others.apply(grid, z)
                new += sum_over_groups(by_group) - by_group
            return grid.set_inner(q, step.carry.apply(grid, q)), grid.set_inner(z, new), total + q

        q, z, total = lax.fori_loop(0, steps, advance, (*start, jnp.zeros_like(residual)), unroll=discrete.unroll)
        return (q, _CARRIED * z), residual + grid.pad(sum_over_groups(step.delay.apply(grid, total)))

    return _scan_snapshots(discrete, relax, density, potential, residual, reverse=False)


def _scan_snapshots(
    discrete: DiscreteProblem,
    relax: Callable[[_Step, _Carry, Field], tuple[_Carry, Field]],
    density: Snapshots,
    potential: Snapshots,
    residual: Snapshots,
    reverse: bool,
) -> Snapshots:
    """Call `relax(step, q and z, residual)` at each snapshot that has traffic, and return its second results."""

    def at_snapshot(start: _Carry, snapshot: tuple[Array, ...]) -> tuple[_Carry, Field]:
        number, density, potential, residual = snapshot
        is_busy = discrete.occupancy(sum_over_groups(density)).max() > _LIGHT_TRAFFIC
        return lax.cond(
            is_busy,
            lambda: relax(_linearise(discrete.at_snapshot(number), density, potential), start, residual),
            lambda: (start, residual),
        )

    zero = jnp.zeros_like(discrete.initial_density)
    return lax.scan(
        at_snapshot, (zero, zero), (1 + jnp.arange(len(density)), density, potential, residual), reverse=reverse
    )[1]


def _linearise(discrete: DiscreteProblem, density: Field, potential: Field) -> _Step:
    """Return the step in pseudo-time for the traffic of one snapshot."""
    grid = discrete.grid
    density = jnp.clip(density, 0, discrete.of_occupancy(jnp.ones((), density.dtype)))
    total = grid.barrier(sum_over_groups(density))
    conditions, slopes = jax.jvp(lambda total: conditions_of(discrete, total), (total,), (jnp.ones_like(total),))
    conditions, slopes = jax.tree.map(grid.barrier, (conditions, slopes))
    cell = Cell.of(discrete, potential, conditions)
    shares = choose_shares(discrete, cell, may_wait=True)
    faces = per_direction(grid.barrier, shares.faces)
    own, d_own = cell.conditions, on_inner_cells(discrete, slopes)
    d_supplies = supplies_around(discrete, slopes.own.supply)
    vehicles, sink, reachable = map(grid.inner, (density, discrete.sink, discrete.reachable))

    # The potential is carried upstream, and the density raises it.
    rates = per_direction(
        grid.barrier, upwind_outflows(discrete, jnp.ones_like(vehicles), cell, shares._replace(faces=faces))
    )
    falls = rates.total() + sink * own.exit_speed
    d_cost = jax.jvp(lambda own: cost_rate(own, shares.speed) + 0 * own.speed, (own,), (d_own,))[1]
    fall = per_direction(lambda n, s, d: n * s * d, faces, cell.supplies, cell.drops).total()
    delay = _Stencil(
        d_cost - d_own.exit_speed * (fall + sink * grid.inner(potential - discrete.entry_cost)),
        per_direction(lambda share, drop, slope: -own.exit_speed * share * drop * slope, faces, cell.drops, d_supplies),
    )

    # The density is carried by its waves: forwards from a cell that sends more, and backwards from one that blocks.
    slowed = per_direction(lambda share, supply: vehicles * d_own.exit_speed * supply * share, faces, cell.supplies)
    held = per_direction(lambda share, slope: -vehicles * own.exit_speed * share * slope, faces, d_supplies)
    crowding = per_direction(jnp.add, slowed, _facing(grid, held))
    leaving = per_direction(
        lambda rate, crowding, viscosity: rate + crowding + _VISCOSITY * viscosity,
        rates,
        crowding,
        discrete.face_coefficients,
    )
    slowed_exit = sink * vehicles * d_own.exit_speed
    outflow = leaving.total() + sink * own.exit_speed + slowed_exit + _DECAY / discrete.level.profile.shape[1]

    # The potential turns the drivers. The Hessian of σ has rank one, so face k sends g_k Σ g_j (q − q_j) more.
    turning = per_direction(grid.barrier, _turning(discrete, cell, vehicles * own.exit_speed))
    squares = per_direction(jnp.square, turning)
    stiffness = (turning.total() ** 2 + _facing(grid, squares).total()) * (
        delay.own + _facing(grid, delay.others).total()
    )
    limit = fast_maximum(falls, outflow) + jnp.sqrt(fast_maximum(sum_over_groups(stiffness), 0))
    step = grid.barrier(reachable * fast_minimum(_COURANT / (limit + 1e-6), _LONGEST_STEP))

    def stepped(own: InnerField, others: Neighbours, identity: float = 0) -> _Stencil:
        return _Stencil(identity * reachable + step * own, per_direction(lambda weight: step * weight, others))

    return _Step(
        carry=stepped(-falls, rates, 1),
        delay=stepped(*delay),
        waves=stepped(-outflow, _facing(grid, leaving), 1),
        turn=_Stencil(turning.total(), per_direction(jnp.negative, turning)),
        gather=stepped(-turning.total(), _facing(grid, turning)),
        others=stepped(-crowding.total() - slowed_exit, _facing(grid, crowding)) if len(density) > 1 else None,
    )


def _turning(discrete: DiscreteProblem, cell: Cell, sent: InnerField) -> Neighbours:
    """Return g, given the vehicles that each cell would send at a speed factor of 1."""
    west, east, south, north = per_direction(
        lambda supply, drop: supply * fast_maximum(drop, 0), cell.supplies, cell.drops
    )
    along_x = jnp.sqrt(west**2 + east**2 + _TINY_SQUARE)
    along_y = jnp.sqrt(south**2 + north**2 + _TINY_SQUARE)
    x = jnp.where(west > east, -along_x, along_x)
    y = jnp.where(south > north, -along_y, along_y)
    discomfort = None if cell.conditions.discomfort is None else cell.conditions.discomfort * cell.conditions.own.supply
    left, right = (
        discrete.level.directions.velocity(x - angle * y, y + angle * x, discomfort) for angle in (_ANGLE, -_ANGLE)
    )
    square = x**2 + y**2
    curvature = ((left.y - right.y) * x - (left.x - right.x) * y) / (2 * _ANGLE * (square + _LEVEL_SQUARE))
    size = discrete.grid.barrier(jnp.sqrt(fast_maximum(sent * curvature, 0) / square))
    by_x, by_y = size * along_y / along_x, -size * along_x / along_y
    return per_direction(jnp.multiply, cell.supplies, Neighbours(by_x * west, by_x * east, by_y * south, by_y * north))


def _step_count(discrete: DiscreteProblem) -> int:
    return math.ceil(_STEPS * discrete.level.profile.shape[1])


def _facing(grid: FlatGrid, faces: Neighbours) -> Neighbours:
    """Return what each neighbour of an inner cell holds for the face between them."""
    return grid.facing(per_direction(grid.pad, faces))
