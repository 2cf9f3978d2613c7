"""Refuse demand that a saturating cost cannot carry into or out of a point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.errors import InputError
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.grid.neighbours import neighbours
from jaxtraffic.wardrop.city import City
from jaxtraffic.wardrop.problem import Problem

REMEDY = "Lower the demand, raise the capacity, spread trips over more points or an area, or use a larger spacing."


def require_capacity(problem: Problem, city: City) -> None:
    """A necessary condition only. A bottleneck elsewhere shows in the certificate, once the solver has started."""
    grid = problem.grid
    if grid.spacing * np.asarray(city.cost.limit)[np.asarray(grid.mask)].min() > np.sum(np.asarray(problem.demand)):
        return  # any node can pass all trips
    for verb, (volume, most) in jax.device_get(_point_loads(city)).items():
        over = np.argwhere((volume > 0) & (volume >= most))
        if len(over):
            node = tuple(over[0])
            raise InputError(
                f"a volume of {volume[node]:.6g} {verb} at {describe_point(positions(grid, over[0]))}, but the cost "
                f"saturates, and the capacity there admits less than {most[node]:.6g}. {REMEDY}"
            )


@jax.jit
def _point_loads(city: City) -> dict[str, tuple[Array, Array]]:
    """The volume that ends and that starts at each node, each beside the most that could."""
    doors = neighbours(city.mask.astype(city.spacing.dtype), 0)
    if city.stencil == OSHER_SETHIAN:
        ways_in = doors.total()
    else:
        ways_in = jnp.maximum(doors.west, doors.east) + jnp.maximum(doors.south, doors.north)
    capacity = city.spacing * jnp.where(city.mask, city.cost.limit, 0)
    loads = {
        # Arrivals count at the node, and least when they come evenly by all ways. Departures count at its neighbours.
        "ends": (jnp.maximum(city.balance, 0).sum(axis=0), jnp.sqrt(ways_in) * capacity),
        "starts": (jnp.maximum(-city.balance, 0).sum(axis=0), neighbours(capacity, 0).total()),
    }
    return city.hardware.whole(loads)
