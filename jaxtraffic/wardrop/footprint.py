"""The memory and the sequential depth of a solve."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtraffic.eikonal.sweeping import steps_of_a_round
from jaxtraffic.grid.lattice import describe_shape
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.memory import Footprint

if TYPE_CHECKING:
    from jaxtraffic.wardrop.problem import Problem

# At the peak of the hungriest method, in arrays of one float a node, measured and rounded up: for each origin, those of
# ADMM, of the certificate, and of the solution; and those that the origins share.
_ADMM_ARRAYS, _CERTIFICATE_ARRAYS, _SOLUTION_ARRAYS, _SHARED_ARRAYS = 40, 27, 3, 100
# Rounds of sweeps that a distance map and its adjoint usually take, together.
_USUAL_ROUNDS = 12


def footprint(shape: tuple[int, ...], origins: int, dtype: np.dtype, is_wide: bool = False) -> Footprint:
    def scaled(scale: float) -> tuple[int, ...]:
        return tuple(int((nodes - 1) * scale) + 1 for nodes in shape)

    def size(scale: float, devices: int) -> float:
        own = -(-origins // devices)
        in_admm = origins / devices if origins < devices else own
        arrays = _ADMM_ARRAYS * in_admm + _CERTIFICATE_ARRAYS * own + _SOLUTION_ARRAYS * origins + _SHARED_ARRAYS
        return dtype.itemsize * (arrays * math.prod(scaled(scale)) + 2 * sum(nodes**2 for nodes in scaled(scale)))

    def describe(scale: float) -> str:
        return describe_shape(scaled(scale)) + (f" with {origins:,} origins" if origins > 1 else "")

    remedy = "Use a larger spacing, or fewer distinct origins" + ", or float32" * (dtype.itemsize > 4) + "."
    return Footprint(size, describe, remedy, 2 * sum(shape) if is_wide else _USUAL_ROUNDS * steps_of_a_round(*shape))


def footprint_of(problem: "Problem", hardware: Hardware, **_: Any) -> Footprint:
    """The depth is that of a certificate: a distance map and its adjoint for each origin."""
    origins = len(problem.origins)
    found = footprint(problem.grid.shape, origins, np.dtype(problem.demand.dtype), hardware.is_wide)
    return found if hardware.is_wide else found._replace(depth=found.depth * -(-origins // hardware.count))
