"""How a `Problem` is brought into the kernels' units on its grids, from coarse to fine, and a density onto those."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.core.fields import layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.pytrees import interpolate
from jaxtraffic.numerics.xla import as_runtime_values
from jaxtraffic.pdue.congestion import CongestionLaw, filled
from jaxtraffic.pdue.groups import stack_padded
from jaxtraffic.pdue.layout import GridLevel
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots, flat_grid
from jaxtraffic.pdue.scheme.hamilton_jacobi import with_terminal_potential
from jaxtraffic.pdue.scheme.interface import scheme_of


class Options(NamedTuple):
    """The arguments of `solve` that only this model has."""

    start: Float[Array, "time group mx my"] | None


def zero_sources(problem: Problem, level: GridLevel) -> list[tuple[Array, Array]]:
    """Return each field that brings vehicles, with the mask of its entries that are 0 and could bring some."""
    fields = [(values, (values == 0) & level.reachable) for values in (problem.demand, problem.initial_density)]
    profiles = [own for own in (problem.profile, problem.entrance_flow) if own is not None]
    return [*fields, *((own, own == 0) for own in profiles)]


def discretise(
    problem: Problem, level: GridLevel, is_open: Bool[Array, "fine_x fine_y"], hardware: Hardware
) -> DiscreteProblem:
    """Return the problem on one level. `is_open` is on the problem's own grid, where its fields are given.

    This is the one place where the solver reads a problem's fields, and the derivative rule differentiates it.
    """
    dtype = problem.demand.dtype
    grid = flat_grid(level.is_open.shape, hardware)
    scheme = level.scheme  # What a user's functions close over keeps its own dtype.
    level = jax.tree.map(lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, level)
    assert level.profile_weights is not None
    flows = () if problem.entrance_flow is None else problem.entrance_flow
    profile = level.profile_weights.means(stack_padded([*problem.profile, *flows], jnp))
    level = replace(level, profile=profile, profile_weights=None, scheme=scheme)
    # The equilibrium does not depend on the unit, so a field's highest value serves as a constant.
    jam_density = problem.jam_density
    density_unit = lax.stop_gradient(jnp.where(is_open, jam_density, 0).max()) if jam_density.ndim else jam_density

    def block_sum(field: Array) -> Array:
        """Sum a field over the open cells of the problem's own grid that lie in each cell of this level."""
        size = level.coarsening
        padding = [(0, 0), (0, size * grid.nx - field.shape[1]), (0, size * grid.ny - field.shape[2])]
        padded = jnp.pad(jnp.where(is_open[None], field, 0), padding)
        return padded.reshape(-1, grid.nx, size, grid.ny, size).sum(axis=(2, 4))

    def restrict_mean(field: Array) -> Field:
        return grid.flatten(safe_divide(block_sum(field), block_sum(jnp.ones_like(field))) * level.is_open[None])

    def restrict_density(field: Array) -> Field:
        density = block_sum(field) / (level.coarsening**2 * density_unit)
        kept = density * level.reachable
        if level.coarsening > 1:  # The centres cover other cells here, whose vehicles are given to the rest.
            kept *= safe_divide(density.sum(axis=(1, 2), keepdims=True), kept.sum(axis=(1, 2), keepdims=True))
        return grid.flatten(kept)

    def restrict_parameter(field: Array) -> Field:
        return filled(restrict_mean(field[None].astype(dtype)).astype(field.dtype), is_open_here > 0)

    is_open_here = grid.flatten(level.is_open[None].astype(dtype))
    functions = problem.congestion, problem.discomfort
    law = CongestionLaw.of(*functions, problem.parameters, jam_density, is_open.shape, restrict_parameter)
    reachable = grid.flatten(level.reachable.astype(dtype))
    speed = restrict_mean(problem.speed[None]) * (level.time_step / level.spacing)
    cost_unit = problem.value_of_time * level.time_step
    entering = grid.flatten(level.entrance_shares / (density_unit * level.spacing**2)) if len(flows) else reachable[:0]

    charges = {"entry_cost": problem.entry_cost / cost_unit}
    if problem.toll is not None:
        charges["toll"] = problem.toll[..., None, :, :] * (level.spacing / cost_unit)
    schedule = {name: grid.shard(jax.vmap(restrict_mean)(own)) for name, own in charges.items() if own.ndim > 3}
    at_horizon = {name: schedule[name][-1] if name in schedule else restrict_mean(own) for name, own in charges.items()}
    discrete = DiscreteProblem(
        level=hardware.replicate(level),
        law=law,
        hardware=hardware,
        unroll=hardware.unroll,
        packed_faces=grid.pack_faces(is_open_here),
        reachable=reachable,
        sink=grid.flatten(level.sink.sum(axis=0)),
        speed=speed,
        packed_coefficients=scheme.packed_coefficients(grid, speed),
        source=jnp.concatenate([restrict_density(problem.demand), entering]) * level.time_step,
        exit_shares=None if level.exit_shares is None else grid.flatten(level.exit_shares),
        entry_cost=at_horizon["entry_cost"],
        toll=at_horizon.get("toll"),
        schedule=schedule,
        density_unit=density_unit,
        inverse_jam=density_unit / law.jam_density if jam_density.ndim else None,
        face_limits=None,
        initial_density=restrict_density(problem.initial_density),
        cost_unit=cost_unit,
        terminal_potential=grid.shard(jnp.zeros_like(reachable)),
    )
    return (
        replace(discrete, face_limits=scheme.face_limits(grid, discrete.capacity))
        if discrete.capacity.ndim
        else discrete
    )


