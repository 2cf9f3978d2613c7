"""The travellers who are bound for one centre, and when they set out."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.errors import InputError, warn
from jaxtraffic.grid.shapes import Shape


@dataclass(frozen=True, eq=False)
class Group:
    """The travellers who are bound for one centre. A *field* is a number, or an array [nx, ny].

    Attributes:
        destination: The centre. To all other groups it is an obstacle.
        demand: A field of the vehicles that set out, per area and time, when the profile is 1.
        profile: The factor s(t), as points (time, value) that are joined by straight lines. Two points at one time make
            a jump. It is 0 before the first and after the last.
        entry_cost: A field of the cost of entering the centre, which is read in the cells beside it.
        initial_density: A field of the vehicles per area at time 0.
    """

    destination: Shape
    demand: ArrayLike
    profile: Sequence[Sequence[float]]
    _: KW_ONLY
    entry_cost: ArrayLike = 0.0
    initial_density: ArrayLike = 0.0


def check_profile(profile: ArrayLike, horizon: float) -> NDArray:
    """Return the points of a demand profile as an array [point, 2], or raise an `InputError`."""
    try:
        points = np.asarray(profile, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2 or not np.isfinite(points).all():
        raise InputError("the profile is not a list of two or more points. Give [[time, value], ...].")
    if (np.diff(points[:, 0]) < 0).any() or (points < 0).any():
        raise InputError(
            "the profile goes back in time, or has a negative time or value. Give its points in order, from 0."
        )
    before, whole = integrate_profile(points, np.array([horizon, points[-1, 0]]))
    if before < whole * (1 - 1e-9):
        warn("some demand comes after the horizon, and is left out. Lengthen the horizon.")
    return points


def integrate_profile(points: NDArray, times: NDArray) -> NDArray:
    """Return the integral of a demand profile from 0 to each of the times."""
    start, value = points[:-1].T
    width, rise = np.diff(points, axis=0).T
    slope = np.divide(rise, width, out=np.zeros_like(rise), where=width > 0)
    piece = np.clip(np.searchsorted(start, times, side="right") - 1, 0, None)
    into = np.clip(times - start[piece], 0, width[piece])
    areas = width * (value + rise / 2)
    return (np.cumsum(areas) - areas)[piece] + into * (value[piece] + slope[piece] * into / 2)
