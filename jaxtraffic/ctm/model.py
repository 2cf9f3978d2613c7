"""A problem as the kernels take it: its numbers and its mesh, with nothing of the host's."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtraffic.ctm.clock import SUM_TOLERANCE
from jaxtraffic.ctm.layout import Mesh
from jaxtraffic.ctm.numbers import Numbers
from jaxtraffic.numerics.arrays import part_of

if TYPE_CHECKING:
    from jaxtraffic.ctm.problem import Problem

# Shares that JAX has computed add up to 1 within so many rounding errors.
_ROUNDINGS = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model(Numbers):
    """The mesh is not static, so problems of the same sizes share their kernels."""

    mesh: Mesh

    @classmethod
    def of(cls, problem: "Problem") -> "Model":
        return part_of(problem, cls, mesh=problem._layout.mesh)

    @property
    def dtype(self) -> Any:
        return self.demand.dtype

    @property
    def time_step(self) -> Float[Array, ""]:
        return self.mesh.time_step.astype(self.dtype)

    @property
    def top_speed(self) -> Float[Array, " link"]:
        return self.mesh.top_speed.astype(self.dtype)

    def split_sums(self) -> Float[Array, "step turn"]:
        """For each turn, the sum of the splits of its approach."""
        wiring = self.mesh.wiring
        approaches = wiring.turns.target.shape[1]
        approach = wiring.split_turn % approaches
        return jnp.zeros((len(self.splits), approaches), self.dtype).at[:, approach].add(self.splits)[:, approach]

    def has_splits(self) -> Bool[Array, " approach"]:
        approaches = self.mesh.wiring.turns.target.shape[1]
        return jnp.zeros(approaches, bool).at[self.mesh.wiring.split_turn % approaches].set(True)

    def faults(self) -> dict[str, Bool[Array, "..."]]:
        """Where each number is out of its range, by the field's name; then the CFL conditions, and the shares' sums."""
        rounding = _ROUNDINGS * float(jnp.finfo(self.dtype).eps)
        not_negative = ("demand", "shares", "background", "splits", "capacity", "initial_density")
        positive = ("speed", "wave_speed", "priority", "origin_priority")
        faults = {name: ~(getattr(self, name) >= 0) | jnp.isinf(getattr(self, name)) for name in not_negative}
        faults |= {name: ~(getattr(self, name) > 0) | jnp.isinf(getattr(self, name)) for name in positive}
        has_splits, links = self.has_splits(), len(self.speed)
        return faults | {
            "jam_density": ~(self.jam_density > 0),
            "origin_capacity": ~(self.origin_capacity >= 0),
            "controlled_share": ~((self.controlled_share >= 0) & (self.controlled_share <= 1)),
            "overfull": self.initial_density > self.jam_density,
            "fast_speed": self.speed > self.top_speed * (1 + rounding),
            "fast_wave": self.wave_speed > self.top_speed * (1 + rounding),
            "no_split": self.split_sums() == 0,
            "stray_density": (self.initial_density > 0) & ~has_splits[:links],
            "stray_background": (self.background > 0) & ~has_splits[None, links:-1],
            "padding": (self.shares != 0) & ~self.mesh.is_path[None],
            "sum": ~(jnp.abs(self.shares.sum(axis=2) - 1) <= max(SUM_TOLERANCE, rounding)),
        }

    def is_valid(self, *allowed: str) -> Bool[Array, ""]:
        return ~jnp.stack([fault.any() for name, fault in self.faults().items() if name not in allowed]).any()
