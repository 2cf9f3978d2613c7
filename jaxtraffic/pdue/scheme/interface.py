"""What the marches and their adjoint need of a scheme, and the traffic conditions in which every scheme works."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.numerics.pytrees import Tree
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.scheme.differences import Gradient, central_gradient, central_gradient_transposed
from jaxtraffic.pdue.scheme.directions import Velocity
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, FlatGrid, InnerField, sum_over_groups

# A pytree of fields that is linear in the potential. The marches interpolate it in time.
Slopes = Any
# The way in which the drivers in each cell go on, in a form that only the scheme reads.
Choice = Any


class Conditions(NamedTuple):
    """The traffic conditions at one time, which are the same for all groups.

    Attributes:
        speed: The isotropic part of the speed, u_f G(ρ).
        exit_speed: The speed at which vehicles enter a centre from the cells beside it.
        discomfort: π(ρ) and the toll together, in steps per cell, or None if there is neither.
        own: Any further fields that the scheme reads.
    """

    speed: Float[Array, "1 cell"]
    exit_speed: Float[Array, "1 cell"]
    discomfort: Float[Array, "1 cell"] | None
    own: Any


class Tuning(NamedTuple):
    """What makes the methods converge well with a scheme. None of it changes the equilibrium.

    The defaults suit a scheme with little viscosity. Its false lanes form across the flow. Along the flow the fronts of
    its queues are sharp, and blurring them costs iterations.

    Attributes:
        streamwise_smoothing: The strength of the smoothing filter along ∇φ, as a share of that across it.
        narrows_smoothing: Whether the filter, which acts at every snapshot, is narrower if there are more of those than
            usual. It would otherwise hold back all that is sharp.
        prolongation: How a density is interpolated onto the next finer grid: "linear" or "nearest".
        residual_ratio: The first estimate of the residual over the relative change of the density.
        patience_factor: Anderson's method is given this many times the usual iterations on a coarse grid, and before it
            counts as stalled.
        limits_msa_steps: Whether MSA lets its step grow only slowly, and halves it when the error has risen.
        is_preconditioned: Whether Anderson's method takes the steps of `preconditioner.py`, which linearises the upwind
            scheme, in place of short damped ones.
    """

    streamwise_smoothing: float = 0.1
    narrows_smoothing: bool = True
    prolongation: str = "nearest"
    residual_ratio: float = 0.05
    patience_factor: int = 3
    limits_msa_steps: bool = True
    is_preconditioned: bool = False


@dataclass(frozen=True)
class GridScheme(ABC):
    """A scheme as the marches call it, on whole fields in the storage of `halos.py`. They add the demand and centres.

    The built-in schemes are written in this form for speed, and `plain.py` brings a user's `Scheme` into it. All must
    meet the conditions that `check_scheme` checks. A name that ends in `_bar` is a cotangent.

    Attributes:
        name: Its label in a result. Nothing else depends on it.
        functions: A pytree of the user's functions, if it has any.
        source: The user's `Scheme` itself, which only `Problem.build` reads. The kernels do not get it.
        tuning: The settings of the methods that suit it.
        has_global_viscosity: Whether its viscosity is everywhere that of the fastest wave, so that a warning of the
            grid's error should suggest the upwind scheme.
        covers_counter_waves: Whether it needs a further viscosity for a law whose flow has several maxima.
        rounds_profile: Whether it takes the looser fit of `direction_profile.fit_profile`.
        has_kinks: Whether its flux has kinks within the traffic, so that finite differences must be short.
        gradient_fields: The fields that a derivative stores for each step between two snapshots, by the information.
    """

    name: str = ""
    functions: Any = None
    source: Any = None
    tuning: ClassVar[Tuning] = Tuning()
    has_global_viscosity: ClassVar[bool] = False
    covers_counter_waves: ClassVar[bool] = False
    rounds_profile: ClassVar[bool] = False
    has_kinks: ClassVar[bool] = True
    gradient_fields: ClassVar[dict[str, int]] = {"predictive": 72, "reactive": 104}

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, data_fields=["functions"], meta_fields=["name"], drop_fields=["source"])

    @abstractmethod
    def fingerprint(self) -> Any:
        """Return the word or the pytree by which a checkpoint knows the scheme. It is part of the file format."""

    @abstractmethod
    def steps_per_cell(self, profile: FittedProfile, wave_speed: float, spacing: float) -> float:
        """Return the steps that the CFL condition needs while the fastest wave, with h = 1, crosses a cell."""

    def profile_data(self, profile: FittedProfile) -> Any:
        """Return any arrays that the scheme works out from the direction profile on the host, for the `GridLevel`."""
        return None

    def packed_coefficients(self, grid: FlatGrid, speed: Field) -> Any:
        """Return `grid.pack_faces` of the problem's `face_coefficients` for that free-flow speed, or None."""
        return None

    def face_limits(self, grid: FlatGrid, capacity: Field) -> Neighbours | None:
        """Return the problem's `face_limits` for a capacity that varies over the city, or None."""
        return None

    def own_conditions(self, discrete: DiscreteProblem, total: Field, factor: Field, exit_factor: Field) -> Any:
        """Return `Conditions.own`, given the cells' occupancy, its G, and what takes the place of G into a centre."""
        return None

    def slopes(self, discrete: DiscreteProblem, potential: Field) -> Slopes:
        """Return what drivers read of the potential."""
        return central_gradient(discrete, potential)

    @abstractmethod
    def choose(self, discrete: DiscreteProblem, slopes: Slopes, conditions: Conditions) -> Choice:
        """Return the best way on from each cell."""

    @abstractmethod
    def direction_factor(self, discrete: DiscreteProblem, choice: Choice) -> InnerField:
        """Return the factor h of the drivers' speed, by which they pay for discomfort."""

    @abstractmethod
    def face_fluxes(
        self, discrete: DiscreteProblem, density: Field, conditions: Conditions, choice: Choice
    ) -> Neighbours:
        """Return the flux across each face of the inner cells, towards the east or the north, and 0 if it is closed."""

    @abstractmethod
    def hamiltonian(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, choice: Choice = None
    ) -> InnerField:
        """Return the numerical Hamiltonian Ĥ, for the best way on or for a given choice."""

    def slopes_transposed(self, discrete: DiscreteProblem, slopes_bar: Slopes) -> Field:
        """Apply the transpose of `slopes`."""
        return central_gradient_transposed(discrete, slopes_bar)

    @abstractmethod
    def face_fluxes_transposed(
        self, discrete: DiscreteProblem, density: Field, slopes: Slopes, conditions: Conditions, fluxes_bar: Neighbours
    ) -> tuple[InnerField, Slopes, Conditions]:
        """Return the cotangents of the density, the slopes and the conditions in `choose` followed by `face_fluxes`.

        `fluxes_bar` has one value for each face, which the cells on both of its sides hold.
        """

    @abstractmethod
    def hamiltonian_transposed(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, hamiltonian_bar: Field
    ) -> tuple[InnerField, Conditions]:
        """Return the cotangents of the potential and of the conditions in the `hamiltonian` of the best way on."""


