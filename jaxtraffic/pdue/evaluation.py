"""The two fixed-point maps of the equilibrium, and the measures of how near a potential is to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.record import Record
from jaxtraffic.numerics.arrays import pairwise_sum, safe_divide
from jaxtraffic.pdue.scheme.conservation_law import StepTotals, Traffic, solve_conservation_law
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots, repeat_by_group, sum_by_group
from jaxtraffic.pdue.scheme.hamilton_jacobi import solve_hamilton_jacobi
from jaxtraffic.pdue.scheme.interface import scheme_of
from jaxtraffic.pdue.scheme.preconditioner import precondition, precondition_transposed
from jaxtraffic.pdue.scheme.smoothing import smooth

# Anderson's method takes this share of a preconditioned step.
_PRECONDITIONED_STEP = 0.35


class Evaluation(NamedTuple):
    """One application of the paper's map f to a potential, in the kernels' units.

    Attributes:
        potential: φ, by which the drivers choose their directions.
        traffic: The traffic that results.
        least_cost: f(φ), the least cost in that density.
        totals: The arrivals and the cost in each step.
        cost: The cost of all trips.
        error: The root mean square of f(φ) − φ.
        residual: That error over the mean cost of a trip.
    """

    potential: Snapshots
    traffic: Traffic
    least_cost: Snapshots
    totals: StepTotals
    cost: Float[Array, ""]
    error: Float[Array, ""]
    residual: Float[Array, ""]


class Result(NamedTuple):
    """What a method returns.

    Attributes:
        evaluation: That of the last potential.
        fixed_point: The converged density at the snapshots after the first, at which derivatives are taken. The
            reactive model has none.
        record: The progress.
        coarse_objective: `cost_by_potential` on the grid of twice the spacing, if the method has used that.
    """

    evaluation: Evaluation
    fixed_point: Snapshots | None
    record: Record
    coarse_objective: Float[Array, ""] | None = None


@jax.jit
def potential_map(discrete: DiscreteProblem, potential: Snapshots) -> Evaluation:
    """Apply the map f of (45): solve the conservation law for φ, and the Hamilton–Jacobi equation for that density."""
    later, totals = solve_conservation_law(discrete, potential)
    traffic = later.with_initial(discrete)
    least_cost = solve_hamilton_jacobi(discrete, traffic.density)
    cost = total_cost(discrete, traffic, totals)
    error = jnp.sqrt(((least_cost - potential) ** 2).sum() / (len(least_cost) * discrete.reachable.sum()))
    trips = total_trips(discrete)
    residual = jnp.where(trips > 0, error * trips / jnp.where(cost > 0, cost, 1), 0 * error)
    return Evaluation(potential, traffic, least_cost, totals, cost, error, residual)


def density_map(
    discrete: DiscreteProblem,
    density: Snapshots,
    potential: Snapshots,
    spares_jams: bool = False,
    negligible: Array | None = None,
) -> tuple[Traffic, StepTotals]:
    """Return the image y of a density x at the snapshots after the first, and its queues, given the `potential` of x.

    The conservation law is solved forwards for that potential. At each snapshot the march records its density y, and
    goes on from x + smooth(y − x). That damps fine waves, and changes nothing at the fixed point y = x.

    Before a narrow door an iterate can pass the jam density, and the filter would keep the door blocked. With
    `spares_jams` it leaves such cells out. A derivative has no need of that, since it stays at the fixed point.
    `negligible` is as for `solve_conservation_law`.
    """

    def restart(image: Field, potential: Field, iterate: Field) -> Field:
        is_jammed = (
            discrete.occupancy(jnp.maximum(image.sum(axis=0, keepdims=True), iterate.sum(axis=0, keepdims=True))) >= 1
        )
        return iterate + smooth(discrete, potential, image - iterate, is_jammed if spares_jams else None)

    return solve_conservation_law(discrete, potential, restart, density, negligible)


def relaxation(
    discrete: DiscreteProblem, density: Snapshots, potential: Snapshots, is_transposed: bool = False
) -> tuple[ArrayLike, Callable[[Snapshots], Snapshots] | None]:
    """Return the damping and the preconditioner of Anderson's method for `density_map`, or for its transpose."""
    if not scheme_of(discrete).tuning.is_preconditioned:
        return discrete.level.damping, None
    apply = precondition_transposed if is_transposed else precondition
    return 0.0, lambda residual: apply(discrete, density, potential[1:], _PRECONDITIONED_STEP * residual)


