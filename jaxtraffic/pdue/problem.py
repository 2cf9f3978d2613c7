"""A city, its centres, and a morning's demand."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.core.arguments import check_new_problem, require_concrete
from jaxtraffic.core.fields import (
    NON_NEGATIVE,
    POSITIVE,
    ProblemBase,
    array_field,
    function_field,
    layout_field,
    parameters_field,
    problem_class,
)
from jaxtraffic.core.precision import requested_dtype, to_device
from jaxtraffic.errors import InputError, require_choice
from jaxtraffic.grid import Grid
from jaxtraffic.numerics.cost_law import CostFunction
from jaxtraffic.pdue import build
from jaxtraffic.pdue.congestion import in_one_cell, law_properties
from jaxtraffic.pdue.direction_profile import DirectionProfile, fit_profile
from jaxtraffic.pdue.groups import Charge, Group
from jaxtraffic.pdue.layout import Layout
from jaxtraffic.pdue.memory import estimate_from_sizes
from jaxtraffic.pdue.scheme.interface import GridScheme
from jaxtraffic.pdue.scheme.plain import Scheme

_SPEEDS = POSITIVE._replace(remedy="It must be positive on every open cell; block any that has none.")
_EXAMPLE = "lambda density, parameters: 1 - density / 1e4"


def _law_arguments(problem: "Problem") -> tuple[Any, Any]:
    """The functions are traced for a single cell."""
    return jax.ShapeDtypeStruct((), problem.demand.dtype), in_one_cell(problem.parameters, problem.speed.shape)


@problem_class
class Problem(ProblemBase[Layout]):
    """The data of an equilibrium. Make one with `Problem.build`, and vary it with `dataclasses.replace`.

    The time step stays as it was built, so speeds may be lowered, but raised only as far as `top_speed` allowed.
    What a field holds on blocked cells and in centres is not used.

    The axes of `demand`, `entry_cost` and `initial_density` are [group, nx, ny]. Those of `profile` are [group, point],
    and those of `speed` and `toll` are [nx, ny]. If `entry_cost` or `toll` varies in time, it has a further first axis
    for `times`, between which it is interpolated linearly.

    Attributes:
        demand: Each group's demand q per area and time, when its profile is 1. The solver works in its dtype.
        profile: The values of each group's profile s(t) at its points, whose times stay as they were built. A group
            that has fewer points than another ends with entries that are not used.
        speed: The free-flow speed u_f.
        entry_cost: Each group's cost φ_CBD of taking an exit, which is read in the cells beside that.
        initial_density: Each group's density ρ₀ at time 0.
        jam_density: The total density at which traffic stands still: one number, or an array [nx, ny].
        value_of_time: κ, the cost of a unit of time.
        congestion: G(density, parameters), or None for Greenshields' law.
        discomfort: π(density, parameters), or None.
        parameters: Any pytree of arrays, for those two. Of an array [nx, ny] they are given the cell's own value.
        toll: The cost per length of travel, or None.
        entrance_flow: The flows [entrance, point] of all groups' entrances, in the form of `profile`, or None.
    """

    # A field is declared here, and the solver reads it in `discretisation.discretise`. `dataclasses.replace` can
    # then set it. To offer it as an argument of `build` as well, pass it on there.
    demand: Array = array_field("group nx ny", NON_NEGATIVE)
    profile: Array = array_field("group point", NON_NEGATIVE)
    speed: Array = array_field("nx ny", _SPEEDS)
    entry_cost: Array = array_field("time group nx ny", NON_NEGATIVE, optional_axes=1)
    initial_density: Array = array_field("group nx ny", NON_NEGATIVE)
    jam_density: Array = array_field("nx ny", POSITIVE, optional_axes=2)
    value_of_time: Array = array_field("", POSITIVE)
    congestion: CostFunction | None = function_field("congestion law", _EXAMPLE, _law_arguments, optional=True)
    discomfort: CostFunction | None = function_field("discomfort", _EXAMPLE, _law_arguments, optional=True)
    parameters: Any = parameters_field()
    toll: Array | None = array_field("time nx ny", NON_NEGATIVE, optional_axes=1, default=None)
    entrance_flow: Array | None = array_field("entrance flow_point", NON_NEGATIVE, default=None)
    _layout: Layout = layout_field()

    @classmethod
    def build(
        cls,
        grid: Grid,
        groups: Sequence[Group],
        *,
        horizon: float,
        speed: ArrayLike,
        jam_density: ArrayLike,
        direction: DirectionProfile | None = None,
        congestion: CostFunction | None = None,
        discomfort: CostFunction | None = None,
        parameters: Any = None,
        toll: Charge | None = None,
        value_of_time: float = 1.0,
        snapshots: int | None = None,
        top_speed: float | None = None,
        angle_table: bool = False,
        scheme: str | Scheme | GridScheme = "upwind",
        information: str = "predictive",
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """Place the groups in a city, choose the time step by the CFL condition, and check the result.

        Args:
            grid: The city, from `Grid.of_cells`.
            groups: One for each centre.
            horizon: The time to simulate, by which the city should be empty.
            speed: The free-flow speed u_f: a number, or an array [nx, ny].
            jam_density: The total density at which traffic stands still, likewise.
            direction: The factor h of the speed, as a function of an array of angles from the x axis, −π to π. It is
                read only here, so it has no derivative and a later change of it has no effect.
            congestion: The factor G of the speed: a JAX function of the total density and `parameters` that does not
                rise. It is cut off at 0, and is 0 from the jam density on. By default 1 − density / jam_density.
            discomfort: A further time per length, π: a JAX function of the same arguments that is not negative.
            parameters: Any pytree of arrays, for those two. Of an array [nx, ny] they are given the cell's own value.
            toll: The cost per length of travel: a number, an array [nx, ny], or a function of time that returns one.
            value_of_time: κ, the cost of a unit of time.
            snapshots: The number of intervals between the stored times. By default 84, or a multiple if the horizon is
                long enough to cross the city more than 12 times.
            top_speed: The highest u_f that `dataclasses.replace` may set; by default the present one. The number of
                time steps grows with it, and so does the numerical dissipation of Lax–Friedrichs.
            angle_table: Always look directions up in the paper's table. It is slower than the sum of ellipses that is
                otherwise used where it fits.
            scheme: "upwind"; or "lax-friedrichs", the paper's, which takes fewer iterations but is far less accurate
                in a city with a bottleneck or a fast road; or a `Scheme` of your own, which like `direction` is read
                only here.
            information: "predictive" if drivers foresee the traffic; or "reactive" if they choose as though the present
                traffic would last, as in §5.5 of the paper.
            dtype: By default float64 if JAX has it turned on. float32 is enough, and twice as fast.

        Raises:
            InputError: With the cause and the remedy.
        """
        require_concrete(grid, groups, horizon, speed, jam_density, parameters, toll, value_of_time, top_speed)
        precision = requested_dtype(dtype)
        scheme = build.grid_scheme(scheme, precision)
        require_choice("information", information, build.INFORMATION)
        build.check_arguments(grid, groups, horizon, snapshots, top_speed)
        estimate_from_sizes(grid.shape, len(groups), snapshots or 1, precision).require_anywhere()
        has_length_cost = discomfort is not None or toll is not None
        direction_profile = fit_profile(direction, has_length_cost, angle_table, scheme.rounds_profile)
        layout, arrays = build.place_groups(grid, groups, direction_profile, horizon, scheme, information)
        arrays["speed"] = build.on_open_cells(speed, "speed", layout.domain)
        jam_field = build.on_open_cells(jam_density, "jam_density", layout.domain)
        arrays["jam_density"] = jam_field if np.ndim(jam_density) else np.array(jam_density, float)
        arrays["entry_cost"] = np.zeros(())  # The charges need the snapshots, which follow from the law.
        arrays["value_of_time"] = np.array(value_of_time, float)
        problem = cls(
            **{name: to_device(values, precision, name) for name, values in arrays.items()},
            congestion=congestion,
            discomfort=discomfort,
            parameters=parameters,
            _layout=layout,
        )
        checked = check_new_problem(problem)

        law = law_properties(
            checked.congestion, checked.discomfort, checked.parameters, problem.jam_density, problem.is_open
        )
        top_speed = max(top_speed or 0, arrays["speed"].max())
        if scheme.has_global_viscosity:
            build.warn_of_dissipation(layout.domain, arrays["speed"], top_speed, law)
        layout = build.with_time_scales(layout, law, top_speed, snapshots)
        estimate_from_sizes(grid.shape, len(groups), layout.setup.snapshots, precision).require_anywhere()
        layout = build.with_grid_levels(layout)
        build.require_traffic(layout, arrays["demand"], arrays["initial_density"])
        charges: dict[str, Any] = {
            name: to_device(own, precision, name) for name, own in build.charges(layout, groups, toll).items()
        }
        problem = replace(problem, **charges, _layout=layout)
        check_new_problem(problem)
        return problem

    @property
    def grid(self) -> Grid:
        """The city's cells."""
        return self._layout.domain.grid

    @property
    def is_open(self) -> NDArray:
        """The mask [nx, ny] of the cells that traffic uses, which are on the grid's mask and in no centre."""
        return self._layout.domain.is_open

    @property
    def exit_groups(self) -> NDArray:
        """The index of the group of each exit. The exits are in the order of the groups, and of their `AnyOf`."""
        return np.array(self._layout.setup.doors.exit_groups)

    @property
    def times(self) -> NDArray:
        """The times at which a solution's fields are stored, from 0 to the horizon."""
        return np.linspace(0, self._layout.setup.horizon, self._layout.setup.snapshots + 1)

    @property
    def time_step(self) -> float:
        """The scheme's Δt on the problem's own grid."""
        return self._layout.setup.horizon / math.prod(self._layout.finest.profile.shape[:2])

    def _axis_sizes(self) -> dict[str, int]:
        groups, nx, ny = self._layout.domain.centres.shape
        points = [len(own) for own in self._layout.setup.demand_profiles]
        sizes = {"time": len(self.times), "group": groups, "nx": nx, "ny": ny, "point": max(points[:groups])}
        return sizes | {"entrance": len(points) - groups, "flow_point": max(points[groups:], default=0)}

    def _check_together(self) -> Self:
        for name in "discomfort", "toll":
            if getattr(self, name) is not None and not self._layout.setup.direction_profile.takes_discomfort:
                raise InputError(
                    f"the problem was built with no {name}, which needs its own table. Use `Problem.build`."
                )
        if (self.entrance_flow is None) == bool(self._layout.setup.doors.entrances):
            raise InputError("entrance_flow goes with the entrances that a problem is built with. Use `Problem.build`.")
        functions = self._layout.setup.scheme.functions
        if functions is not None and functions.dtype != self.demand.dtype:
            raise InputError(
                f"the demand is in {self.demand.dtype}, and your scheme was read for {functions.dtype}. Convert the "
                "demand, or give `Problem.build` that dtype."
            )
        return self
