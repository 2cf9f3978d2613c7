"""A city, its trips and its congestion law."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxtraffic.core.arguments import check_demand, check_new_problem, require_concrete
from jaxtraffic.core.fields import (
    NON_NEGATIVE,
    ProblemBase,
    array_field,
    function_field,
    layout_field,
    parameters_field,
    problem_class,
    pytree_field,
)
from jaxtraffic.core.precision import requested_dtype
from jaxtraffic.errors import InputError, require_kind
from jaxtraffic.grid import Grid
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.numerics.cost_law import CostFunction
from jaxtraffic.wardrop.build import build_layout
from jaxtraffic.wardrop.layout import Layout
from jaxtraffic.wardrop.memory import estimate_from_sizes


def square_root(intensity: Array, parameters: Any) -> Array:
    """Return the papers' cost g = √i, for which H = ⅔ i^(3/2) and H* = ξ³/3."""
    return jnp.sqrt(intensity)


def _cost_arguments(problem: "Problem") -> tuple[Any, Any]:
    return jax.ShapeDtypeStruct(problem.grid.shape, problem.demand.dtype), problem.parameters


@problem_class
class Problem(ProblemBase[Layout]):
    """The data of an equilibrium. Make one with `Problem.build`, and vary it with `dataclasses.replace`.

    Trips stay on their nodes if the grid is replaced: its mask may change, and its spacing scales the whole city.

    Attributes:
        grid: The city.
        demand: The volume γ of each trip. Its dtype is the one the solver works in.
        cost: The cost per length, g(intensity, parameters).
        parameters: Any pytree of arrays, which is passed to `cost`.
    """

    # A field is declared here, and the solver reads it in `discretisation.coefficients_of`. `dataclasses.replace` can
    # then set it. To offer it as an argument of `build` as well, pass it on there.
    grid: Grid = pytree_field()
    demand: Array = array_field("trip", NON_NEGATIVE, broadcasts=False)
    cost: CostFunction = function_field("cost", "lambda traffic, parameters: 1 + traffic**2", _cost_arguments)
    parameters: Any = parameters_field()
    _layout: Layout = layout_field(static=False)

    @classmethod
    def build(
        cls,
        grid: Grid,
        origins: ArrayLike | Sequence[ArrayLike | Shape],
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
            origins: Where each trip starts: a point (x, y), which snaps to the nearest open node; or a shape, within
                which travel is free for its own trips.
            destinations: Where each trip ends: a point; a shape, over whose open nodes its volume is spread evenly;
                or an array [nx, ny], in proportion to which it is spread.
            demand: The volume of each trip.
            cost: A JAX function of the intensity [nx, ny] and `parameters`, that acts node by node. It must be 0 or
                more and must not fall as the intensity grows. A pole is a capacity. So is an end past which it is NaN
                or ∞, and at such a capacity queues can form.
            parameters: Any pytree of arrays, for `cost`. Solving again with new values does not recompile.
            dtype: By default that of the demand, as far as JAX has it turned on.

        Raises:
            InputError: With the cause and the remedy.
        """
        require_concrete(grid, origins, destinations, demand, parameters)
        require_kind("grid", grid, Grid)
        dtype = requested_dtype(dtype, like=demand)
        volumes = check_demand(demand)
        layout = build_layout(grid, origins, destinations, len(volumes))
        estimate_from_sizes(grid.shape, len(layout.origins), dtype).require_anywhere()
        problem = cls(
            grid=grid, demand=jnp.asarray(volumes.astype(dtype)), cost=cost, parameters=parameters, _layout=layout
        )
        check_new_problem(problem)
        return problem

    @property
    def origins(self) -> np.ndarray:
        """The indices [i, j] of the distinct origins, [origins, 2], in the order of their first trips.

        For an area, they are those of its node nearest its middle.
        """
        return self._layout.origins

    @property
    def trip_origin(self) -> np.ndarray:
        """For each trip, its row of `origins`."""
        return self._layout.trip_origin

    def _axis_sizes(self) -> dict[str, int]:
        nx, ny = self._layout.shape
        return {"trip": len(self.trip_origin), "nx": nx, "ny": ny}

    def _check_together(self) -> Self:
        if self.grid.shape != self._layout.shape:
            raise InputError(
                f"the grid has {self.grid.shape} nodes, but the trips were placed on one of {self._layout.shape}. "
                "Make a new problem with `Problem.build`."
            )
        return self
