"""The point queues in which demand waits at its origin while there is no room on the road.

Vehicles that wait take no room and make no choice, so the Hamilton–Jacobi equation does not see them.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field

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


def admit(discrete: DiscreteProblem, traffic: Traffic) -> Traffic:
    """Return the traffic after waiting vehicles have set out, until each cell's total density is at the `entry_limit`.

    If not all of a cell's vehicles fit, every group sends the same share of its queue.
    """
    total, queue = (reduce(jnp.add, jnp.split(field, len(field))) for field in traffic)
    room = discrete.law.entry_limit - total
    fits = queue < room
    share = jnp.where(fits, 1, jnp.where(room > 0, room, 0) / jnp.where(queue > _FEWEST, queue, _FEWEST))
    admitted = share * traffic.waiting
    return Traffic(traffic.density + admitted, traffic.waiting - admitted)
