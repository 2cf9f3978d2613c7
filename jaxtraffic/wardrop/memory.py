"""The memory and the sequential depth of a solve."""

import math
from typing import Any

import numpy as np

from jaxtraffic.core.compiler import Slowdown
from jaxtraffic.core.fields import ProblemBase, layout_of
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.memory import MemoryEstimate
from jaxtraffic.eikonal.diagonals import SkewedGrid
from jaxtraffic.eikonal.wavefronts import Wavefronts
from jaxtraffic.grid.lattice import describe_shape
from jaxtraffic.grid.multigrid import DIRECT_NODES
from jaxtraffic.wardrop.layout import Layout

# These count the arrays over the nodes at the peak of the method that needs most, as measured and then rounded up. The
# devices divide ADMM's arrays by origin or in strips, and the next two kinds by origin alone.
_ADMM_ARRAYS = 24
_CERTIFICATE_ARRAYS = 22
_GRADIENT_ARRAYS = 20
# A device may hold the solution's arrays of every origin, and holds all those that the origins share.
_SOLUTION_ARRAYS = 3
_SHARED_ARRAYS = 95
# Beside a GPU, the host holds this many arrays in float64 while it builds the problem and stores the result.
_HOST_ARRAYS = 16
# Each end of a place and each leg of a trip takes this many bytes in the layout and in the kernels.
_BYTES_PER_END = 100
# A distance map and its adjoint usually take this many rounds of sweeps together. As wavefronts they take this many
# steps for each node along the grid's two sides, and this many periods more.
_USUAL_ROUNDS = 12
_USUAL_STEPS = 2.5
_USUAL_PERIODS = 6
# Without optimisation, an iteration takes this many seconds longer for each node and origin.
_SLOWDOWN_PER_NODE = 5e-7
_USUAL_ITERATIONS = 80


def estimate_from_sizes(
    shape: tuple[int, ...],
    origins: int,
    dtype: np.dtype,
    depth: int = 0,
    gradient: bool = False,
    ends: int = 0,
    legs: int = 0,
) -> MemoryEstimate:
    """Estimate the memory for a grid of that shape, before there is a problem. It holds for both variants."""

    def scaled(scale: float) -> tuple[int, ...]:
        return tuple(int((nodes - 1) * scale) + 1 for nodes in shape)

    def size(scale: float, devices: int) -> float:
        per_device = -(-origins // devices)
        in_admm = origins / devices if origins < devices else per_device
        by_origin = _ADMM_ARRAYS * in_admm + (_CERTIFICATE_ARRAYS + _GRADIENT_ARRAYS * gradient) * per_device
        arrays = by_origin + _SOLUTION_ARRAYS * origins + _SHARED_ARRAYS
        floats = arrays * math.prod(scaled(scale)) + 2 * per_device * DIRECT_NODES**2
        return dtype.itemsize * floats + _BYTES_PER_END * (ends * scale**2 + legs)

    def describe(scale: float) -> str:
        return describe_shape(scaled(scale)) + (f" with {origins:,} distance maps" if origins > 1 else "")

    remedy = (
        "Use a larger spacing, or fewer distinct origins, areas or district_points"
        + ", or float32" * (dtype.itemsize > 4)
        + "."
    )
    return MemoryEstimate(size, describe, remedy, depth, lambda scale: 8 * _HOST_ARRAYS * math.prod(scaled(scale)))


def estimate_memory(
    problem: ProblemBase[Layout], hardware: Hardware, gradient: bool = False, **_: Any
) -> MemoryEstimate:
    """Estimate the memory of a solve. Its depth is that of a distance map and its adjoint for each origin."""
    layout = layout_of(problem)
    origins = len(layout.origins)
    per_device = -(-origins // hardware.device_count)
    nx, ny = layout.shape
    if hardware.is_wide:
        depth = round(_USUAL_STEPS * (nx + ny)) + _USUAL_PERIODS * Wavefronts.of(nx, ny, per_device).period
    else:
        depth = _USUAL_ROUNDS * SkewedGrid.of(nx, ny).steps_per_round * per_device
    dtype = np.dtype(problem.demand.dtype)
    estimate = estimate_from_sizes(
        layout.shape, origins, dtype, depth, gradient, len(layout.end_place), len(layout.leg_trip)
    )
    return estimate._replace(slowdown=Slowdown(_SLOWDOWN_PER_NODE * nx * ny * origins, _USUAL_ITERATIONS))
