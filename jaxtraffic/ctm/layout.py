"""What is settled on the host when a problem is built."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from jaxtraffic.ctm.clock import Clock
from jaxtraffic.ctm.routes import Path
from jaxtraffic.ctm.wiring import Wiring
from jaxtraffic.network import Network
from jaxtraffic.numerics.outcome import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mesh:
    """The arrays of a layout, which the kernels take as arguments."""

    wiring: Wiring
    cell_link: Int[Array, " cell"]
    top_speed: Float[Array, " link"]  # that crosses a cell in a step
    buffer_size: Float[Array, " origin"]  # in vehicles
    typical_capacity: Float[Array, ""]  # in vehicles a step
    time_step: Float[Array, ""]
    is_path: Bool[Array, "trip path"]  # and not padding
    path_cells: Int[Array, "trip path"]
    steps: int = field(metadata=STATIC)

    @property
    def segments(self) -> tuple[int, int]:
        """How many, and how long: a little shorter than they are many, with few steps to spare past the horizon's."""
        steps = self.steps + 1
        root = math.isqrt(steps)
        length = min(range(root // 2 + 1, root + 1), key=lambda length: -steps % length)
        return -(-steps // length), length


@dataclass(frozen=True, eq=False)
class Layout:
    """A static part of a problem's pytree, so `vmap` and `grad` leave it alone."""

    network: Network
    clock: Clock
    cells: NDArray  # of each link
    cell_length: NDArray  # for each link
    paths: list[list[Path]]
    origins: NDArray  # indices of nodes
    turns: list[tuple[int, int]]  # of the background, as `background.Turning` has them
    mesh: Mesh


def floats_to_store(mesh: Mesh) -> int:
    """About how many numbers a value and its gradient need at their peak."""
    wiring = mesh.wiring
    state = wiring.lanes * len(wiring.row_cell) + wiring.buffers * len(wiring.entry_origin) + len(wiring.is_last)
    per_step = 8 * len(wiring.is_last) + 5 * wiring.turns.target.size + 10 * len(wiring.entry_origin)
    return (2 * sum(mesh.segments) + 8) * state + int(np.prod(mesh.segments)) * per_step
