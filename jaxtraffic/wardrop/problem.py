"""A city, its trips and its congestion law."""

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
from jaxtraffic.numerics.cost_law import CostFunction
from jaxtraffic.wardrop.build import build_layout
from jaxtraffic.wardrop.layout import Layout
from jaxtraffic.wardrop.memory import estimate_from_sizes
from jaxtraffic.wardrop.places import Ends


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
        entry_cost: The cost of entering each facility of the trips' choices, or None if no trip has an `AnyOf`. The
            choices are in the order of their first trips, and equal ones at the same end of their trips count once.
    """

    # A field is declared here, and the solver reads it in `discretisation.coefficients_of`. `dataclasses.replace` can
    # then set it. To offer it as an argument of `build` as well, pass it on there.
    grid: Grid = pytree_field()
    demand: Array = array_field("trip", NON_NEGATIVE, broadcasts=False)
    cost: CostFunction = function_field("cost", "lambda traffic, parameters: 1 + traffic**2", _cost_arguments)
    parameters: Any = parameters_field()
    entry_cost: Array | None = array_field("facility", NON_NEGATIVE, default=None)
    _layout: Layout = layout_field(static=False)

    @classmethod
    def build(
        cls,
        grid: Grid,
        origins: ArrayLike | Ends,
        destinations: Ends,
        demand: ArrayLike,
        *,
        cost: CostFunction = square_root,
        parameters: Any = None,
        maps_from: str = "either",
        district_points: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """Place trips on a grid, and check that they have an equilibrium.

        Args:
            grid: The city.
            origins: Where each trip starts: a point (x, y), which snaps to the nearest open node; a `District`, over
                whose open nodes its volume is spread evenly; an array [nx, ny], in proportion to which it is spread; a
                shape, which is a facility within which its own trips travel for free; or `AnyOf` several facilities.
            destinations: Where each trip ends, in the same forms. A shape is a district here, and no facility.
            demand: The volume of each trip.
            cost: A JAX function of the intensity [nx, ny] and `parameters`, that acts node by node. It must be 0 or
                more and must not fall as the intensity grows. A pole is a capacity. So is an end past which it is NaN
                or ∞, and at such a capacity queues can form.
            parameters: Any pytree of arrays, for `cost`. Solving again with new values does not recompile.
            maps_from: "either" starts the distance maps at the destinations where that needs fewer of them. With
                "origins", only those of a choice among destinations start there.
            district_points: The number of points that stand for a district or a density in which maps must start. By
                default it grows with the district's width in nodes.
            dtype: By default that of the demand, as far as JAX has it turned on.

        Raises:
            InputError: With the cause and the remedy.
        """
        require_concrete(grid, origins, destinations, demand, parameters)
        require_kind("grid", grid, Grid)
        dtype = requested_dtype(dtype, like=demand)
        volumes = check_demand(demand)
        layout, entry_cost = build_layout(grid, origins, destinations, len(volumes), maps_from, district_points)
        estimate_from_sizes(grid.shape, len(layout.origins), dtype).require_anywhere()
        problem = cls(
            grid=grid,
            demand=jnp.asarray(volumes.astype(dtype)),
            cost=cost,
            parameters=parameters,
            entry_cost=None if entry_cost is None else jnp.asarray(entry_cost.astype(dtype)),
            _layout=layout,
        )
        check_new_problem(problem)
        return problem

    @property
    def origins(self) -> np.ndarray:
        """The indices [i, j] at which each distance map starts, [origins, 2], in the order of their first trips.

        They are the distinct origins, unless some maps are reversed or start in a district. For a facility or a choice
        of them, they are those of its node nearest its middle.
        """
        return self._layout.origins

    @property
    def is_reversed(self) -> np.ndarray:
        """For each row of `origins`, whether that map starts at the destination of its trips."""
        return self._layout.is_reversed

    @property
    def trip_origin(self) -> np.ndarray:
        """For each trip, its row of `origins`, or the first of them if it has several."""
        return self._layout.trip_origin

    def _axis_sizes(self) -> dict[str, int]:
        nx, ny = self._layout.shape
        facilities = 0 if self._layout.facilities is None else len(self._layout.facilities.origin)
        return {"trip": len(self.trip_origin), "facility": facilities, "nx": nx, "ny": ny}

    def _check_together(self) -> Self:
        if self.grid.shape != self._layout.shape:
            raise InputError(
                f"the grid has {self.grid.shape} nodes, but the trips were placed on one of {self._layout.shape}. "
                "Make a new problem with `Problem.build`."
            )
        if (self.entry_cost is None) != (self._layout.facilities is None):
            raise InputError(
                "entry_cost goes with the `AnyOf` that a problem is built with, and cannot be added or taken away. "
                "Make a new problem with `Problem.build`."
            )
        return self
