"""A user's scheme, which is written for one face and one cell, and the `GridScheme` that applies it to all of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraffic.errors import InputError, located, require_choice
from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.numerics.pytrees import STATIC, tree_where
from jaxtraffic.numerics.traced_function import TracedFunction, trace_function
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.scheme.differences import (
    Gradient,
    one_sided_differences,
    one_sided_differences_transposed,
    through_open_faces,
)
from jaxtraffic.pdue.scheme.directions import Velocity
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, InnerField
from jaxtraffic.pdue.scheme.interface import Conditions, GridScheme, cost_rate, on_inner_cells

# A closed cell is given this for all its values. With 0, a user's quotient would make NaN, which no mask removes.
_HARMLESS = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Cell:
    """What a `Scheme` is told of a cell, for one group at one time. Speeds are in cells per step, so Δx = Δt = 1.

    Attributes:
        velocity_x: The drivers' velocity U cos ξ, in the direction ξ that is best by the central differences (50).
        velocity_y: U sin ξ.
        cost_rate: The cost U c of a step to one of them, in the unit of the potential.
        wave_speed_x: The highest speed along x that vehicles or waves can have at this cell's density, whichever way
            the drivers choose.
        wave_speed_y: The same along y.
        max_wave_speed_x: α^x of (63), the highest such speed in any cell and at any density. It is a constant, and so
            needs no cotangent.
        max_wave_speed_y: α^y.
        speed: The part u_f G(ρ) of the speed that does not depend on the direction.
        direction_x: The rest of the velocity, h(ξ) cos ξ.
        direction_y: h(ξ) sin ξ.
        occupancy: The density of all groups together, as a share of the jam density.
        demand_speed: Daganzo's demand over the density. It equals `speed` up to the critical density.
        supply_share: Daganzo's supply, as a share of the capacity. It is 1 up to the critical density.
    """

    velocity_x: Array
    velocity_y: Array
    cost_rate: Array
    wave_speed_x: Array
    wave_speed_y: Array
    max_wave_speed_x: Array
    max_wave_speed_y: Array
    speed: Array
    direction_x: Array
    direction_y: Array
    occupancy: Array
    demand_speed: Array
    supply_share: Array


class Scheme(ABC):
    """The base class of your own scheme. Write `time_step`, `flux` and `hamiltonian`, and then call `check_scheme`.

    Write each formula with `jax.numpy`, for one face or one cell. The solver applies it to all of them at once, and
    adds the walls, the centres and the demand. A result is labelled with the attribute `name` if there is one, and
    otherwise with the name of the class.
    """

    @abstractmethod
    def time_step(self, spacing: float, alpha_x: float, alpha_y: float) -> float:
        """Return the longest Δt that keeps the density positive, for that Δx and the largest wave speeds of (63)."""

    @abstractmethod
    def flux(self, left: Cell, right: Cell, densities: Sequence[Array]) -> Array:
        """Return the numerical flux towards the east, which is linear in the group's `densities` (ρ_left, ρ_right).

        For the flux towards the north, the solver calls this with x and y exchanged in both cells.
        """

    @abstractmethod
    def hamiltonian(self, cell: Cell, neighbours: Sequence[Cell], differences: Sequence[Array]) -> Array:
        """Return the numerical Hamiltonian Ĥ for the cells' velocities. One step earlier, the potential is φ − Ĥ.

        The `neighbours` are to the west, east, south and north. The `differences` of φ across those faces are
        (u⁻, u⁺, v⁻, v⁺) of (60) and (61). Beyond a closed face the neighbour is the cell itself, and the difference 0.
        """

    def flux_transposed(self, left: Cell, right: Cell, densities: Sequence[Array], flux_bar: Array) -> Any:
        """Return the cotangents of the three arguments of `flux`, given that of its result. By default JAX finds them.

        The cotangent of a cell is a dictionary, with an entry for each attribute that the formula reads.
        """
        return jax.vjp(self.flux, left, right, densities)[1](flux_bar)

    def hamiltonian_transposed(
        self, cell: Cell, neighbours: Sequence[Cell], differences: Sequence[Array], hamiltonian_bar: Array
    ) -> Any:
        """Return the cotangents of the three arguments of `hamiltonian`, in the same way as `flux_transposed`."""
        return jax.vjp(self.hamiltonian, cell, neighbours, differences)[1](hamiltonian_bar)


# The kernels hold only those attributes of a `Cell` that the scheme reads. A checkpoint then knows the scheme by the
# same operations when `Cell` has gained an attribute.
Attributes = dict[str, Array]
_ATTRIBUTES = tuple(item.name for item in fields(Cell))
_EXCHANGED = {name: name[:-2] + {"_x": "_y", "_y": "_x"}.get(name[-2:], name[-2:]) for name in _ATTRIBUTES}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Methods:
    """The methods of a `Scheme` by name, as they were traced for single numbers of a dtype, and what they read."""

    traced: dict[str, TracedFunction]
    reads: tuple[str, ...] = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)


class _Choice(NamedTuple):
    """The drivers' direction, and the attributes of the cells, as whole fields."""

    direction: Velocity
    cells: Attributes


