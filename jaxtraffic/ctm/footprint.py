"""The memory and the sequential depth of a solve."""

from typing import Any

from jaxtraffic.ctm.checks import LESS_MEMORY
from jaxtraffic.ctm.layout import floats_to_store
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.memory import Footprint, available_bytes

# The starts of a round take at most so many bytes of a CPU, where more fall out of the cache; or in the wide variant,
# this share of the device.
_ROUND_BYTES, _ROUND_SHARE = 2**26, 0.25
# Arrays like the advice that a start carries, with its optimiser's.
_ADVICE_ARRAYS = 12


def round_width(problem: Problem, hardware: Hardware, starts: int) -> int:
    """Rounds of equal width, so that little of the last is padding."""
    budget = _ROUND_SHARE * available_bytes(hardware) if hardware.is_wide else _ROUND_BYTES
    rounds = -(-starts // (hardware.count * max(1, int(budget // _bytes_of_a_start(problem)))))
    return -(-starts // rounds)


def footprint_of(
    problem: Problem, hardware: Hardware, starts: int = 1, width: int | None = None, **_: Any
) -> Footprint:
    """The depth is that of the simulation, its replay and its adjoint."""
    mesh, at_once = problem._layout.mesh, -(-(width or round_width(problem, hardware, starts)) // hardware.count)
    return Footprint(
        lambda scale, _: scale * (at_once + 1) * _bytes_of_a_start(problem),
        lambda scale: f"a simulation of {int(scale * mesh.steps):,} steps with its adjoint",
        LESS_MEMORY,
        3 * mesh.steps,
    )


def _bytes_of_a_start(problem: Problem) -> int:
    floats = floats_to_store(problem._layout.mesh) + _ADVICE_ARRAYS * problem.shares.size
    return floats * problem.demand.dtype.itemsize
