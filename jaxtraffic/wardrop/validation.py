"""Find what would keep a problem from having an equilibrium, before any long work."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxtraffic.core.arguments import check_demand
from jaxtraffic.core.fields import layout_of, out_of_range, require_in_range, validate
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.errors import InputError, InputWarning, warn
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.grid.neighbours import neighbours
from jaxtraffic.numerics.cost_law import CostLaw
from jaxtraffic.wardrop.build import cut_off_trips, parted_nodes
from jaxtraffic.wardrop.discretisation import DiscreteProblem, coefficients_of, cost_law
from jaxtraffic.wardrop.layout import Layout
from jaxtraffic.wardrop.problem import Problem

CAPACITY_REMEDY = (
    "Lower the demand, raise the capacity, spread trips over more points or over areas, give districts more "
    "district_points, or use a larger spacing."
)
# A cost that grows as at least this power of the intensity counts as linear.
_LINEAR_GROWTH = 0.999
# One that grows as at most this power counts as bounded.
_BOUNDED_GROWTH = 0.1


class PointWarning(InputWarning):
    """The objective has no limit on a fine grid, because trips start or end at points."""


def ignoring_points(is_wanted: bool = True) -> AbstractContextManager[Any]:
    """Return a context with no `PointWarning`, for a city whose capacity at its zones is made to suit the grid."""
    return warnings.catch_warnings(action="ignore", category=PointWarning) if is_wanted else nullcontext()


class _Findings(NamedTuple):
    """What the checks need to know of a problem's numbers.

    Attributes:
        violations: Where each array field is out of its range.
        free_flow: The cost with no traffic.
        falls_from: The intensity past which the cost falls, or ∞.
        growth: The largest α in g ~ i^α as i → ∞, at the points where trips start and end. It is ∞ for a pole.
    """

    violations: dict[str, Bool[Array, "..."]]
    free_flow: Float[Array, "nx ny"]
    falls_from: Float[Array, "nx ny"]
    growth: Float[Array, ""]


@validate.register
def _validate(problem: Problem) -> None:
    require_valid(problem)
    if error_orders(problem) is None:
        warn(
            "the cost grows at least linearly with the intensity at a point where trips start or end, so the "
            "objective diverges as the grid is refined. Results hold for this spacing, which acts as a point's size. "
            "For a limit, give each point an area. Spread homes or jobs over a district or a density, as in "
            "{ density = { disc = [x, y, radius] } }. Give an origin as a bare shape only if it is one facility, such "
            "as a station, within which travel is free.",
            PointWarning,
        )


def require_valid(problem: Problem) -> None:
    """Raise an `InputError` for the first thing that is wrong with a concrete problem's demand or cost."""
    volumes = check_demand(problem.demand)
    if not 0 < (spacing := float(problem.grid.spacing)) < np.inf:
        raise InputError(f"the grid's spacing is {spacing:g}. Give a positive number.")
    layout = layout_of(problem)
    if not any(_goes_anywhere(layout, *pair) for pair in layout.near_and_far()[volumes > 0]):
        raise InputError(
            "no trip goes anywhere: each has no volume, or ends on the node or in the area where it starts. "
            "Give some demand, or use a smaller spacing."
        )
    require_reachable(problem)

    violations, free_flow, falls_from, _ = jax.device_get(_examine(problem, *cost_law(problem)))
    require_in_range(problem, violations)
    wrong = np.argwhere(~(np.isfinite(free_flow) & (free_flow >= 0)))
    if len(wrong):
        raise InputError(
            f"the cost is {free_flow[tuple(wrong[0])]} at {describe_point(positions(problem.grid, wrong[0]))} with no "
            "traffic. Make it finite and not negative there, or block the place with an obstacle."
        )
    node = np.unravel_index(falls_from.argmin(), falls_from.shape)
    if falls_from[node] < np.inf:
        raise InputError(
            f"the cost falls as the intensity grows past {falls_from[node]:.3g} at "
            f"{describe_point(positions(problem.grid, np.array(node)))}. "
            "An equilibrium needs an increasing cost: check its signs and parameters."
        )


def _goes_anywhere(layout: Layout, near: int, far: int) -> bool:
    starts, ends = layout.nodes_of(near), layout.nodes_of(far)
    if len(starts) > 1 and not layout.is_chosen[near]:
        return True
    return len(np.unique(np.concatenate([starts, ends]), axis=0)) > len(starts)


