"""The conservation law (51), which is marched forwards in time for the density (§5.2).

Walls and centres close their faces, and a centre takes its vehicles by a sink in the cells beside it. Fields are stored
only at *snapshots*, and are interpolated linearly within each *interval* between two of those.

Demand waits at its origin, in a point queue, while there is no room on the road. Vehicles that wait take no room and
make no choice, so the Hamilton–Jacobi equation does not see them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.numerics.pytrees import interpolate
from jaxtraffic.numerics.xla import fast_maximum, fast_minimum
from jaxtraffic.pdue.scheme.differences import divergence
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, InnerField, Snapshots, repeat_by_group, sum_by_group, sum_over_groups
from jaxtraffic.pdue.scheme.interface import (
    Choice,
    Conditions,
    Slopes,
    conditions_of,
    cost_rate,
    exit_rate,
    on_inner_cells,
    scheme_of,
)

# No smaller number of vehicles is divided by, since the derivative of the quotient would overflow in float32.
_FEWEST = 1e-15


class Traffic(NamedTuple):
    """The vehicles of each group in each cell, at one time or at the snapshots.

    Attributes:
        density: Those on the road, ρ.
        waiting: Those that wait to set out, in the same unit.
    """

    density: Field
    waiting: Field

    @classmethod
    def initial(cls, discrete: DiscreteProblem) -> "Traffic":
        """Return the traffic at time 0, when nobody waits."""
        return cls(discrete.initial_density, jnp.zeros_like(discrete.initial_density))

    def with_initial(self, discrete: DiscreteProblem) -> "Traffic":
        """Return these snapshots, which begin after time 0, with the traffic at time 0 in front of them."""
        return Traffic(discrete.with_initial_density(self.density), jnp.pad(self.waiting, [(1, 0), (0, 0), (0, 0)]))


class StepTotals(NamedTuple):
    """Sums over the cells, in each step.

    Attributes:
        arrived: The vehicles that take each exit.
        cost: The cost of all vehicles' time and discomfort, the waiting ones' included, and of those entries.
    """

    arrived: Float[Array, "*step exit"]
    cost: Float[Array, "*step group"]

    @classmethod
    def zeros(cls, discrete: DiscreteProblem, steps: tuple[int, ...]) -> "StepTotals":
        """Return the totals of an empty city, for steps of that shape."""
        counts = len(discrete.level.exit_groups), len(discrete.sink)
        return cls(*(jnp.zeros((*steps, count), discrete.dtype) for count in counts))


def conservation_step(
    discrete: DiscreteProblem, density: Field, conditions: Conditions, choice: Choice
) -> tuple[Field, InnerField]:
    """Advance the density one step by the conservative scheme (52), with no flux through closed faces and no demand.

    Returns the vehicles that have entered the centres from each inner cell as well.
    """
    grid = discrete.grid
    here = grid.inner(density)
    advanced = here - divergence(scheme_of(discrete).face_fluxes(discrete, density, conditions, choice))
    # The sink takes no more vehicles than the cell holds. That binds only where traffic drives away from its centre.
    arrived = fast_minimum(fast_maximum(0, advanced), grid.inner(exit_rate(discrete, conditions)) * here)
    return grid.set_inner(density, advanced - arrived), arrived


def admit(discrete: DiscreteProblem, traffic: Traffic) -> Traffic:
    """Return the traffic after waiting vehicles have set out, until each cell's total density is at the `entry_limit`.

    If not all of a cell's vehicles fit, every group sends the same share of its queue.
    """
    total, queue = map(sum_over_groups, traffic)
    room = discrete.of_occupancy(discrete.law.entry_limit) - total
    fits = queue < room
    share = jnp.where(fits, 1, jnp.where(room > 0, room, 0) / jnp.where(queue > _FEWEST, queue, _FEWEST))
    admitted = share * traffic.waiting
    return Traffic(traffic.density + admitted, traffic.waiting - admitted)


def set_out(discrete: DiscreteProblem, traffic: Traffic, demand_factor: Float[Array, " source"]) -> Traffic:
    """Add a step's demand to the queues, and let as many vehicles onto the road as fit."""
    demand = sum_by_group(demand_factor[:, None] * discrete.source, discrete.level.source_groups)
    return admit(discrete, traffic._replace(waiting=traffic.waiting + demand))


