"""A city, its centres, and a morning's demand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.errors import InputError, located
from jaxtraffic.grid import Grid
from jaxtraffic.numerics.arrays import require_concrete
from jaxtraffic.numerics.laws import CostFunction
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.precision import in_dtype, requested_dtype
from jaxtraffic.pdue import checks
from jaxtraffic.pdue.districts import districts_of
from jaxtraffic.pdue.fitting import Profile, directions_of
from jaxtraffic.pdue.footprint import footprint
from jaxtraffic.pdue.groups import Group, checked_profile
from jaxtraffic.pdue.layout import HEADROOM, Layout, Plan, default_snapshots, lay_out, steps_needed
from jaxtraffic.pdue.numbers import Numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem(Numbers):
    """The data of an equilibrium. Make one with `Problem.build`, and vary it with `dataclasses.replace`.

    The time step stays as it was built, so speeds may be lowered, but raised only as far as `top_speed` allowed.
    What a field holds on blocked cells and in centres is not used.

    Attributes:
        demand: Each group's, per area and time, when its profile is 1. Its dtype is the one the solver works in.
        speed: The free-flow speed u_f.
        entry_cost: Each group's.
        initial_density: Each group's.
        jam_density: The total density at which traffic stands still.
        value_of_time: κ.
        congestion: G(density, parameters), or None for Greenshields' law.
        discomfort: π(density, parameters), or None.
        parameters: Any pytree of arrays, for those two.
    """

    _layout: Layout = field(metadata=STATIC, repr=False)

    @classmethod
    def build(
        cls,
        grid: Grid,
        groups: Sequence[Group],
        *,
        horizon: float,
        speed: ArrayLike,
        jam_density: float,
        direction: Profile | None = None,
        congestion: CostFunction | None = None,
        discomfort: CostFunction | None = None,
        parameters: Any = None,
        value_of_time: float = 1.0,
        snapshots: int | None = None,
        top_speed: float | None = None,
        angle_table: bool = False,
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """Place the groups in a city, choose the time step by the CFL condition, and check the result.

        Args:
            grid: The city, from `Grid.of_cells`.
            groups: One for each centre.
            horizon: The time to simulate, by which the city should be empty.
            speed: The free-flow speed u_f: a number, or an array [nx, ny].
            jam_density: The total density at which traffic stands still.
            direction: The factor h of the speed, as a function of an array of angles from the x axis, −π to π.
            congestion: The factor G of the speed: a JAX function of the total density and `parameters` that does not
                rise. It is cut off at 0, and is 0 from the jam density on. By default 1 − density / jam_density.
            discomfort: Likewise π, a further time per length. It is not negative.
            parameters: Any pytree of arrays, for those two.
            value_of_time: κ, the cost of a unit of time.
            snapshots: The number of intervals between the stored times. By default 84, or a multiple if the horizon is
                long enough to cross the city more than 12 times.
            top_speed: The highest u_f that `dataclasses.replace` may set; by default the present one. The scheme's
                viscosity grows with it.
            angle_table: Always look directions up in the paper's table. It is slower than the sum of ellipses that is
                otherwise used where it fits.
            dtype: By default float64 if JAX has it turned on. float32 is enough, and twice as fast.

        Raises:
            InputError: With the cause and the remedy.
        """
        require_concrete(groups, speed, jam_density, parameters, value_of_time)
        precision = requested_dtype(dtype)
        checks.require_buildable(grid, groups, horizon, snapshots, top_speed)
        footprint(grid.shape, len(groups), snapshots or 1, precision).require_anywhere()
        directions = directions_of(direction, discomfort is not None, angle_table)
        districts = districts_of(grid, [group.destination for group in groups], directions)
        fields: dict[str, list[NDArray]] = {name: [] for name in ("demand", "entry_cost", "initial_density")}
        profiles = []
        for number, group in enumerate(groups, start=1):
            with located(f"group {number}"):
                profiles.append(checked_profile(group.profile, horizon))
                for name, own in fields.items():
                    own.append(_field(getattr(group, name), name, districts.is_open))
        arrays = {name: np.stack(own) for name, own in fields.items()} | {
            "speed": _field(speed, "speed", districts.is_open),
            "jam_density": np.array(jam_density, float),
            "value_of_time": np.array(value_of_time, float),
        }
        numbers = Numbers(
            **{name: in_dtype(values, precision, name) for name, values in arrays.items()},
            congestion=congestion,
            discomfort=discomfort,
            parameters=parameters,
        )
        waves, top_speed = checks.validate(numbers, districts, math.inf), max(top_speed or 0, arrays["speed"].max())
        checks.warn_of_distortions(numbers, districts, groups, waves, top_speed)
        fastest = HEADROOM * waves * top_speed
        plan = Plan([group.destination for group in groups], profiles, directions, float(horizon), 1, fastest)
        usual = min(default_snapshots(districts, horizon, fastest), math.ceil(steps_needed(districts, plan)))
        plan = plan._replace(snapshots=snapshots or usual)
        footprint(grid.shape, len(groups), plan.snapshots, precision).require_anywhere()
        problem = cls(**vars(numbers), _layout=lay_out(districts, plan))
        checks.require_traffic(problem)
        return problem

    @property
    def grid(self) -> Grid:
        return self._layout.districts.grid

    @property
    def is_open(self) -> NDArray:
        """[nx, ny]: the cells that traffic uses, which are on the grid's mask and in no centre."""
        return self._layout.districts.is_open

    @property
    def times(self) -> NDArray:
        """Those at which a solution's fields are stored, from 0 to the horizon."""
        return np.linspace(0, self._layout.plan.horizon, self._layout.plan.snapshots + 1)

    @property
    def time_step(self) -> float:
        return self._layout.plan.horizon / math.prod(self._layout.meshes[-1].profile.shape[:2])


def _field(values: ArrayLike, name: str, is_open: NDArray) -> NDArray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a number or an array of them. Give one, or a value for each cell.") from None
    if array.shape not in ((), is_open.shape):
        raise InputError(f"{name} has the shape {array.shape}. Give one number, or one for each cell: {is_open.shape}.")
    return np.where(is_open, array, 0)
