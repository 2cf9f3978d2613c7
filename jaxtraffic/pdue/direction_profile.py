"""Fits the kernels' `Directions` to a user's profile h(ξ) of the speed by direction. This runs on the host."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from jaxtraffic.errors import InputError
from jaxtraffic.pdue.scheme.directions import AngleTable, Directions, EllipseSum, table_angles

DirectionProfile = Callable[[NDArray], Any]

# The profile is approximated by a sum of at most this many ellipses.
_MAX_TERMS = 4
# The sum is used if its support function is everywhere within this share of the profile's.
_GOOD_FIT = 1e-3
# A scheme with little viscosity takes this share instead. A closer fit has thin ellipses, which slow its convergence.
_ROUNDED_FIT = 5e-3
# No ellipse is thinner than this, as a share of the mean speed: where the hull is flat, the velocity must not jump.
_THINNEST = 5e-4
# The profile is sampled at this many angles.
_SAMPLES = 2048
# The least-squares fit uses this many of them.
_FITTED_SAMPLES = 256
# The table has a column for each of these angles.
_TABLE_ANGLES = table_angles(1025)
# With a discomfort, the table has this many rows.
_TABLE_ROWS = 33
# The table takes the mean of the directions that are within about this share of the best, which smooths it.
_TIE = 1e-4
# Where the best velocity jumps by more than this share of the mean speed, as it does across a flat side of the hull, no
# iteration settles. The table is then used, with a wider tie; and so it is with a discomfort, which makes such jumps.
_JUMP = 0.3
_WIDE_TIE = 0.015


class FittedProfile(NamedTuple):
    """A direction profile, and its approximation for the kernels.

    Attributes:
        directions: The approximation.
        angles: The angles at which the profile was sampled.
        speeds: h at those angles.
        error: The largest relative error of the approximation's support function.
    """

    directions: Directions
    angles: NDArray
    speeds: NDArray
    error: float

    @property
    def takes_discomfort(self) -> bool:
        """Whether the approximation is valid with a discomfort too."""
        return self.directions.rows > 1 if isinstance(self.directions, AngleTable) else self.error == 0

    def support(self, x: NDArray, y: NDArray) -> NDArray:
        """Return the exact support function of the sampled profile."""
        return _support(self.angles, self.speeds, x, y)

    def max_axis_speeds(self) -> NDArray:
        """Return the largest component of the velocity along x and along y, in either sense."""
        along_axes = self.support(np.array([1.0, -1, 0, 0]), np.array([0.0, 0, 1, -1]))
        return along_axes.reshape(2, 2).max(axis=1) * (1 + self.error)


def fit_profile(
    profile: DirectionProfile | None, has_discomfort: bool, wants_table: bool, is_rounded: bool = False
) -> FittedProfile:
    """Approximate a profile by a sum of ellipses if one fits, and otherwise by a table. None is the constant 1.

    If it `is_rounded`, the fit is looser, so that the velocity turns more smoothly where the hull is nearly flat.
    """
    speeds = np.ones(_SAMPLES) if profile is None else _sample_speeds(profile, _circle(_SAMPLES))
    return _fit_speeds(tuple(speeds), has_discomfort, wants_table, is_rounded)


@lru_cache(maxsize=16)  # A table takes seconds, and a study builds many problems with one profile.
def _fit_speeds(samples: tuple[float, ...], has_discomfort: bool, wants_table: bool, is_rounded: bool) -> FittedProfile:
    angles = _circle(_SAMPLES)
    speeds = np.array(samples)
    if not wants_table and np.ptp(speeds) <= 1e-6 * speeds.max():
        square: Any = speeds[:1] ** 2
        return FittedProfile(EllipseSum(square, square, None, None), angles, speeds, 0.0)
    jumps = has_discomfort or _largest_jump(angles, speeds) > _JUMP
    if not wants_table and not jumps:
        for ellipses, error in _fits(angles, speeds):
            if error <= (_ROUNDED_FIT if is_rounded else _GOOD_FIT):
                return FittedProfile(ellipses, angles, speeds, error)
    return _tabulate(angles, speeds, _TABLE_ROWS if has_discomfort else 1, _WIDE_TIE if jumps or is_rounded else _TIE)


def _circle(count: int) -> NDArray:
    return 2 * np.pi * (np.arange(count) / count - 0.5)


def _sample_speeds(profile: DirectionProfile, angles: NDArray) -> NDArray:
    try:
        with np.errstate(all="ignore"):
            speeds = np.broadcast_to(np.asarray(profile(angles), float), angles.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the direction profile fails on an array of angles ({error}). Let it give a speed for each."
        ) from None
    for wrong in np.flatnonzero(~((speeds > 0) & (speeds < np.inf)))[:1]:
        raise InputError(
            f"the direction profile is {speeds[wrong]:g} at the angle {angles[wrong]:.3f}. The speed must be positive "
            "at every angle from −π to π; give a small one where there is hardly any way."
        )
    return speeds


def _support(angles: NDArray, speeds: NDArray, x: NDArray, y: NDArray) -> NDArray:
    return (speeds * (x[:, None] * np.cos(angles) + y[:, None] * np.sin(angles))).max(axis=1)


def _largest_jump(angles: NDArray, speeds: NDArray) -> float:
    """Return the largest change of the optimal velocity from one of the table's angles to the next."""
    best = (speeds * np.cos(_TABLE_ANGLES[:, None] - angles)).argmax(axis=1)
    return float(np.abs(np.diff((speeds * np.exp(1j * angles))[best])).max() / speeds.mean())


