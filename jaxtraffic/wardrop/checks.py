"""Find what would keep a problem from having an equilibrium, before any long work."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import ndimage

from jaxtraffic.errors import InputError, InputWarning
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.numerics.laws import CostLaw
from jaxtraffic.numerics.volumes import checked_demand
from jaxtraffic.wardrop.city import ceiling, cost_law

if TYPE_CHECKING:
    from jaxtraffic.wardrop.problem import Problem

# Powers of the intensity that count as linear growth, and as none.
_LINEAR, _BOUNDED = 0.999, 0.1


def validate(problem: "Problem") -> float:
    """Raise an `InputError` for the first fault of a concrete problem. With none, give the cost's growth α."""
    volumes, trips = checked_demand(problem.demand), problem._trips
    if not np.any((volumes[trips.end_trip] > 0) & np.any(trips.starts() != trips.end_node, axis=1)):
        raise InputError(
            "no trip goes anywhere: each has no volume, or ends on the node where it starts. "
            "Give some demand, or use a smaller spacing."
        )
    require_reachable(problem)
    return _checked_growth(problem)


def require_reachable(problem: "Problem") -> None:
    trips = problem._trips
    starts = trips.starts()
    districts, _ = ndimage.label(np.asarray(problem.grid.mask))
    home, away = districts[tuple(starts.T)], districts[tuple(trips.end_node.T)]
    cut_off = np.flatnonzero((home != away) | (home == 0))
    if cut_off.size:
        end = cut_off[trips.end_trip[cut_off].argmin()]
        origin, destination = map(describe_point, positions(problem.grid, np.array([starts[end], trips.end_node[end]])))
        others = len(np.unique(trips.end_trip[cut_off])) - 1
        raise InputError(
            f"trip {trips.end_trip[end] + 1}: the origin {origin} cannot reach the destination {destination}, as "
            f"obstacles part them{f' (and likewise {others} more)' if others else ''}. "
            "Open a passage at least one node wide (diagonal steps do not count), or remove the trip. "
            "For an area, leave that part out of it, or block it."
        )


class _Survey(NamedTuple):
    free_flow: Float[Array, "nx ny"]
    fails_from: Float[Array, "nx ny"]
    growth: Float[Array, ""]  # α in g ~ i^α as i → ∞, at the points where trips start and end; ∞ for a pole


@jax.jit
def _survey(problem: "Problem", law: CostLaw, falls: Array) -> _Survey:
    far = 1e6 * law.limit
    growth = jnp.log2((law(2 * far) - law.free_flow()) / (law(far) - law.free_flow()))
    growth = jnp.where(
        law.has_risen(2 * far, law(far)) & (law.limit >= ceiling(problem)), jnp.nan_to_num(growth), jnp.inf
    )
    trips = problem._trips
    at_points = jnp.where(trips.end_share == 1, growth[tuple(trips.end_node.T)], 0)
    growth = jnp.maximum(growth[tuple(trips.origins.T)].max(), at_points.max())
    return _Survey(law.free_flow(), jnp.where(falls, law.limit, jnp.inf), growth)


def _checked_growth(problem: "Problem") -> float:
    free_flow, fails_from, growth = jax.device_get(_survey(problem, *cost_law(problem)))
    wrong = np.argwhere(~(np.isfinite(free_flow) & (free_flow >= 0)))
    if len(wrong):
        raise InputError(
            f"the cost is {free_flow[tuple(wrong[0])]} at {describe_point(positions(problem.grid, wrong[0]))} with no "
            "traffic. Make it finite and not negative there, or block the place with an obstacle."
        )
    node = np.unravel_index(fails_from.argmin(), fails_from.shape)
    if fails_from[node] < np.inf:
        raise InputError(
            f"the cost falls as the intensity grows past {fails_from[node]:.3g} at "
            f"{describe_point(positions(problem.grid, np.array(node)))}. "
            "An equilibrium needs an increasing cost: check its signs and parameters."
        )
    return float(growth)


def error_orders(problem: "Problem") -> tuple[float, float] | None:
    """The powers of h that lead the objective's error, or None if it diverges as h → 0.

    Near an origin or a point destination i ~ 1/r. If g grows as i^α, the part of ∫ H within h of it is of
    order h^(1−α). Next comes the scheme's own first order.
    """
    growth = float(_survey(problem, *cost_law(problem)).growth)
    if growth >= _LINEAR:
        return None
    return (round(1 - growth, 3), 1.0) if growth > _BOUNDED else (1.0, 2.0)


def warn_if_divergent(growth: float) -> None:
    if growth >= _LINEAR:
        warnings.warn(
            "the cost grows at least linearly with the intensity at a point where trips start or end, so the "
            "objective diverges as the grid is refined. Results hold for this spacing, which acts as a point's size.",
            InputWarning,
            stacklevel=3,
        )