def scheme_of(discrete: DiscreteProblem) -> GridScheme:
    """Return the scheme of a discrete problem."""
    return discrete.level.scheme


def conditions_of(discrete: DiscreteProblem, density: Field) -> Conditions:
    """Return the conditions that the density of all groups together gives."""
    law = discrete.law
    level = discrete.level
    total = discrete.occupancy(sum_over_groups(density))
    total = total if len(density) == 1 else discrete.grid.barrier(total)
    factor = discrete.grid.barrier(law.speed_factor(total))
    discomfort = law.discomfort(total)
    discomfort = None if discomfort is None else discomfort * (level.spacing / level.time_step)
    if discrete.toll is not None:
        discomfort = discrete.toll if discomfort is None else discomfort + discrete.toll
    exit_factor = law.exit_factor(total, factor)
    return Conditions(
        speed=discrete.speed * factor,
        exit_speed=discrete.speed * exit_factor,
        discomfort=discomfort,
        own=scheme_of(discrete).own_conditions(discrete, total, factor, exit_factor),
    )


def conditions_and_choice(discrete: DiscreteProblem, density: Field, potential: Field) -> tuple[Conditions, Choice]:
    """Return the conditions in that density, and the way on that drivers choose in them by that potential."""
    scheme = scheme_of(discrete)
    conditions = conditions_of(discrete, density)
    return conditions, scheme.choose(discrete, scheme.slopes(discrete, potential), conditions)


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
