"""What is settled on the host when a problem is built: the grids from coarse to fine, and the time steps of each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from jaxtraffic.numerics.pytrees import STATIC
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.domain import Domain, Doors
from jaxtraffic.pdue.groups import ProfileWeights
from jaxtraffic.pdue.scheme.directions import Directions


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GridLevel:
    """One of the grids, as the kernels take it. Its floats are in float64, as far as JAX has it turned on.

    Attributes:
        is_open: The cells that traffic uses.
        reachable: The open cells from which each group's centre can be reached.
        sink: The width, in cells, over which each group's centre takes a cell's flow at each of its four faces.
        exit_shares: Each exit's share of its group's sink, or None if each group has one exit.
        entrance_shares: The share of each entrance's flow that each cell gets.
        nearest_open: For each cell, the flattened index of the nearest open one.
        profile: The mean of each source's profile in each step. In a layout it is as the problem was built, and in a
            discrete problem it follows the problem's fields.
        profile_weights: The map from those fields to those means. A discrete problem no longer holds it.
        alpha: The speeds α^x and α^y of the waves that the scheme's viscosity must cover, in cells per step, or None if
            there are none. They are those of (63), unless the scheme `covers_counter_waves`.
        spacing: Δx, which is Δy too.
        time_step: Δt.
        damping: The damping of Anderson's method on this grid.
        directions: Gives the optimal direction and the Hamiltonian.
        profile_data: What the scheme has worked out from the direction profile.
        scheme: The `GridScheme`, which `scheme_of` gives with its type.
        smoothing_stages: The degree of the smoothing filter's polynomial.
        coarsening: The number of the problem's own cells to one of this grid, along an axis.
        exit_groups: The group of each exit.
        source_groups: The group of each source. The sources are the groups' demands, and then the entrances.
    """

    is_open: Bool[Array, "nx ny"]
    reachable: Bool[Array, "group nx ny"]
    sink: Float[Array, "face group nx ny"]
    exit_shares: Float[Array, "exit nx ny"] | None
    entrance_shares: Float[Array, "entrance nx ny"]
    nearest_open: Int[Array, "nx ny"]
    profile: Float[Array, "interval step source"]
    profile_weights: ProfileWeights | None
    alpha: Any
    spacing: Float[Array, ""]
    time_step: Float[Array, ""]
    damping: Float[Array, ""]
    directions: Directions
    profile_data: Any
    scheme: Any
    smoothing_stages: int = field(metadata=STATIC)
    coarsening: int = field(metadata=STATIC)
    exit_groups: tuple[int, ...] = field(metadata=STATIC)
    source_groups: tuple[int, ...] = field(metadata=STATIC)


class Setup(NamedTuple):
    """What all the grids of a problem have in common.

    Attributes:
        doors: The exits and the entrances.
        demand_profiles: The points of each source's profile in time.
        direction_profile: h(ξ), and its approximation.
        scheme: The `GridScheme`.
        information: "predictive" or "reactive".
        horizon: The time to simulate.
        snapshots: The number of intervals between the stored times.
        max_wave_speed: The time step allows u_f times the law's `max_wave_factor` to be as high as this.
        counter_wave_speed: The same limit for u_f times the law's `counter_wave_factor`, if the scheme has one.
    """

    doors: Doors
    demand_profiles: Sequence[NDArray]
    direction_profile: FittedProfile
    scheme: Any
    information: str
    horizon: float
    snapshots: int
    max_wave_speed: float
    counter_wave_speed: float


@dataclass(frozen=True, eq=False)
class Layout:
    """The setup, the domain on the problem's own grid, and the grid levels from the coarsest to that one."""

    setup: Setup
    domain: Domain
    levels: tuple[GridLevel, ...]

    @property
    def finest(self) -> GridLevel:
        """The level of the problem's own grid."""
        return self.levels[-1]
