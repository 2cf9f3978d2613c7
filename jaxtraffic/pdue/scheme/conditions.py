"""The speed and the discomfort that the total density causes, and the velocity that drivers choose in them."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.pdue.discretisation import DiscreteProblem
from jaxtraffic.pdue.scheme.differences import Gradient
from jaxtraffic.pdue.scheme.directions import Velocity
from jaxtraffic.pdue.scheme.halos import Field


class Conditions(NamedTuple):
    """The traffic conditions at one time, which are the same for all groups.

    Attributes:
        speed: The isotropic part of the speed, u_f G(ρ).
        exit_speed: The speed at which vehicles enter a centre from the cells beside it.
        discomfort: π(ρ) in steps per cell, or None.
    """

    speed: Float[Array, "1 cell"]
    exit_speed: Float[Array, "1 cell"]
    discomfort: Float[Array, "1 cell"] | None


def conditions_of(discrete: DiscreteProblem, density: Field) -> Conditions:
    """Return the conditions that the density of all groups together gives."""
    law = discrete.law
    level = discrete.level
    total = density if len(density) == 1 else discrete.grid.barrier(reduce(jnp.add, jnp.split(density, len(density))))
    factor = discrete.grid.barrier(law.speed_factor(total))
    discomfort = law.discomfort(total)
    return Conditions(
        speed=discrete.speed * factor,
        exit_speed=discrete.speed * law.exit_factor(total, factor),
        discomfort=None if discomfort is None else discomfort * (level.spacing / level.time_step),
    )


def exit_rate(discrete: DiscreteProblem, conditions: Conditions) -> Field:
    """Return the share of a cell's vehicles that enter their centre in one step. It is 0 except beside that centre."""
    return discrete.sink * conditions.exit_speed


def optimal_velocity(discrete: DiscreteProblem, gradient: Gradient, conditions: Conditions) -> Velocity:
    """Return h(ξ) (cos ξ, sin ξ) for the optimal direction ξ of (48), which depends on the angle (49) of −∇φ."""
    return discrete.level.directions.velocity(-gradient.x, -gradient.y, conditions.discomfort)


def cost_rate(conditions: Conditions, velocity: Velocity) -> Array | float:
    """Return U c = 1 + U π, the cost to one vehicle of a step's travel."""
    if conditions.discomfort is None:
        return 1.0
    return 1 + conditions.discomfort * conditions.speed * velocity.speed