class PlainScheme(GridScheme):
    """Applies the flux and the Hamiltonian of a user's `Scheme` to all faces and cells of the grid."""

    @classmethod
    def of(cls, scheme: Scheme, dtype: np.dtype) -> Self:
        """Trace the scheme as it is now, or raise an `InputError`."""
        names = "flux", "hamiltonian", "flux_transposed", "hamiltonian_transposed"
        reads = {attribute for name in names for attribute in _attributes_read(scheme, name, dtype)}
        kept = tuple(sorted(reads | {_EXCHANGED[name] for name in reads}))
        methods = _Methods({name: _trace(scheme, name, kept, dtype) for name in names}, kept, dtype)
        return cls(str(getattr(scheme, "name", type(scheme).__name__)), methods, scheme)

    def apply(self, name: str, *arguments: Any) -> Any:
        """Apply the user's method of that name to every entry of arrays [group, cell]."""
        return jax.vmap(jax.vmap(self.functions.traced[name]))(*arguments)

    def fingerprint(self) -> list[Any]:
        """Return the flux and the Hamiltonian, which together with the time step determine the solution."""
        formulas = [self.functions.traced[name] for name in ("flux", "hamiltonian")]
        return [*formulas, np.array(self.functions.reads)]

    def steps_per_cell(self, profile: FittedProfile, wave_speed: float, spacing: float) -> float:
        step = self.source.time_step(spacing, *map(float, wave_speed * profile.max_axis_speeds()))
        if step is None or np.ndim(step) or not 0 < step < math.inf:
            raise InputError(f"the scheme's `time_step` gives {step}. Return a positive number.")
        return spacing / (wave_speed * float(step))

    def profile_data(self, profile: FittedProfile) -> Any:
        return profile.max_axis_speeds()

    def own_conditions(self, discrete: DiscreteProblem, total: Field, factor: Field, exit_factor: Field) -> Attributes:
        wave_speed = discrete.speed * discrete.law.wave_factor(total, factor)
        along_x, along_y = discrete.level.profile_data
        own = {
            "wave_speed_x": along_x * wave_speed,
            "wave_speed_y": along_y * wave_speed,
            "occupancy": total,
            "supply_share": discrete.law.supply(total, factor),
        }
        return {name: values for name, values in own.items() if name in self.functions.reads}

    def choose(
        self, discrete: DiscreteProblem, slopes: Gradient, conditions: Conditions, may_wait: bool = True
    ) -> _Choice:
        direction = discrete.level.directions.velocity(-slopes.x, -slopes.y, conditions.discomfort, may_wait)
        attributes = conditions.own | {
            "velocity_x": conditions.speed * direction.x,
            "velocity_y": conditions.speed * direction.y,
            "cost_rate": cost_rate(conditions, direction.speed),
            "max_wave_speed_x": discrete.level.alpha[0],
            "max_wave_speed_y": discrete.level.alpha[1],
            "speed": conditions.speed,
            "direction_x": direction.x,
            "direction_y": direction.y,
            "demand_speed": conditions.exit_speed,
        }
        cells = {name: jnp.where(discrete.reachable > 0, attributes[name], _HARMLESS) for name in self.functions.reads}
        cells = {name: discrete.grid.barrier(values.astype(discrete.dtype)) for name, values in cells.items()}
        return _Choice(direction, cells)

    def direction_factor(self, discrete: DiscreteProblem, choice: _Choice) -> InnerField:
        return on_inner_cells(discrete, choice.direction.speed)

    def face_fluxes(
        self, discrete: DiscreteProblem, density: Field, conditions: Conditions, choice: _Choice
    ) -> Neighbours:
        grid = discrete.grid
        eastern, northern = flux_arguments(discrete, density, choice.cells)
        east = grid.pad(discrete.open_faces.east * self.apply("flux", *eastern))
        north = grid.pad(discrete.open_faces.north * self.apply("flux", *northern))
        return Neighbours(grid.along_x(east)[0], grid.inner(east), grid.along_y(north)[0], grid.inner(north))

    def hamiltonian(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, choice: _Choice | None = None
    ) -> InnerField:
        best = choice or self.choose(discrete, self.slopes(discrete, potential), conditions, may_wait=False)
        return self.apply("hamiltonian", *hamiltonian_arguments(discrete, potential, best.cells))

    def face_fluxes_transposed(
        self,
        discrete: DiscreteProblem,
        density: Field,
        slopes: Gradient,
        conditions: Conditions,
        fluxes_bar: Neighbours,
    ) -> tuple[InnerField, Gradient, Conditions]:
        """Each cell gets the cotangents of the left side of two faces, and of the right side of the other two."""
        grid = discrete.grid

        def gather(of_east: Array, beyond_east: Array, of_north: Array, beyond_north: Array) -> InnerField:
            return of_east + grid.along_x(grid.pad(beyond_east))[0] + of_north + grid.along_y(grid.pad(beyond_north))[0]

        cells, choice_transposed = jax.vjp(lambda *given: self.choose(discrete, *given).cells, slopes, conditions)
        eastern, northern = flux_arguments(discrete, density, cells)
        *along_x, densities_x = self.apply("flux_transposed", *eastern, fluxes_bar.east)
        *along_y, densities_y = self.apply("flux_transposed", *northern, fluxes_bar.north)
        cells_bar = jax.tree.map(gather, *along_x, *map(_exchanged, along_y))
        slopes_bar, conditions_bar = choice_transposed(jax.tree.map(grid.pad, cells_bar))
        return gather(*densities_x, *densities_y), slopes_bar, conditions_bar

    def hamiltonian_transposed(
        self, discrete: DiscreteProblem, potential: Field, conditions: Conditions, hamiltonian_bar: Field
    ) -> tuple[InnerField, Conditions]:
        """A neighbour beyond a closed face has no cotangent, since its term of a paired Hamiltonian is 0."""
        grid = discrete.grid

        def gather(own: Array, *beyond: Array) -> Field:
            sent = per_direction(grid.pad, through_open_faces(discrete, Neighbours(*beyond)))
            return grid.pad(own + grid.facing(sent).total())

        best = partial(self.choose, discrete, may_wait=False)
        slopes = self.slopes(discrete, potential)
        cells, choice_transposed = jax.vjp(lambda *given: best(*given).cells, slopes, conditions)
        arguments = *hamiltonian_arguments(discrete, potential, cells), grid.inner(hamiltonian_bar)
        cell_bar, neighbours_bar, differences_bar = self.apply("hamiltonian_transposed", *arguments)
        slopes_bar, conditions_bar = choice_transposed(jax.tree.map(gather, cell_bar, *neighbours_bar))
        direct = one_sided_differences_transposed(discrete, Neighbours(*map(grid.pad, differences_bar)))
        through_choice = self.slopes_transposed(discrete, jax.tree.map(grid.barrier, slopes_bar))
        return direct + grid.inner(through_choice), conditions_bar


