"""The memory and the sequential depth of a solve."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.memory import Footprint
from jaxtraffic.pdue.relaxation import MEMORY

if TYPE_CHECKING:
    from jaxtraffic.pdue.problem import Problem

# The peak of a solve, in arrays over all snapshots. The devices share Anderson's two rings and the work beside them.
# Each has all of the solution's two fields.
_SHARED_ARRAYS, _WHOLE_ARRAYS = 2 * MEMORY + 14, 2


def footprint(shape: Sequence[int], groups: int, snapshots: int, dtype: np.dtype, depth: int = 0) -> Footprint:
    def size(scale: float, devices: int) -> float:
        nx, ny = (int(scale * cells) for cells in shape)
        rows = _SHARED_ARRAYS * -(-(nx + 2) // devices) + _WHOLE_ARRAYS * nx
        return rows * (ny + 1) * (snapshots + 1.0) * groups * dtype.itemsize

    def describe(scale: float) -> str:
        nx, ny = (int(scale * cells) for cells in shape)
        return f"a grid of {nx:,} × {ny:,} cells" + (f" with {snapshots:,} snapshots" if snapshots > 1 else "")

    remedy = "Use a larger spacing, or fewer snapshots or groups" + ", or float32" * (dtype.itemsize > 4) + "."
    return Footprint(size, describe, remedy, depth)


def footprint_of(problem: "Problem", hardware: Hardware, **_: Any) -> Footprint:
    """The depth is that of the two marches, and of the blur at each snapshot."""
    mesh = problem._layout.meshes[-1]
    snapshots, steps, groups = mesh.profile.shape
    depth = 2 * snapshots * (steps + mesh.blur_stages)
    return footprint(problem.grid.shape, groups, snapshots, np.dtype(problem.demand.dtype), depth)
