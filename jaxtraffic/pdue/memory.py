"""The memory and the sequential depth of a solve."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtraffic.core.compiler import Slowdown
from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.memory import MemoryEstimate
from jaxtraffic.numerics.pytrees import is_traced
from jaxtraffic.pdue.scheme.hamilton_jacobi import STEPS_PER_TEST

# Anderson's method keeps this many differences of iterates, and as many of residuals, at half width.
ANDERSON_MEMORY = 10
# These count the arrays over all snapshots at the peak of a solve, of one that is compiled as a whole under `jit`, and
# of one with a derivative. The devices divide them all, except perhaps the solution's three.
_SOLVE_ARRAYS = ANDERSON_MEMORY + 8
_TRACED_ARRAYS = ANDERSON_MEMORY + 15
_GRADIENT_ARRAYS = ANDERSON_MEMORY + 26
_SOLUTION_ARRAYS = 3
_CHARGE_ARRAYS = 3
# Every device holds about this many whole fields for the problem itself, and beside a GPU the host as many in float64.
_PROBLEM_FIELDS = 40
# Without optimisation, an iteration takes this many seconds longer for each cell, time step and group.
_SLOWDOWN_PER_CELL = 1.3e-7
_USUAL_ITERATIONS = 15


def estimate_from_sizes(
    shape: Sequence[int],
    groups: int,
    snapshots: int,
    dtype: np.dtype,
    *,
    depth: int = 0,
    arrays: float = _SOLVE_ARRAYS,
    gathers_solution: bool = False,
) -> MemoryEstimate:
    """Estimate the memory for a grid of that shape, before there is a problem. It holds for both variants."""

    def scaled(scale: float) -> tuple[int, int]:
        nx, ny = (max(1, int(scale * cells)) for cells in shape)
        return nx, ny

    def size(scale: float, devices: int) -> float:
        nx, ny = scaled(scale)
        divides_evenly = any(length % devices == 0 for length in (nx, ny, groups))
        parts = devices if divides_evenly and not gathers_solution else 1
        rows = (snapshots + 1) * (arrays * -(-(nx + 2) // devices) + _SOLUTION_ARRAYS * nx / parts)
        return (rows + _PROBLEM_FIELDS * nx) * (ny + 1) * groups * dtype.itemsize

    def describe(scale: float) -> str:
        nx, ny = scaled(scale)
        return f"a grid of {nx:,} × {ny:,} cells" + (f" with {snapshots:,} snapshots" if snapshots > 1 else "")

    def host_size(scale: float) -> float:
        return 8 * _PROBLEM_FIELDS * groups * math.prod(scaled(scale))

    remedy = "Use a larger spacing, or fewer snapshots or groups" + ", or float32" * (dtype.itemsize > 4) + "."
    return MemoryEstimate(size, describe, remedy, depth, host_size)


def estimate_memory(problem: Any, hardware: Hardware, gradient: bool = False, **_options: Any) -> MemoryEstimate:
    """Estimate the memory of a solve. Its depth is that of the two marches, and of the smoothing at each snapshot.

    In the reactive model it is that of the one march, with the fewest steps that each static potential can take.
    """
    level, setup = layout_of(problem).finest, layout_of(problem).setup
    snapshots, steps, _ = level.profile.shape
    groups = len(level.reachable)
    arrays: float = _TRACED_ARRAYS if is_traced(problem) else _SOLVE_ARRAYS
    if gradient:
        arrays = _GRADIENT_ARRAYS + setup.scheme.gradient_fields[setup.information] * steps / (snapshots + 1)
    # A charge that varies in time is held in the user's form and in the kernels', and so is its gradient.
    in_time = (jnp.ndim(problem.entry_cost) > 3) + (problem.toll is not None and jnp.ndim(problem.toll) > 2) / groups
    arrays += in_time * _CHARGE_ARRAYS * (1 + gradient)
    depth = 2 * snapshots * (steps + level.smoothing_stages)
    if setup.information == "reactive":
        depth = snapshots * steps * (1 + STEPS_PER_TEST)
    iterations = STEPS_PER_TEST if setup.information == "reactive" else _USUAL_ITERATIONS
    slowdown = Slowdown(_SLOWDOWN_PER_CELL * level.is_open.size * snapshots * steps * groups, iterations)
    return estimate_from_sizes(
        level.is_open.shape,
        groups,
        snapshots,
        np.dtype(problem.demand.dtype),
        depth=depth,
        arrays=arrays,
        gathers_solution=hardware.gathers_solution,
    )._replace(slowdown=slowdown)
