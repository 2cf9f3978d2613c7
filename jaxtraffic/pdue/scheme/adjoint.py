"""The discrete adjoint of the two marches, with the stencils transposed by hand.

JAX differentiates only what happens within a cell. Its own transpose of a stencil would be a sum of padded arrays,
which XLA does not vectorise. The adjoint of the density is marched backwards, as the potential is, and the adjoint of
the potential is marched forwards, as the density is. Each scheme transposes its own flux and Hamiltonian.

A name that ends in `_bar` is a cotangent.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool

from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.pytrees import interpolate
from jaxtraffic.pdue.scheme.conservation_law import StepTotals, Traffic, follow_slopes, running_cost, set_out
from jaxtraffic.pdue.scheme.differences import one_sided_differences
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots, sum_by_group
from jaxtraffic.pdue.scheme.hamilton_jacobi import busy_intervals, hamilton_jacobi_step, negligible_density, sink_term
from jaxtraffic.pdue.scheme.interface import (
    Conditions,
    Slopes,
    conditions_and_choice,
    conditions_of,
    exit_rate,
    scheme_of,
)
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


class MarchCotangents(NamedTuple):
    """Cotangents of the results of the two marches. Those of the traffic are at the snapshots after the first."""

    density: Snapshots
    waiting: Snapshots | None = None
    totals: StepTotals | None = None
    potential: Snapshots | None = None


def density_map_transposed(
    discrete: DiscreteProblem, traffic: Traffic, potential: Snapshots, bar: MarchCotangents, skips_empty: bool = False
) -> Snapshots:
    """Apply the transpose of the derivative of `density_map` to a cotangent, at the equilibrium.

    `traffic` and `potential` are given at all snapshots, and the result is at those after the first. With
    `skips_empty`, which is for a cotangent of the density alone, the work is much less once the city has emptied.

    The map takes a density x to its potential, and then marches forwards for the image y. At each snapshot that march
    restarts from x + smooth(y − x). So x gets a cotangent both through the restarts and through the potential.
    """
    skips_empty &= not discrete.schedule
    is_busy = busy_intervals(traffic.density, negligible_density(traffic.density)) if skips_empty else None
    potential_bar, through_restarts = conservation_law_transposed(
        discrete, traffic, potential, bar, partial(smooth, discrete), is_busy
    )
    potential_bar = potential_bar if bar.potential is None else potential_bar + bar.potential
    density_bar = hamilton_jacobi_transposed(discrete, traffic.density, potential, potential_bar, is_busy)
    return through_restarts + density_bar[1:]


def conservation_law_transposed(
    discrete: DiscreteProblem,
    traffic: Traffic,
    potential: Snapshots,
    bar: MarchCotangents,
    kept: Callable[[Field, Field], Field] = lambda _, change: change,
    is_busy: Bool[Array, " interval"] | None = None,
) -> tuple[Snapshots, Snapshots]:
    """Return the cotangent of the potential in `solve_conservation_law`, given those of its results.

    If the march restarts from x + kept(φ, y − x), which is symmetric in y − x, the second result is x's cotangent.
    """

    def backwards(state: tuple[Traffic, Field], item: tuple[Any, ...]) -> tuple[tuple[Traffic, Field], Any]:
        restart_bar, from_next_interval = state
        number, bar, is_busy, first_traffic, first_potential, last_potential, profile = item
        kept_bar = kept(last_potential, restart_bar.density)
        waiting_bar = restart_bar.waiting if bar.waiting is None else restart_bar.waiting + bar.waiting
        last_bar = Traffic(bar.density + kept_bar, waiting_bar)
        interval = last_bar, bar.totals, first_traffic, first_potential, last_potential, profile
        earlier_restart_bar, first_potential_bar, last_potential_bar = _if_busy(
            is_busy,
            lambda: _conservation_interval_transposed(discrete.during(number), *interval),
            lambda: (Traffic(_empty_interval_transposed(discrete, last_bar.density), zero), zero, zero),
        )
        outputs = last_potential_bar + from_next_interval, restart_bar.density - kept_bar
        return (earlier_restart_bar, first_potential_bar), outputs

    zero = jnp.zeros_like(discrete.initial_density)
    earlier = Traffic(traffic.density[:-1], traffic.waiting[:-1])
    fields = earlier, potential[:-1], potential[1:], discrete.level.profile
    intervals = jnp.arange(len(potential) - 1), bar._replace(potential=None), is_busy, *fields
    (_, first), (later, through_restarts) = lax.scan(backwards, (Traffic(zero, zero), zero), intervals, reverse=True)
    return jnp.concatenate([first[None], later]), through_restarts


def hamilton_jacobi_transposed(
    discrete: DiscreteProblem,
    density: Snapshots,
    potential: Snapshots,
    potential_bar: Snapshots,
    is_busy: Bool[Array, " interval"] | None = None,
) -> Snapshots:
    """Return the cotangent of the density in `solve_hamilton_jacobi`, given that of its result.

    If that comes from the conservation law, it leaves the city with the vehicles, and is 0 unless that `is_busy`.
    """

    def forwards(state: tuple[Field, Field], item: tuple[Any, ...]) -> tuple[tuple[Field, Field], Field]:
        carried_bar, from_last_interval = state
        number, is_busy, first_potential_bar, *interval = item
        during = discrete.during(number)
        later_potential_bar, first_density_bar, last_density_bar = _if_busy(
            is_busy,
            lambda: _hamilton_jacobi_interval_transposed(during, carried_bar + first_potential_bar, *interval),
            lambda: (zero, zero, zero),
        )
        return (later_potential_bar, last_density_bar), first_density_bar + from_last_interval

    zero = jnp.zeros_like(discrete.initial_density)
    intervals = jnp.arange(len(density) - 1), is_busy, potential_bar[:-1], density[:-1], density[1:], potential[1:]
    (_, last), earlier = lax.scan(forwards, (zero, zero), intervals)
    return jnp.concatenate([earlier, last[None]])


def _if_busy(is_busy: Array | None, in_traffic: Callable[[], Any], when_empty: Callable[[], Any]) -> Any:
    return in_traffic() if is_busy is None else lax.cond(is_busy, in_traffic, when_empty)


def _empty_interval_transposed(discrete: DiscreteProblem, density_bar: Field) -> Field:
    """Carry a cotangent of the density back through an interval in the empty city.

    The step is then linear, and its transpose is the Hamilton–Jacobi step along the drivers' way, less its costs.
    """
    zero = jnp.zeros_like(density_bar)
    conditions, choice = conditions_and_choice(discrete, zero, discrete.terminal_potential)
    step = partial(hamilton_jacobi_step, discrete, conditions=conditions, choice=choice)
    _, linear_step = jax.linearize(step, zero)
    steps = discrete.level.profile.shape[1]
    return lax.fori_loop(0, steps, lambda _, bar: linear_step(bar), density_bar, unroll=discrete.unroll)


def conservation_step_transposed(
    discrete: DiscreteProblem,
    density: Field,
    slopes: Slopes,
    arrived: Field,
    later_bar: Field,
    arrived_bar: ArrayLike = 0.0,
) -> tuple[Field, Slopes]:
    """Return the cotangents of the density and of the slopes in a step of (52), given those of its results.

    The forward step first applies the fluxes, which gives the *advanced* density, and then the centre's sink. A flux
    is taken from one cell and given to the next, so its cotangent is the jump of `advanced_bar` across its face.

    `arrived` is what the sink took in the forward step. There are three cases in a cell:

    1. The sink took its whole demand. The later density depends on both the fluxes and that demand.
    2. The sink took less, because it emptied the cell. Only the arrivals then depend on the fluxes.
    3. The sink took nothing, because the advanced density was not positive. Only the fluxes matter.
    """
    grid = discrete.grid

    def within_cells(density: Field) -> tuple[Conditions, Field]:
        conditions = conditions_of(discrete, density)
        return conditions, exit_rate(discrete, conditions) * density

    (conditions, sink_demand), within_cells_transposed = jax.vjp(within_cells, density)
    is_short = arrived < sink_demand - _SHORTFALL * jnp.abs(sink_demand)
    advanced_bar = grid.barrier(jnp.where(is_short & (arrived > 0), arrived_bar, later_bar))
    through_fluxes, slopes_bar, conditions_bar = scheme_of(discrete).face_fluxes_transposed(
        discrete, density, slopes, conditions, one_sided_differences(discrete, advanced_bar)
    )
    (density_bar,) = within_cells_transposed((conditions_bar, jnp.where(is_short, 0, arrived_bar - later_bar)))
    earlier_bar = grid.set_inner(advanced_bar, grid.inner(advanced_bar + density_bar) + through_fluxes)
    return earlier_bar, jax.tree.map(grid.barrier, slopes_bar)


def hamilton_jacobi_step_transposed(
    discrete: DiscreteProblem, potential: Field, conditions: Conditions, earlier_bar: Field
) -> tuple[Field, Conditions]:
    """Return the cotangents of the potential and of the conditions in a step of (59), given that of its result."""
    grid = discrete.grid
    through_faces, conditions_bar = scheme_of(discrete).hamiltonian_transposed(
        discrete, potential, conditions, -earlier_bar
    )
    through_sink, sink_conditions_bar = jax.vjp(partial(sink_term, discrete), potential, conditions)[1](-earlier_bar)
    later_bar = grid.set_inner(earlier_bar, grid.inner(earlier_bar + through_sink) + through_faces)
    return later_bar, jax.tree.map(
        lambda first, second: grid.barrier(first + second), conditions_bar, sink_conditions_bar
    )


def _conservation_interval_transposed(
    discrete: DiscreteProblem,
    last_traffic_bar: Traffic,
    totals_bar: StepTotals | None,
    first_traffic: Traffic,
    first_potential: Field,
    last_potential: Field,
    profile: Array,
) -> tuple[Traffic, Field, Field]:
    """Return the cotangents of an interval's first traffic, and of the potentials at its two ends."""
    grid = discrete.grid
    scheme = scheme_of(discrete)
    slopes = scheme.slopes(discrete, first_potential), scheme.slopes(discrete, last_potential)
    fractions = jnp.arange(1, len(profile) + 1, dtype=discrete.dtype) / len(profile)

    def at_start(fraction: Array) -> DiscreteProblem:
        return discrete.at(fraction - 1 / len(profile))

    def replay(traffic: Traffic, item: tuple[Array, Array]) -> tuple[Traffic, tuple[Field, Field, Traffic]]:
        fraction, demand_factor = item
        moved, arrived, _ = follow_slopes(at_start(fraction), traffic, interpolate(*slopes, fraction))
        return set_out(discrete, moved, demand_factor), (traffic.density, grid.pad(arrived), moved)

    def step(state: tuple[Traffic, _EndCotangents], item: tuple[Any, ...]) -> tuple[Traffic, _EndCotangents]:
        later_bar, ends = state
        fraction, demand_factor, totals_bar, density, arrived, moved = item
        (moved_bar,) = jax.vjp(lambda moved: set_out(discrete, moved, demand_factor), moved)[1](later_bar)
        now = interpolate(*slopes, fraction)
        own = at_start(fraction)
        arrived_bar = 0.0 if totals_bar is None else _arrivals_transposed(own, totals_bar)
        density_bar, slopes_bar = conservation_step_transposed(
            own, density, now, arrived, grid.barrier(moved_bar.density), arrived_bar
        )
        earlier_bar = moved_bar._replace(density=density_bar)
        if totals_bar is not None:
            by_cost = jax.vjp(partial(running_cost, own), Traffic(density, moved.waiting), now)[1](totals_bar.cost)
            earlier_bar, slopes_bar = jax.tree.map(jnp.add, (earlier_bar, slopes_bar), by_cost)
        return earlier_bar, ends.add(slopes_bar, fraction)

    _, replayed = lax.scan(replay, first_traffic, (fractions, profile), unroll=discrete.unroll)
    start = last_traffic_bar, _EndCotangents.zeros_like(slopes[0])
    traffic_bar, ends = fold(
        step, start, (fractions, profile, totals_bar, *replayed), reverse=True, unroll=discrete.unroll
    )
    first_potential_bar = scheme.slopes_transposed(discrete, ends.first)
    return traffic_bar, first_potential_bar, scheme.slopes_transposed(discrete, ends.last)