def follow_slopes(
    discrete: DiscreteProblem, traffic: Traffic, slopes: Slopes
) -> tuple[Traffic, InnerField, StepTotals]:
    """Move the vehicles on the road one step, by these slopes of the potential. Return arrivals and totals too."""
    inner = discrete.grid.inner
    scheme = scheme_of(discrete)
    conditions = conditions_of(discrete, traffic.density)
    choice = scheme.choose(discrete, slopes, conditions)
    later, arrived = conservation_step(discrete, traffic.density, conditions, choice)
    cost = _cell_costs(discrete, traffic, conditions, choice) + arrived * inner(discrete.entry_cost)
    by_exit = repeat_by_group(arrived, discrete.level.exit_groups)
    by_exit = by_exit if discrete.exit_shares is None else by_exit * inner(discrete.exit_shares)
    return traffic._replace(density=later), arrived, StepTotals(by_exit.sum(axis=1), cost.sum(axis=1))


def running_cost(discrete: DiscreteProblem, traffic: Traffic, slopes: Slopes) -> Float[Array, " group"]:
    """Return the cost in `follow_slopes` without that of the entries."""
    conditions = conditions_of(discrete, traffic.density)
    choice = scheme_of(discrete).choose(discrete, slopes, conditions)
    return _cell_costs(discrete, traffic, conditions, choice).sum(axis=1)


def _cell_costs(discrete: DiscreteProblem, traffic: Traffic, conditions: Conditions, choice: Choice) -> InnerField:
    rate = cost_rate(on_inner_cells(discrete, conditions), scheme_of(discrete).direction_factor(discrete, choice))
    return discrete.grid.inner(traffic.density) * rate + discrete.grid.inner(traffic.waiting)


def advance_interval(
    discrete: DiscreteProblem, traffic: Traffic, first: Field, last: Field, profile: Float[Array, "step source"]
) -> tuple[Traffic, StepTotals]:
    """Return the traffic one interval later, when drivers follow a potential that goes from `first` to `last`.

    The problem is that `during` the interval.
    """
    steps = len(profile)
    ends = [scheme_of(discrete).slopes(discrete, potential) for potential in (first, last)]

    def step(traffic: Traffic, item: tuple[Array, Array]) -> tuple[Traffic, StepTotals]:
        number, demand_factor = item
        slopes = interpolate(ends[0], ends[1], (number + 1) / steps)
        moved, _, totals = follow_slopes(discrete.at(number / steps), traffic, slopes)
        return set_out(discrete, moved, demand_factor), totals

    return lax.scan(step, traffic, (jnp.arange(steps, dtype=discrete.dtype), profile), unroll=discrete.unroll)


def solve_conservation_law(
    discrete: DiscreteProblem,
    potential: Snapshots,
    restart: Callable[[Field, Field, Any], Field] = lambda density, *_: density,
    restart_data: Any = None,
    negligible: Array | None = None,
) -> tuple[Traffic, StepTotals]:
    """Solve the conservation law (41) for a given potential. Return the traffic at the snapshots after the first.

    By default this is a plain march. With `restart`, each interval begins from `restart(density, potential, data)`
    instead of the density that the last one reached, where `data` is that snapshot's row of `restart_data`. The
    fixed-point iteration uses this to relax the density towards its previous iterate: see `evaluation.density_map`.
    An interval with no demand is taken to be empty if it starts with no more than any given `negligible` in a cell.
    """

    # A derivative runs each interval again, and so stores no more than the snapshots.
    def interval(traffic: Traffic, item: tuple[Any, ...]) -> tuple[Traffic, tuple[Traffic, StepTotals]]:
        first, last, profile, data, number = item
        traffic, totals = advance_interval(discrete.during(number), traffic, first, last, profile)
        return traffic._replace(density=restart(traffic.density, last, data)), (traffic, totals)

    def unless_empty(traffic: Traffic, item: tuple[Any, ...]) -> tuple[Traffic, tuple[Traffic, StepTotals]]:
        assert negligible is not None
        profile = item[2]
        is_busy = ((jnp.abs(traffic.density) + traffic.waiting).max() > negligible) | profile.any()
        empty = jax.tree.map(jnp.zeros_like, traffic)
        return lax.cond(
            is_busy, interval, lambda *_: (empty, (empty, StepTotals.zeros(discrete, profile.shape[:1]))), traffic, item
        )

    intervals = potential[:-1], potential[1:], discrete.level.profile, restart_data, jnp.arange(len(potential) - 1)
    body = jax.checkpoint(interval, prevent_cse=False) if negligible is None else unless_empty
    return lax.scan(body, Traffic.initial(discrete), intervals)[1]