def _fits(angles: NDArray, speeds: NDArray) -> Iterator[tuple[EllipseSum, float]]:
    """Yield ever larger sums with their errors: first of ellipses along the axes, and then of rotated ones."""
    x = np.cos(angles)
    y = np.sin(angles)
    support = _support(angles, speeds, x, y)
    odd = (support - np.roll(support, len(angles) // 2)) / 2
    drift = 2 * np.array([odd @ x, odd @ y]) / len(angles)
    drift *= np.abs(drift).max() > 1e-6 * support.mean()
    if np.abs((odd - drift[0] * x - drift[1] * y) / support).max() > _GOOD_FIT:
        return  # The hull is not a shifted symmetric shape, so no sum of ellipses fits it.
    size = support.mean()
    every = _SAMPLES // _FITTED_SAMPLES

    def forms(terms: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return xx, yy and xy. A term holds the entries a, b, c of the norm |(a p_x + c p_y, b p_y)|."""
        a, b, c = size * np.pad(terms, ((0, 0), (0, 3 - terms.shape[1]))).T
        floor = (_THINNEST * size) ** 2
        return a**2 + floor, b**2 + c**2 + floor, a * c

    def errors(terms: NDArray, every: int = 1) -> NDArray:
        xx, yy, xy = forms(terms)
        px = x[::every, None]
        py = y[::every, None]
        even = np.sqrt(np.maximum(xx * px**2 + 2 * xy * px * py + yy * py**2, 0)).sum(axis=1)
        return (even + drift[0] * x[::every] + drift[1] * y[::every]) / support[::every] - 1

    def improve(terms: NDArray) -> NDArray:
        found = optimize.least_squares(
            lambda flat: errors(flat.reshape(terms.shape), every), terms.ravel(), max_nfev=60
        )
        return found.x.reshape(terms.shape)

    for turns in (0, np.pi / 2), np.arange(6) * np.pi / 6:
        width = 2 if len(turns) == 2 else 3
        thin = 0.1 * np.array([[np.cos(turn) + 0.1, 0.1 + np.sin(turn) * (width == 2), np.sin(turn)] for turn in turns])
        starts = [np.array([[1.0, 1.0, 0.0][:width]])]
        for _ in range(_MAX_TERMS):
            terms = min(map(improve, starts), key=lambda terms: np.abs(errors(terms)).max())
            xx, yy, xy = forms(terms)
            parts: list[Any] = [xx, yy, xy if width == 3 else None, drift if drift.any() else None]
            yield EllipseSum(*parts), np.abs(errors(terms)).max()
            starts = [np.vstack([0.9 * terms, term[:width]]) for term in thin]


def _tabulate(angles: NDArray, speeds: NDArray, rows: int, tie: float) -> FittedProfile:
    """Return the table of the optimal velocity, in which directions within the share `tie` of the best are blended."""
    options = np.stack([speeds * np.cos(angles), speeds * np.sin(angles), speeds], axis=1)
    along = speeds * np.cos(_TABLE_ANGLES[:, None] - angles)
    best = [
        special.softmax(((1 - weight) * along - weight * speeds) / (tie * speeds.mean()), axis=1) @ options
        for weight in np.linspace(0, 1, rows)
    ]
    x, y, speed = np.concatenate(best).T
    read = np.interp(angles, _TABLE_ANGLES, best[0][:, 0] + 1j * best[0][:, 1])
    kept = (read * np.exp(-1j * angles)).real / _support(angles, speeds, np.cos(angles), np.sin(angles))
    scale = 1 / kept.mean()  # This makes up for a blend of directions being slower than the best one.
    error = float(np.abs(scale * kept - 1).max())
    return FittedProfile(AngleTable(scale * x, scale * y, scale * speed, rows), angles, speeds, error)