def _arrivals_transposed(discrete: DiscreteProblem, totals_bar: StepTotals) -> Field:
    """Return the cotangent of each cell's arrivals, which count for their exits and pay the entry cost."""
    by_exit = totals_bar.arrived[:, None] * (1 if discrete.exit_shares is None else discrete.exit_shares)
    return sum_by_group(by_exit, discrete.level.exit_groups) + totals_bar.cost[:, None] * discrete.entry_cost


def _hamilton_jacobi_interval_transposed(
    discrete: DiscreteProblem,
    first_potential_bar: Field,
    first_density: Field,
    last_density: Field,
    last_potential: Field,
) -> tuple[Field, Field, Field]:
    """Return the cotangents of an interval's last potential, and of the densities at its two ends."""
    at_first, first_transposed = jax.vjp(partial(conditions_of, discrete.at(0)), first_density)
    at_last, last_transposed = jax.vjp(partial(conditions_of, discrete.at(1)), last_density)
    steps = discrete.level.profile.shape[1]
    fractions = jnp.arange(steps, dtype=discrete.dtype) / steps

    def replay(potential: Field, fraction: Array) -> tuple[Field, Field]:
        return hamilton_jacobi_step(
            discrete.at(fraction), potential, interpolate(at_first, at_last, fraction)
        ), potential

    def step(state: tuple[Field, _EndCotangents], item: tuple[Array, Field]) -> tuple[Field, _EndCotangents]:
        potential_bar, ends = state
        fraction, potential = item
        conditions = interpolate(at_first, at_last, fraction)
        potential_bar, conditions_bar = hamilton_jacobi_step_transposed(
            discrete.at(fraction), potential, conditions, potential_bar
        )
        return potential_bar, ends.add(conditions_bar, fraction)

    _, replayed = lax.scan(replay, last_potential, fractions, reverse=True, unroll=discrete.unroll)
    start = first_potential_bar * discrete.reachable, _EndCotangents.zeros_like(at_first)
    potential_bar, ends = fold(step, start, (fractions, replayed), unroll=discrete.unroll)
    return potential_bar, first_transposed(ends.first)[0], last_transposed(ends.last)[0]