def remaining(traffic: Traffic) -> Field:
    """Return the vehicles that are on the road or still wait at the horizon."""
    return traffic.density[-1] + traffic.waiting[-1]


def total_cost(discrete: DiscreteProblem, traffic: Traffic, totals: StepTotals) -> Float[Array, ""]:
    """Return the cost of all trips. Vehicles that remain at the horizon pay the terminal potential."""
    return pairwise_sum(totals.cost) + (remaining(traffic) * discrete.terminal_potential).sum()


def mean_costs(discrete: DiscreteProblem, traffic: Traffic, totals: StepTotals) -> Float[Array, " group"]:
    """Return the mean cost of a trip in each group, or 0 if it has none."""
    by_group = jax.vmap(pairwise_sum, in_axes=2)
    costs = by_group(totals.cost) + (remaining(traffic) * discrete.terminal_potential).sum(axis=1)
    return safe_divide(costs, by_group(departures(discrete)) + discrete.initial_density.sum(axis=1))


def departures(discrete: DiscreteProblem) -> Float[Array, "interval step group"]:
    """Return the vehicles that set out in each step."""
    return sum_by_group(
        discrete.level.profile * discrete.source.sum(axis=1)[None, None], discrete.level.source_groups, 2
    )


def total_trips(discrete: DiscreteProblem) -> Float[Array, ""]:
    """Return the number of vehicles that set out, with those that are in the city at the start."""
    return pairwise_sum(departures(discrete)) + discrete.initial_density.sum()


def relative_gap(discrete: DiscreteProblem, evaluation: Evaluation) -> Float[Array, ""]:
    """Return Σ q (φ_followed − φ_best) / Σ q φ_best: what drivers would save by the best routes in the same density."""
    density, waiting = evaluation.traffic
    followed = solve_hamilton_jacobi(discrete, density, followed=evaluation.potential)
    saving = _charged_on_entry(discrete, followed - evaluation.least_cost, waiting[1:])
    return jnp.abs(safe_divide(saving, _charged_on_entry(discrete, evaluation.least_cost, waiting[1:])))


def cost_by_potential(discrete: DiscreteProblem, potential: Snapshots, later_waiting: Snapshots) -> Float[Array, ""]:
    """Return Σ q φ plus the waits, in the user's units. It is the cost of all trips, but for the snapshots' error."""
    waits = discrete.level.profile.shape[1] * (later_waiting.sum() - later_waiting[-1].sum() / 2)
    cost = _charged_on_entry(discrete, potential, later_waiting) + waits
    return cost * (discrete.cost_unit * discrete.vehicle_unit)


def _charged_on_entry(discrete: DiscreteProblem, potential: Snapshots, later_waiting: Snapshots) -> Float[Array, ""]:
    """Return the sum of φ over all trips, taken at each one's origin at the time at which its wait there ends."""
    profile = discrete.level.profile
    steps = profile.shape[1]
    # The departures in a step are shared between the snapshots on either side, as the potential is interpolated.
    to_later = (profile * (jnp.arange(1, steps + 1, dtype=discrete.dtype) / steps)[None, :, None]).sum(axis=1)
    weights = jnp.pad(to_later, ((1, 0), (0, 0))) + jnp.pad(profile.sum(axis=1) - to_later, ((0, 1), (0, 0)))
    of_sources = repeat_by_group(potential, discrete.level.source_groups, 1)
    departing = ((weights[:, :, None] * of_sources).sum(axis=0) * discrete.source).sum()
    # While a vehicle waits, its φ changes. This is the trapezoidal rule for that.
    within = (later_waiting[:-1] * (potential[2:] - potential[:-2])).sum()
    at_horizon = (later_waiting[-1] * (potential[-1] - potential[-2])).sum()
    return departing + (within + at_horizon) / 2 + (potential[0] * discrete.initial_density).sum()
