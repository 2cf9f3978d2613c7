"""A city, its trips and its congestion law."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtraffic.errors import require_kind
from jaxtraffic.grid import Grid
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.numerics.arrays import require_concrete
from jaxtraffic.numerics.laws import CostFunction, require_cost_function
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.precision import requested_dtype
from jaxtraffic.numerics.volumes import checked_demand
from jaxtraffic.wardrop import checks
from jaxtraffic.wardrop.footprint import footprint
from jaxtraffic.wardrop.trips import Trips, place_trips


def square_root(intensity: Array, parameters: Any) -> Array:
    """The papers' cost: g = √i, so that H = ⅔ i^(3/2) and H* = ξ³/3."""
    return jnp.sqrt(intensity)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """The data of an equilibrium. Make one with `Problem.build`, and vary it with `dataclasses.replace`.

    Trips stay on their nodes if the grid is replaced: its mask may change, and its spacing scales the whole city.

    Attributes:
        grid: The city.
        demand: The volume γ of each trip. Its dtype is the one the solver works in.
        cost: The cost per length, g(intensity, parameters).
        parameters: Any pytree of arrays, for `cost`.
    """

    grid: Grid
    demand: Float[Array, " trip"]
    cost: CostFunction = field(metadata=STATIC)
    parameters: Any
    _trips: Trips
    _shape: tuple[int, ...] = field(metadata=STATIC)

    @classmethod
    def build(
        cls,
        grid: Grid,
        origins: ArrayLike,
        destinations: Sequence[ArrayLike | Shape] | np.ndarray,
        demand: ArrayLike,
        *,
        cost: CostFunction = square_root,
        parameters: Any = None,
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """Place trips on a grid, and check that they have an equilibrium.

        Args:
            grid: The city.
            origins: Where each trip starts, (x, y). Points snap to the nearest open node.
            destinations: Where each trip ends: a point; a shape, over whose open nodes its volume is spread evenly;
                or an array [nx, ny], in proportion to which it is spread.
            demand: The volume of each trip.
            cost: A JAX function of the intensity [nx, ny] and `parameters`, that acts node by node. It must be 0 or
                more and must not fall as the intensity grows. A pole, or an end past which it is NaN, is a capacity.
            parameters: Any pytree of arrays, for `cost`. Solving again with new values does not recompile.
            dtype: By default that of the demand, as far as JAX has it turned on.

        Raises:
            InputError: With the cause and the remedy.
        """
        require_concrete(grid, origins, demand, parameters)
        require_kind("grid", grid, Grid)
        require_cost_function(cost)
        dtype = requested_dtype(dtype, like=demand)
        volumes = checked_demand(demand)
        trips = place_trips(grid, origins, destinations, len(volumes))
        footprint(grid.shape, len(trips.origins), dtype).require_anywhere()
        problem = cls(grid, jnp.asarray(volumes.astype(dtype)), cost, parameters, trips, grid.shape)
        growth = checks.validate(problem)
        checks.warn_if_divergent(growth)
        return problem

    @property
    def origins(self) -> np.ndarray:
        """The indices [i, j] of the distinct origins, [origins, 2], in the order of their first trips."""
        return self._trips.origins

    @property
    def trip_origin(self) -> np.ndarray:
        """For each trip, its row of `origins`."""
        return self._trips.trip_origin