class Hierarchy(NamedTuple):
    """What a method is given.

    Attributes:
        problems: The discrete problem on each grid, from the coarsest that is to be used to the problem's own.
        start: The user's starting density on the first of them, at the snapshots after the first, or None.
        is_valid: Whether the problem's numbers are valid, which can be false only under a trace.
    """

    problems: list[DiscreteProblem]
    start: Snapshots | None
    is_valid: Bool[Array, ""]

    @property
    def finest(self) -> DiscreteProblem:
        """The discrete problem on the problem's own grid."""
        return self.problems[-1]


def build_hierarchy(
    problem: Problem, max_coarsening: int, start: Array | None, is_valid: Array, hardware: Hardware
) -> Hierarchy:
    """Discretise the problem on each of its grids up to that coarsening, and bring the `start` onto the coarsest."""
    layout = layout_of(problem)
    levels = [level for level in layout.levels if level.coarsening <= max_coarsening]
    fields, levels = as_runtime_values((without_layout(problem), levels), problem)
    problems = [discretise_level(fields, level, levels[-1].is_open, hardware) for level in levels]
    return Hierarchy(problems, None if start is None else _resample(problems[0], start), is_valid)


@jax.jit
def discretise_level(problem: Problem, level: GridLevel, is_open: Array, hardware: Hardware) -> DiscreteProblem:
    """Return `discretise` with the terminal potential."""
    return with_terminal_potential(discretise(problem, level, is_open, hardware))


def prolong(coarse: DiscreteProblem, fine: DiscreteProblem, density: Snapshots) -> Snapshots:
    """Interpolate a density onto the next finer grid. A closed cell takes the nearest open one's value."""
    field = coarse.grid.unflatten(jnp.nan_to_num(density))
    field = field.reshape(*field.shape[:2], -1)[:, :, coarse.level.nearest_open]
    shape = *field.shape[:2], 2 * coarse.grid.nx, 2 * coarse.grid.ny
    field = jax.image.resize(field, shape, scheme_of(fine).tuning.prolongation)
    return fine.grid.flatten(field[..., : fine.grid.nx, : fine.grid.ny]) * fine.reachable[None]


@jax.jit
def _resample(discrete: DiscreteProblem, density: Float[Array, "time group mx my"]) -> Snapshots:
    """Interpolate a solution's density from any grid and any snapshots, using only the cells that have traffic."""
    grid = discrete.grid
    snapshots = len(discrete.level.profile)
    times = jnp.arange(1, snapshots + 1, dtype=discrete.dtype) * (len(density) - 1) / snapshots
    has_traffic = (density > 0).any(axis=0).astype(discrete.dtype)

    def resize(field: Array) -> Array:
        return jax.image.resize(field, (len(field), grid.nx, grid.ny), "linear")

    def at_time(time: tuple[Array, Array]) -> Array:
        earlier, fraction = time
        first, last = (density.at[earlier.astype(int) + offset].get(mode="clip") for offset in (0, 1))
        resized = safe_divide(resize(interpolate(first, last, fraction)), resize(has_traffic))
        return grid.flatten(resized) * discrete.reachable

    return lax.map(at_time, jnp.divmod(times, 1)) / discrete.density_unit
