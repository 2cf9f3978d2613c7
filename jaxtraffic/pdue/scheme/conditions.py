"""The speed and the discomfort that the total density causes, and the velocity that drivers choose in them."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.numerics.pytrees import Tree
from jaxtraffic.pdue.scheme.differences import Gradient
from jaxtraffic.pdue.scheme.directions import Velocity
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field


class Conditions(NamedTuple):
    """The traffic conditions at one time, which are the same for all groups.

    Attributes:
        speed: The isotropic part of the speed, u_f G(ρ).
        exit_speed: The speed at which vehicles enter a centre from the cells beside it.
        discomfort: π(ρ) in steps per cell, or None.
        supply: In the upwind scheme, what a cell can take in as a share of its capacity, and 0 if it is closed.
        viscous_factor: In the upwind scheme, the factor (D / ρ) (D / Q) of the viscosity.
    """

    speed: Float[Array, "1 cell"]
    exit_speed: Float[Array, "1 cell"]
    discomfort: Float[Array, "1 cell"] | None
    supply: Any = None
    viscous_factor: Any = None


def conditions_of(discrete: DiscreteProblem, density: Field, is_upwind: bool = False) -> Conditions:
    """Return the conditions that the density of all groups together gives."""
    law = discrete.law
    level = discrete.level
    total = density if len(density) == 1 else discrete.grid.barrier(reduce(jnp.add, jnp.split(density, len(density))))
    factor = discrete.grid.barrier(law.speed_factor(total))
    discomfort = law.discomfort(total)
    exit_factor = law.exit_factor(total, factor)
    return Conditions(
        speed=discrete.speed * factor,
        exit_speed=discrete.speed * exit_factor,
        discomfort=None if discomfort is None else discomfort * (level.spacing / level.time_step),
        supply=discrete.grid.barrier(jnp.where(discrete.speed > 0, law.supply(total, factor), 0))
        if is_upwind
        else None,
        viscous_factor=exit_factor * law.demand(total, factor) if is_upwind else None,
    )


def exit_rate(discrete: DiscreteProblem, conditions: Conditions) -> Field:
    """Return the share of a cell's vehicles that enter their centre in one step. It is 0 except beside that centre."""
    return discrete.sink * conditions.exit_speed


def optimal_velocity(discrete: DiscreteProblem, gradient: Gradient, conditions: Conditions) -> Velocity:
    """Return h(ξ) (cos ξ, sin ξ) for the optimal direction ξ of (48), which depends on the angle (49) of −∇φ."""
    return discrete.level.directions.velocity(-gradient.x, -gradient.y, conditions.discomfort)


def cost_rate(conditions: Conditions, direction_factor: Array) -> Array | float:
    """Return U c = 1 + U π, the cost to one vehicle of a step's travel with that factor h of its speed."""
    if conditions.discomfort is None:
        return 1.0
    return 1 + conditions.discomfort * conditions.speed * direction_factor


def on_inner_cells(discrete: DiscreteProblem, fields: Tree) -> Tree:
    """Return the inner part of each field of a pytree. A scalar stays as it is."""
    return jax.tree.map(lambda values: discrete.grid.inner(values) if values.ndim else values, fields)
