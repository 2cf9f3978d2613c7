"""From a user's profile of speed by direction to the `Steering` that the kernels use, on the host."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from jaxtraffic.errors import InputError
from jaxtraffic.pdue.steering import AngleTable, Ellipses, Steering, table_angles

Profile = Callable[[NDArray], Any]

# A sum of up to so many ellipses is used if its support function is everywhere within this share of the profile's.
_MOST_TERMS, _GOOD_FIT = 4, 1e-3
# No ellipse is thinner than this, as a share of the mean speed: where the hull is flat, the velocity must not jump.
_THINNEST = 5e-4
_DIRECTIONS, _FITTED, _TABLE_ROWS = 2048, 256, 33
_TABLE_ANGLES = table_angles(1025)
# The table takes the mean of the directions that are within about this share of the best gain, which smooths it.
_TIE = 1e-4
# Where the best velocity jumps by more than this share of the mean speed, as it does across a flat side of the hull, no
# iteration settles. The table is then used, with a wider tie; and so it is with a discomfort, which makes such jumps.
_JUMP, _WIDE_TIE = 0.3, 0.015


class Directions(NamedTuple):
    steering: Steering
    angles: NDArray
    speeds: NDArray  # h at those
    error: float  # the largest relative error of the steering's support function

    @property
    def serves_discomfort(self) -> bool:
        return self.steering.rows > 1 if isinstance(self.steering, AngleTable) else self.error == 0

    def support(self, x: NDArray, y: NDArray) -> NDArray:
        return _support(self.angles, self.speeds, x, y)

    def fastest(self) -> NDArray:
        """The most of the velocity along x and along y, either way."""
        along_axes = self.support(np.array([1.0, -1, 0, 0]), np.array([0.0, 0, 1, -1]))
        return along_axes.reshape(2, 2).max(axis=1) * (1 + self.error)


def directions_of(profile: Profile | None, has_discomfort: bool, wants_table: bool) -> Directions:
    angles = _circle(_DIRECTIONS)
    speeds = np.ones(_DIRECTIONS) if profile is None else _checked_speeds(profile, angles)
    if not wants_table and np.ptp(speeds) <= 1e-6 * speeds.max():
        return Directions(Ellipses(speeds[:1] ** 2, speeds[:1] ** 2, None, None), angles, speeds, 0.0)  # type: ignore[arg-type]
    tie = _WIDE_TIE if has_discomfort or _largest_jump(angles, speeds) > _JUMP else _TIE
    if not wants_table and tie == _TIE:
        for ellipses, error in _fits(angles, speeds):
            if error <= _GOOD_FIT:
                return Directions(ellipses, angles, speeds, error)
    return _tabulated(angles, speeds, _TABLE_ROWS if has_discomfort else 1, tie)


def _circle(count: int) -> NDArray:
    return 2 * np.pi * (np.arange(count) / count - 0.5)


def _checked_speeds(profile: Profile, angles: NDArray) -> NDArray:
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
    """Of the best velocity, from one of the table's angles to the next."""
    best = (speeds * np.cos(_TABLE_ANGLES[:, None] - angles)).argmax(axis=1)
    return float(np.abs(np.diff((speeds * np.exp(1j * angles))[best])).max() / speeds.mean())


def _fits(angles: NDArray, speeds: NDArray) -> Iterator[tuple[Ellipses, float]]:
    """Ever dearer sums: first of ellipses along the axes, then of turned ones. Each starts from the one before."""
    x, y = np.cos(angles), np.sin(angles)
    support = _support(angles, speeds, x, y)
    odd = (support - np.roll(support, len(angles) // 2)) / 2
    drift = 2 * np.array([odd @ x, odd @ y]) / len(angles)
    drift *= np.abs(drift).max() > 1e-6 * support.mean()
    if np.abs((odd - drift[0] * x - drift[1] * y) / support).max() > _GOOD_FIT:
        return  # lopsided in a way that no shift of a symmetric shape is
    size, every = support.mean(), _DIRECTIONS // _FITTED

    def forms(terms: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """A term is the entries a, b, c of a triangular root: |(a p_x + c p_y, b p_y)|."""
        a, b, c = size * np.pad(terms, ((0, 0), (0, 3 - terms.shape[1]))).T
        floor = (_THINNEST * size) ** 2
        return a**2 + floor, b**2 + c**2 + floor, a * c

    def errors(terms: NDArray, every: int = 1) -> NDArray:
        (xx, yy, xy), px, py = forms(terms), x[::every, None], y[::every, None]
        even = np.sqrt(np.maximum(xx * px**2 + 2 * xy * px * py + yy * py**2, 0)).sum(axis=1)
        return (even + drift[0] * x[::every] + drift[1] * y[::every]) / support[::every] - 1

    def improved(terms: NDArray) -> NDArray:
        found = optimize.least_squares(
            lambda flat: errors(flat.reshape(terms.shape), every), terms.ravel(), max_nfev=60
        )
        return found.x.reshape(terms.shape)

    for turns in (0, np.pi / 2), np.arange(6) * np.pi / 6:
        width = 2 if len(turns) == 2 else 3
        thin = 0.1 * np.array([[np.cos(turn) + 0.1, 0.1 + np.sin(turn) * (width == 2), np.sin(turn)] for turn in turns])
        starts = [np.array([[1.0, 1.0, 0.0][:width]])]
        for _ in range(_MOST_TERMS):
            terms = min(map(improved, starts), key=lambda terms: np.abs(errors(terms)).max())
            xx, yy, xy = forms(terms)
            parts: list[Any] = [xx, yy, xy if width == 3 else None, drift if drift.any() else None]
            yield Ellipses(*parts), np.abs(errors(terms)).max()
            starts = [np.vstack([0.9 * terms, term[:width]]) for term in thin]


def _tabulated(angles: NDArray, speeds: NDArray, rows: int, tie: float) -> Directions:
    options = np.stack([speeds * np.cos(angles), speeds * np.sin(angles), speeds], axis=1)
    along = speeds * np.cos(_TABLE_ANGLES[:, None] - angles)
    best = [
        special.softmax(((1 - toll) * along - toll * speeds) / (tie * speeds.mean()), axis=1) @ options
        for toll in np.linspace(0, 1, rows)
    ]
    x, y, speed = np.concatenate(best).T
    read = np.interp(angles, _TABLE_ANGLES, best[0][:, 0] + 1j * best[0][:, 1])
    kept = (read * np.exp(-1j * angles)).real / _support(angles, speeds, np.cos(angles), np.sin(angles))
    scale = 1 / kept.mean()  # a mean of directions is slower than the best
    error = float(np.abs(scale * kept - 1).max())
    return Directions(AngleTable(scale * x, scale * y, scale * speed, rows), angles, speeds, error)
