"""How a `Problem` is brought onto one of its grids, and into the kernels' units."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.pdue.congestion import CongestionLaw
from jaxtraffic.pdue.layout import GridLevel
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, flat_grid
from jaxtraffic.pdue.scheme.table import SCHEMES


class Options(NamedTuple):
    """The arguments of `solve` that only this model has."""

    start: Float[Array, "time group mx my"] | None


def congestion_law(problem: Problem) -> CongestionLaw:
    """Return the problem's G and π."""
    return CongestionLaw.of(problem.congestion, problem.discomfort, problem.parameters, problem.jam_density)


def zero_sources(problem: Problem, level: GridLevel) -> list[tuple[Array, Array]]:
    """Return each field that brings vehicles, with the mask of its entries that are 0 and could bring some."""
    fields = [(values, (values == 0) & level.reachable) for values in (problem.demand, problem.initial_density)]
    return [*fields, (problem.profile, problem.profile == 0)]


def discretise(
    problem: Problem, level: GridLevel, is_open: Bool[Array, "fine_x fine_y"], hardware: Hardware
) -> DiscreteProblem:
    """Return the problem on one level. `is_open` is on the problem's own grid, where its fields are given.

    This is the one place where the solver reads a problem's fields, and the derivative rule differentiates it.
    """
    dtype = problem.demand.dtype
    grid = flat_grid(level.is_open.shape, hardware)
    level = jax.tree.map(lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, level)
    assert level.profile_weights is not None
    level = replace(level, profile=level.profile_weights.means(problem.profile), profile_weights=None)

    def block_sum(field: Array) -> Array:
        """Sum a field over the open cells of the problem's own grid that lie in each cell of this level."""
        size = level.coarsening
        padding = [(0, 0), (0, size * grid.nx - field.shape[1]), (0, size * grid.ny - field.shape[2])]
        padded = jnp.pad(jnp.where(is_open[None], field, 0), padding)
        return padded.reshape(-1, grid.nx, size, grid.ny, size).sum(axis=(2, 4))

    def restrict_mean(field: Array) -> Field:
        return grid.flatten(safe_divide(block_sum(field), block_sum(jnp.ones_like(field))) * level.is_open[None])

    def restrict_density(field: Array) -> Field:
        density = block_sum(field) / (level.coarsening**2 * problem.jam_density)
        kept = density * level.reachable
        if level.coarsening > 1:  # The centres cover other cells here, whose vehicles are given to the rest.
            kept *= safe_divide(density.sum(axis=(1, 2), keepdims=True), kept.sum(axis=(1, 2), keepdims=True))
        return grid.flatten(kept)

    reachable = grid.flatten(level.reachable.astype(dtype))
    speed = restrict_mean(problem.speed[None]) * (level.time_step / level.spacing)
    cost_unit = problem.value_of_time * level.time_step
    return DiscreteProblem(
        level=hardware.replicate(level),
        law=congestion_law(problem),
        hardware=hardware,
        packed_faces=grid.pack_faces(grid.flatten(level.is_open[None].astype(dtype))),
        reachable=reachable,
        sink=grid.flatten(level.sink.sum(axis=0)),
        speed=speed,
        packed_coefficients=SCHEMES[level.scheme].packed_coefficients(grid, speed),
        source=restrict_density(problem.demand) * level.time_step,
        entry_cost=restrict_mean(problem.entry_cost) / cost_unit,
        initial_density=restrict_density(problem.initial_density),
        cost_unit=cost_unit,
        terminal_potential=grid.shard(jnp.zeros_like(reachable)),
    )