def flux_arguments(discrete: DiscreteProblem, density: Field, cells: Attributes) -> tuple[tuple, tuple]:
    """Return the arguments of a user's `flux` for the eastern faces of the inner cells, and for the northern ones."""
    (here, own), (_, (east, in_east), _, (north, in_north)) = _stencil(discrete, (cells, density))
    return (here, east, (own, in_east)), (_exchanged(here), _exchanged(north), (own, in_north))


def hamiltonian_arguments(discrete: DiscreteProblem, potential: Field, cells: Attributes) -> tuple:
    """Return the arguments of a user's `hamiltonian` for the inner cells."""
    return *_stencil(discrete, cells), tuple(one_sided_differences(discrete, potential))


def _stencil(discrete: DiscreteProblem, whole: Any) -> tuple[Any, tuple]:
    """Return a pytree of fields on the inner cells, and on their four neighbours. A closed face repeats the cell."""
    here = jax.tree.map(discrete.grid.inner, whole)
    structure: Any
    leaves, structure = jax.tree.flatten(whole)
    shifted = [discrete.grid.neighbours(leaf) for leaf in leaves]
    faces = zip(discrete.open_faces, *shifted, strict=True)
    return here, tuple(tree_where(is_open > 0, structure.unflatten(beyond), here) for is_open, *beyond in faces)


