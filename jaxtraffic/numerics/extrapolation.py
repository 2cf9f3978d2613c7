"""Richardson extrapolation of values from grids whose spacing halves each time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Extrapolation(NamedTuple):
    value: float
    error: float


def observed_order(values: Sequence[float]) -> float | None:
    """p in value = limit + C hᵖ, from the last three. Negative if they diverge; None if they are not monotone."""
    coarse, fine = np.diff(values[-3:])
    return math.log2(coarse / fine) if coarse * fine > 0 else None


def extrapolate(values: Sequence[float], orders: Sequence[float], noise: float = 0.0) -> Extrapolation:
    """The limit of value = limit + Σ Cₖ h^orderₖ, fitted to the finest grids.

    The error is an estimate, not a bound: twice how far the limit moves if the grids are one coarser or, where there
    are too few for that, if the last term is dropped; plus what `noise` in each value could add.
    """
    weights = _weights(orders)
    limit = weights @ values[-len(weights) :]
    if len(values) > len(weights):
        cruder = weights @ values[-len(weights) - 1 : -1]
    else:
        cruder = _weights(orders[:-1]) @ values[1:]
    return Extrapolation(float(limit), float(2 * abs(limit - cruder) + noise * np.abs(weights).sum()))


def _weights(orders: Sequence[float]) -> np.ndarray:
    spacings = 0.5 ** np.arange(len(orders) + 1)
    return np.linalg.inv(spacings[:, None] ** np.array([0, *orders]))[0]