def require_reachable(problem: Problem) -> None:
    """Raise an `InputError` if obstacles part any trip's origin from its destination."""
    layout = layout_of(problem)
    mask = np.asarray(problem.grid.mask)
    cut_off = cut_off_trips(layout, mask)
    if cut_off.size:
        trip, others = cut_off[0], len(cut_off) - 1
        nodes: Any = parted_nodes(layout, ndimage.label(mask)[0], *layout.near_and_far()[trip])
        nodes = nodes[::-1] if layout.is_reversed[layout.trip_origin[trip]] else nodes
        origin, destination = map(describe_point, positions(problem.grid, nodes))
        raise InputError(
            f"trip {trip + 1}: the origin {origin} cannot reach the destination {destination}, as "
            f"obstacles part them{f' (and likewise {others} more)' if others else ''}. "
            "Open a passage at least one node wide (diagonal steps do not count), or remove the trip. "
            "For an area, leave that part out of it, or block it. If there is a passage, use a smaller spacing."
        )


def error_orders(problem: Problem) -> tuple[float, float] | None:
    """Return the powers of h that lead the objective's error, or None if the objective diverges as h → 0.

    Near an origin or a destination that is a point, i ~ 1/r. If g grows as i^α, the part of ∫ H within h of it is of
    order h^(1−α). Next comes the scheme's own first order.
    """
    growth = float(_examine(problem, *cost_law(problem)).growth)
    if growth >= _LINEAR_GROWTH:
        return None
    return (round(1 - growth, 3), 1.0) if growth > _BOUNDED_GROWTH else (1.0, 2.0)


@jax.jit
def _examine(problem: Problem, law: CostLaw, falls: Array) -> _Findings:
    far = 1e6 * law.limit
    growth = jnp.log2((law(2 * far) - law.free_flow()) / (law(far) - law.free_flow()))
    has_no_capacity = law.has_risen(2 * far, law(far)) & (law.limit >= coefficients_of(problem).cost.limit)
    growth = jnp.where(has_no_capacity, jnp.nan_to_num(growth), jnp.inf)
    layout = layout_of(problem)
    is_point = layout.end_share == 1
    at_points = jnp.where(is_point, growth[tuple(layout.end_node.T)], 0).max()
    if (facilities := layout.facilities) is not None:
        is_point = jnp.bincount(facilities.node_facility, length=len(facilities.origin))[facilities.node_facility] == 1
        at_points = jnp.maximum(at_points, jnp.where(is_point, growth[tuple(facilities.node.T)], 0).max())
    violations = out_of_range(problem, {"nx ny": law.mask})
    return _Findings(violations, law.free_flow(), jnp.where(falls, law.limit, jnp.inf), at_points)


def require_capacity(problem: Problem, discrete: DiscreteProblem) -> None:
    """Refuse a demand that a saturating cost cannot carry into or out of a point.

    This condition is only necessary. A bottleneck elsewhere shows in the certificate, once the solver has started.
    """
    grid = problem.grid
    least_capacity = grid.spacing * np.asarray(discrete.cost.limit)[np.asarray(grid.mask)].min()
    if least_capacity > np.sum(np.asarray(problem.demand)):  # Any node can then pass all trips.
        return
    has_reversed_maps = problem.is_reversed.any()
    for verb, (volume, most) in jax.device_get(_point_loads(discrete)).items():
        over = np.argwhere((volume > 0) & (volume >= most))
        if len(over):
            node = tuple(over[0])
            raise InputError(
                f"a volume of {volume[node]:.6g} {'starts or ends' if has_reversed_maps else verb} at "
                f"{describe_point(positions(grid, over[0]))}, but the cost saturates, "
                f"and the capacity there admits less than {most[node]:.6g}. {CAPACITY_REMEDY}"
            )


@jax.jit
def _point_loads(discrete: DiscreteProblem) -> dict[str, tuple[Array, Array]]:
    """Return the volume that ends and the volume that starts at each node, each beside the most that could."""
    is_open = neighbours(discrete.mask.astype(discrete.spacing.dtype), 0)
    if discrete.stencil == OSHER_SETHIAN:
        ways_in = is_open.total()
    else:
        ways_in = jnp.maximum(is_open.west, is_open.east) + jnp.maximum(is_open.south, is_open.north)
    capacity = discrete.spacing * jnp.where(discrete.mask, discrete.cost.limit, 0)
    from_points = discrete.net_demand if discrete.areas is None else jnp.where(discrete.areas, 0, discrete.net_demand)
    arrivals = discrete.net_demand
    if discrete.surcharge is not None:
        arrivals = jnp.where(discrete.surcharge < jnp.inf, 0, arrivals)
    loads = {
        # Arrivals count at the node, and least when they come evenly by all ways. Departures count at its neighbours.
        "ends": (jnp.maximum(arrivals, 0).sum(axis=0), jnp.sqrt(ways_in) * capacity),
        "starts": (jnp.maximum(-from_points, 0).sum(axis=0), neighbours(capacity, 0).total()),
    }
    return discrete.hardware.replicate(loads)
