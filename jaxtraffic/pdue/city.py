"""A problem on one of its grids, in the kernels' units: cells, steps, and shares of the jam density.

A potential is then a number of steps, and `cost_unit` is what one costs.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.grid.neighbours import Neighbours, each
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.pdue.cells import Cells, cells_of
from jaxtraffic.pdue.congestion import Congestion
from jaxtraffic.pdue.layout import Mesh
from jaxtraffic.pdue.numbers import Numbers, law_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class City:
    mesh: Mesh
    law: Congestion
    hardware: Hardware
    faces: Any
    reaches: Float[Array, "group cell"]
    sink: Float[Array, "group cell"]
    speed: Float[Array, "1 cell"]
    source: Float[Array, "group cell"]  # in a step, when the profile is 1
    entry: Float[Array, "group cell"]
    initial: Float[Array, "group cell"]
    cost_unit: Float[Array, ""]
    terminal: Float[Array, "group cell"]  # the potential of the empty city; 0 until it is found

    @property
    def cells(self) -> Cells:
        return cells_of(self.mesh.is_open.shape, self.hardware)

    @property
    def dtype(self) -> Any:
        return self.speed.dtype

    @property
    def vehicle_unit(self) -> Float[Array, ""]:
        """The vehicles in a cell of density 1."""
        return self.law.jam_density * self.mesh.spacing**2

    def doors(self) -> Neighbours:
        """Whether each of an inner cell's faces is open."""
        return self.cells.doors(self.faces)

    def rises(self, values: Float[Array, "group cell"]) -> Neighbours:
        """From each inner cell to its neighbours; 0 across a closed face."""
        own = self.cells.inner(values)
        return each(lambda door, other: door * (other - own), self.doors(), self.cells.around(values))

    def toll(self, density: Array) -> Array | None:
        """π, in steps per cell."""
        toll = self.law.toll(density)
        return None if toll is None else toll * (self.mesh.spacing / self.mesh.time_step)


def city_of(numbers: Numbers, mesh: Mesh, is_open: Bool[Array, "fine_x fine_y"], hardware: Hardware) -> City:
    """`is_open` is on the problem's own grid, where the fields are given."""
    dtype, cells = numbers.demand.dtype, cells_of(mesh.is_open.shape, hardware)
    mesh = jax.tree.map(lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, mesh)

    def total(field: Array) -> Array:
        """Over the open cells of the problem's grid in each of this one."""
        size = mesh.coarsening
        padding = [(0, 0), (0, size * cells.nx - field.shape[1]), (0, size * cells.ny - field.shape[2])]
        padded = jnp.pad(jnp.where(is_open[None], field, 0), padding)
        return padded.reshape(-1, cells.nx, size, cells.ny, size).sum(axis=(2, 4))

    def mean(field: Array) -> Array:
        return cells.flat(ratio(total(field), total(jnp.ones_like(field))) * mesh.is_open[None])

    def conserved(field: Array) -> Array:
        whole = total(field) / (mesh.coarsening**2 * numbers.jam_density)
        kept = whole * mesh.reaches
        if mesh.coarsening > 1:  # the centres take in other cells here
            kept *= ratio(*(part.sum(axis=(1, 2), keepdims=True) for part in (whole, kept)))
        return cells.flat(kept)

    inside, reaches = cells.flat(mesh.is_open[None].astype(dtype)), cells.flat(mesh.reaches.astype(dtype))
    cost_unit = numbers.value_of_time * mesh.time_step
    return City(
        mesh=hardware.whole(mesh),
        law=law_of(numbers),
        hardware=hardware,
        faces=cells.faces(inside),
        reaches=reaches,
        sink=cells.flat(mesh.sink),
        speed=mean(numbers.speed[None]) * (mesh.time_step / mesh.spacing),
        source=conserved(numbers.demand) * mesh.time_step,
        entry=mean(numbers.entry_cost) / cost_unit,
        initial=conserved(numbers.initial_density),
        cost_unit=cost_unit,
        terminal=cells.placed(jnp.zeros_like(reaches)),
    )