def _exchanged(cell: Attributes) -> Attributes:
    return {_EXCHANGED[name]: values for name, values in cell.items()}


def _signature(name: str, cell: Any, number: Any) -> tuple:
    """Return the arguments of a method of `Scheme`, with this for every cell and that for every number."""
    arguments = (cell, cell, (number,) * 2) if name.startswith("flux") else (cell, (cell,) * 4, (number,) * 4)
    return (*arguments, number) if name.endswith("_transposed") else arguments


def _attributes_read(scheme: Scheme, name: str, dtype: np.dtype) -> set[str]:
    """Return the attributes of a `Cell` that a method uses in any of its cells."""
    jaxpr = _trace(scheme, name, _ATTRIBUTES, dtype).programs[0].jaxpr
    used = {id(variable) for operands in (jaxpr.outvars, *(own.invars for own in jaxpr.eqns)) for variable in operands}
    labels = jax.tree.leaves(_signature(name, {own: own for own in _ATTRIBUTES}, ""))
    return {label for label, variable in zip(labels, jaxpr.invars, strict=False) if label and id(variable) in used}


def _trace(scheme: Scheme, name: str, reads: Sequence[str], dtype: np.dtype) -> TracedFunction:
    """Trace a method of the scheme as a function of `Attributes`, in place of cells."""
    number: Any = np.zeros((), dtype)
    signature = _signature(name, dict.fromkeys(reads, number), number)
    like = signature[:3] if name.endswith("_transposed") else number

    def as_cell(value: Any) -> Any:
        return Cell(**dict.fromkeys(_ATTRIBUTES, number) | value) if isinstance(value, dict) else value

    def method(*arguments: Any) -> Any:
        result = getattr(scheme, name)(*jax.tree.map(as_cell, arguments, is_leaf=lambda own: isinstance(own, dict)))
        return _in_the_form_of(like, result)

    with located(f"the scheme's `{name}`"):
        return trace_function(method, "method", signature)


def _in_the_form_of(like: Any, result: Any) -> Any:
    """Return what a method gave as a pytree like the one expected, or raise an `InputError`."""
    if isinstance(like, dict) and isinstance(result, Cell | dict):
        given = vars(result) if isinstance(result, Cell) else result
        for key in given:
            require_choice("attribute of a cell", key, _ATTRIBUTES)
        return {key: _in_the_form_of(number, given.get(key, 0.0)) for key, number in like.items()}
    if isinstance(like, tuple) and isinstance(result, Sequence) and len(result) == len(like):
        return tuple(map(_in_the_form_of, like, result))
    is_array = isinstance(result, Array | np.ndarray | Real)
    if isinstance(like, np.ndarray) and is_array and not jnp.ndim(result):
        return jnp.asarray(result, like.dtype)
    wanted = "a single number" if isinstance(like, np.ndarray) else f"a sequence of {len(like)} entries"
    wanted = "a dictionary of cotangents by attribute" if isinstance(like, dict) else wanted
    found = f"{len(result)} entries" if isinstance(result, Sequence) else f"a {type(result).__name__}"
    found = f"an array of the shape {jnp.shape(result)}" if is_array else found
    raise InputError(f"its result has {found} in place of {wanted}. Return what `pdue.Scheme` describes.")
