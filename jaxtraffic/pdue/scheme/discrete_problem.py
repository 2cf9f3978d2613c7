"""A problem on one of its grids, in the kernels' units: cells, steps, and shares of the highest jam density."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.pytrees import STATIC, interpolate
from jaxtraffic.pdue.congestion import CongestionLaw
from jaxtraffic.pdue.layout import GridLevel
from jaxtraffic.pdue.scheme.halos import Field, FlatGrid, Snapshots, flat_grid

_THREADED_CELLS = 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DiscreteProblem:
    """All that the scheme reads on one grid. A potential is a number of steps here.

    Attributes:
        level: The grid and its time steps.
        law: G and π.
        hardware: The devices, and the variant of the kernels.
        packed_faces: What `open_faces` is made from.
        reachable: 1 on the cells from which the group's centre can be reached, and 0 on the others.
        sink: The width in cells over which the group's centre takes a cell's flow.
        speed: The free-flow speed u_f.
        packed_coefficients: What `face_coefficients` is made from.
        source: The vehicles that each source brings in a step, when its profile is 1.
        exit_shares: As in the level.
        entry_cost: The cost φ_CBD of taking an exit.
        toll: The cost of crossing a cell, or None.
        schedule: Those of the last two that vary in time, at all snapshots and by name. The two attributes are then
            for the horizon, and `during` and `at` give the problem at another time.
        density_unit: The density in the user's units that is 1 here.
        inverse_jam: That over each cell's jam density, or None if it is 1 everywhere.
        face_limits: The share of a neighbour's supply that a cell may use, from `GridScheme.face_limits`, or None.
        initial_density: ρ₀.
        cost_unit: The cost of a step, κ Δt.
        terminal_potential: φ₀, the potential of the empty city. It is 0 until `with_terminal_potential` has found it.
        unroll: The number of time steps in each pass through a loop.
    """

    level: GridLevel
    law: CongestionLaw
    hardware: Hardware
    packed_faces: Any
    reachable: Field
    sink: Field
    speed: Float[Array, "1 cell"]
    packed_coefficients: Any
    source: Float[Array, "source cell"]
    exit_shares: Float[Array, "exit cell"] | None
    entry_cost: Field
    toll: Float[Array, "1 cell"] | None
    schedule: dict[str, Snapshots]
    density_unit: Float[Array, ""]
    inverse_jam: Float[Array, "1 cell"] | None
    face_limits: Neighbours | None
    initial_density: Field
    cost_unit: Float[Array, ""]
    terminal_potential: Field
    unroll: int = field(metadata=STATIC)

    @property
    def grid(self) -> FlatGrid:
        """How the fields are stored."""
        return flat_grid(self.level.is_open.shape, self.hardware)

    @property
    def dtype(self) -> Any:
        """The dtype of all floats."""
        return self.speed.dtype

    @property
    def is_serial(self) -> bool:
        """Whether the fields are too small for a CPU's threads to share an operation on them."""
        return self.reachable.size < _THREADED_CELLS

    @property
    def vehicle_unit(self) -> Float[Array, ""]:
        """The number of vehicles in a cell whose density is 1."""
        return self.density_unit * self.level.spacing**2

    @property
    def open_faces(self) -> Neighbours:
        """For each face of an inner cell, 1 if it is open and 0 if it is on a wall or a centre."""
        return self.grid.unpack_faces(self.packed_faces)

    @property
    def face_coefficients(self) -> Neighbours:
        """For each face of an inner cell, a number that the scheme makes of the free-flow speeds on its two sides."""
        return self.grid.unpack_faces(self.packed_coefficients)

    @property
    def capacity(self) -> Array:
        """The highest flow per width over the free-flow speed, as one number or as a field."""
        return self.of_occupancy(self.law.capacity)

    def occupancy(self, density: Field) -> Field:
        """Return a density as a share of each cell's jam density, which is what the law takes."""
        return density if self.inverse_jam is None else density * self.inverse_jam

    def of_occupancy(self, occupancy: Array) -> Array:
        """Undo `occupancy`."""
        return occupancy if self.inverse_jam is None else occupancy / self.inverse_jam

    def during(self, interval: ArrayLike) -> "DiscreteProblem":
        """Return the problem whose schedule has only the two ends of an interval, for `at`."""
        ends = {name: lax.dynamic_slice_in_dim(values, interval, 2) for name, values in self.schedule.items()}
        return replace(self, schedule=ends)

    def at(self, fraction: ArrayLike) -> "DiscreteProblem":
        """Return the problem with the charges at that fraction of the interval that `during` has chosen."""
        now: dict[str, Any] = {name: interpolate(ends[0], ends[1], fraction) for name, ends in self.schedule.items()}
        return replace(self, schedule={}, **now)

    def at_snapshot(self, number: ArrayLike) -> "DiscreteProblem":
        """Return the problem with the charges at that snapshot."""
        now: dict[str, Any] = {name: values[number] for name, values in self.schedule.items()}
        return replace(self, schedule={}, **now)

    def with_initial_density(self, later: Snapshots) -> Snapshots:
        """Return the density at all snapshots, given it at those after the first."""
        return jnp.concatenate([self.initial_density[None], later])
