"""An equilibrium, and how accurate it is."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.method import Run
from jaxtraffic.core.outcome import Outcome
from jaxtraffic.eikonal import geodesics
from jaxtraffic.errors import InputError
from jaxtraffic.grid.refinement import grid_change
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.pytrees import STATIC
from jaxtraffic.wardrop.discretisation import DiscreteProblem, Options
from jaxtraffic.wardrop.duality import Bounds, Result
from jaxtraffic.wardrop.facilities import catchments, facility_volumes
from jaxtraffic.wardrop.layout import Layout
from jaxtraffic.wardrop.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Outcome):
    """An equilibrium. The discrete optimum lies between `lower_bound` and `objective`, which differ by `gap`.

    `objective` is Σ h² H(i) for `intensity` and `flux`, which meet the demand exactly, plus any entry costs.
    `lower_bound` is −J for `metric`, from which the distances and costs come. So `metric` is g(`intensity`) +
    `queue_delay` only to about the square root of the gap. With the method "adjoint-state", `objective` is −J and there
    are no bounds.

    Attributes:
        lower_bound: −J(ξ), or None if the method has no certificate.
        total_cost: Σ γ T, the cost of all trips.
        od_cost: The cost of each trip, in the order of `problem.demand`; for an area, the mean over its travellers.
        metric: The cost per length ξ. It is ∞ on obstacles.
        intensity: The traffic i that passes each node, in any direction, per length across it.
        flux: The net flow per length of each map's trips from node [i, j] to [i + 1, j] and to [i, j + 1].
        distance: The maps of the least cost T from each row of `problem.origins`, or to it if that map is reversed. It
            is ∞ where there is no way.
        stencil: The name of the stencil that was used.
        problem: The problem that was solved.
        queue_delay: The part of `metric` that is spent in a queue. It is 0 except at nodes whose intensity has reached
            a capacity at which g is finite.
        grid_change: The relative change of the objective from a grid of four times the spacing, if the solver started
            from one, and otherwise None.
        facility_volume: The volume that uses each facility of a choice, in the order of `problem.entry_cost`, or None
            if there is no choice.
        catchment: For each map and node, the index of the facility that is chosen from there, or −1 if there is none.
            It is None if there is no choice.
    """

    lower_bound: Float[Array, ""] | None
    total_cost: Float[Array, ""]
    od_cost: Float[Array, " trip"]
    metric: Float[Array, "nx ny"]
    intensity: Float[Array, "nx ny"]
    flux: Float[Array, "origin 2 nx ny"]
    distance: Float[Array, "origin nx ny"]
    stencil: str = field(metadata=STATIC)
    problem: Problem
    queue_delay: Float[Array, "nx ny"]
    grid_change: Float[Array, ""] | None
    facility_volume: Float[Array, " facility"] | None = None
    catchment: Int[Array, "origin nx ny"] | None = None

    @property
    def facility_share(self) -> Float[Array, " facility"] | None:
        """Each facility's share of the volume of its choice, or None if there is no choice."""
        facilities, volume = layout_of(self.problem).facilities, self.facility_volume
        if facilities is None or volume is None:
            return None
        totals = jnp.zeros_like(volume, shape=len(self.problem.origins)).at[facilities.origin].add(volume)
        return safe_divide(volume, totals[facilities.origin])

    def geodesics(self, points: ArrayLike, origin: int = 0) -> Float[Array, "point vertex 2"]:
        """Return the shortest paths from `points` (x, y) back to one of `problem.origins`, as `eikonal.geodesics`."""
        if not 0 <= origin < len(self.distance):
            raise InputError(
                f"there is no origin {origin}. Give a row of `problem.origins`, 0 to {len(self.distance) - 1}."
            )
        grid = self.problem.grid
        corner = jnp.asarray(grid.corner, self.distance.dtype)
        points = jnp.asarray(points, self.distance.dtype)
        offsets = points - corner[None] if points.shape[1:] == (2,) else points
        return corner[None, None] + geodesics(self.distance[origin], offsets, grid.spacing)


def make_solution(
    problem: Problem, discrete: DiscreteProblem, result: Result, run: Run[Options], **outcome: Any
) -> Solution:
    """Return the solution that a method's result stands for."""
    dual, primal = result.bounds
    is_certified = outcome["criterion"] == "gap"
    return Solution(
        objective=primal.value,
        gap=result.record.value if is_certified else None,
        lower_bound=dual.value if is_certified else None,
        total_cost=dual.total_cost,
        stencil=run.options.stencil,
        problem=problem,
        grid_change=None if result.coarse_objective is None else grid_change(primal.value, result.coarse_objective),
        **_arrays(layout_of(problem), problem.demand, discrete, result.bounds),
        **outcome,
    )


@jax.jit
def _arrays(layout: Layout, demand: Array, discrete: DiscreteProblem, bounds: Bounds) -> dict[str, Array]:
    dual, primal = bounds
    distance = discrete.with_least_entry(dual.distance)
    whole = {
        "metric": jnp.where(discrete.mask, discrete.law(dual.intensity), jnp.inf),
        "queue_delay": discrete.law.delay(dual.intensity),
        "od_cost": layout.od_costs(distance),
        "intensity": primal.intensity,
    }
    arrays = arrays_by_origin(layout, discrete, distance, primal.flux)
    if layout.facilities is not None and discrete.surcharge is not None:
        arrivals = layout.arrivals(demand, len(distance))
        whole["facility_volume"] = facility_volumes(layout.facilities, discrete.spacing, arrivals, primal.flux)
        whole["catchment"] = catchments(layout.facilities, discrete.surcharge, dual.distance)[: len(layout.origins)]
    return discrete.hardware.replicate(whole) | arrays


def arrays_by_origin(layout: Layout, discrete: DiscreteProblem, distance: Array, flux: Array) -> dict[str, Array]:
    """Return the distances and the flux by name, divided among the devices and without the origins that only pad.

    The flux of a reversed map is turned into the direction of travel.
    """
    count = len(layout.origins)
    direction = jnp.where(layout.is_reversed, -1, 1).astype(flux.dtype)[:, None, None, None]
    arrays = {"distance": distance[:count], "flux": direction * flux[:count]}
    return {name: discrete.hardware.distribute(array, axes=(0, -2, -1)) for name, array in arrays.items()}
