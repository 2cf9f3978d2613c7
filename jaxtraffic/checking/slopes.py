"""Judge a claimed slope along one direction by finite differences, with a step that is chosen to suit the function."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# Each step is this many times shorter than the one before. With a round number, a function that rounds its result
# could give the very same quotient twice.
_RATIO = 9.7
# A slope is wrong only if it misses by this many times the uncertainty of the differences, or for one-sided ones,
# which may converge very slowly, by this many.
_SAFETY = 4.0
_ONE_SIDED_SAFETY = 12.0
# An uncertainty of up to this many rounding errors of the function's value is put down to rounding.
_ROUNDINGS = 64.0
# Differences have found the function's length scale once their uncertainty is below this share of the slope.
_SETTLED = 0.1
# The two one-sided slopes draw together with the step where the function is smooth. At a kink they stay within this
# factor of the same distance.
_STEADY = 3.0
# A Taylor remainder whose observed order is above this counts as of the second order.
SECOND_ORDER = 1.7


class Quotients(NamedTuple):
    """The difference quotients for one step.

    Attributes:
        step: Its length.
        forward: The quotient ahead, less the slope that the adjoint claims.
        backward: The same for the quotient behind, or NaN if that is outside the function's domain.
        claimed: The slope that the adjoint claims.
        rounding: The error that rounding the function's value makes in a quotient.
        is_flat: Whether the function has not changed at all.
    """

    step: float
    forward: float
    backward: float
    claimed: float
    rounding: float
    is_flat: bool

    @property
    def is_one_sided(self) -> bool:
        """Whether there is only the quotient ahead."""
        return bool(np.isnan(self.backward))

    @property
    def miss(self) -> float:
        """The central difference, or else the one-sided one, less the claimed slope."""
        return self.forward if self.is_one_sided else (self.forward + self.backward) / 2

    @property
    def jump(self) -> float:
        """The difference between the two one-sided slopes."""
        return 0.0 if self.is_one_sided else self.forward - self.backward


class Estimate(NamedTuple):
    """What the quotients of two successive steps say together."""

    long: Quotients
    short: Quotients

    @property
    def miss(self) -> float:
        """How far the claimed slope is from the nearest of the two differences and their Richardson extrapolation."""
        gain = _RATIO if self.short.is_one_sided else _RATIO**2
        extrapolated = (gain * self.short.miss - self.long.miss) / (gain - 1)
        return min(abs(self.long.miss), abs(self.short.miss), abs(extrapolated))

    @property
    def uncertainty(self) -> float:
        """How far the quotients are from those of a smooth function on short steps, or else their rounding error."""
        roughness = abs(self.short.jump - self.long.jump / _RATIO) / 2
        return max(abs(self.long.miss - self.short.miss), roughness, self.short.rounding)

    @property
    def slope(self) -> float:
        """The size of the slope that was measured."""
        return abs(self.short.miss + self.short.claimed)

    @property
    def is_rounding(self) -> bool:
        """Whether rounding explains the uncertainty."""
        return self.uncertainty <= _ROUNDINGS * self.short.rounding

    @property
    def is_settled(self) -> bool:
        """Whether the steps are within the function's own length scale."""
        is_smooth = abs(self.short.jump) < abs(self.long.jump) / _STEADY
        return self.uncertainty <= _SETTLED * self.slope or self.is_rounding or is_smooth


class Finding(NamedTuple):
    """The outcome of the differences along one direction.

    Attributes:
        verdict: "ok", "wrong" or "kink"; "noisy" if they are too inexact to tell, or "rounded" if rounding is why.
        estimate: The two steps on which it rests.
        scale: The size against which the slope was judged.
        order: The order of the Taylor remainder, or None if the function is linear here.
    """

    verdict: str
    estimate: Estimate
    scale: float
    order: float | None


def judge_slope(
    quotients: Callable[[float], Quotients], steps: tuple[float, float, float], effect: float, tolerance: float
) -> Finding | None:
    """Judge a slope by differences, or return None if no step stays in the function's domain.

    The steps fall from the first until they confirm the slope, or until noise outweighs what a shorter one gains. If
    rounding is then what hides the answer, they rise.

    Args:
        quotients: Takes a step, and evaluates the function.
        steps: The shortest step, the first and the longest.
        effect: The usual size of the claimed slope, if its terms do not cancel.
        tolerance: On the relative error.
    """
    shortest, step, longest = steps
    taken: list[Quotients] = []

    def scale(estimate: Estimate) -> float:
        return max(effect, estimate.slope, abs(estimate.long.jump))

    def confirms(estimate: Estimate) -> bool:
        allowed = tolerance * scale(estimate)
        is_smooth = abs(estimate.short.jump) <= max(allowed, abs(estimate.long.jump) / _STEADY)
        is_hidden = estimate.short.is_flat and (effect > 0 or not estimate.long.is_flat)
        return estimate.miss <= allowed and is_smooth and not is_hidden

    while step >= shortest and not _has_passed_the_best(estimates := _estimates(taken)):
        if estimates and confirms(estimates[-1]):
            break
        new = quotients(step)
        taken = [*taken, new] if np.isfinite(new.forward) else []
        if new.is_flat and len(taken) > 1:  # Either the slope is 0, or the function's own resolution is coarser.
            break
        step /= _RATIO
    if len(taken) < 2:
        return None

    estimates = _estimates(taken)
    while estimates[0].is_rounding and _RATIO * taken[0].step <= longest:
        is_decided = any(confirms(own) and not own.long.is_flat for own in estimates) or _refutes(
            estimates, estimates[0], 0
        )
        if is_decided and not taken[0].is_flat:
            break
        if not np.isfinite((longer := quotients(_RATIO * taken[0].step)).forward):
            break
        estimates = _estimates(taken := [longer, *taken])

    # A function that is flat on short steps alone is rounded, and those steps say nothing.
    usable = [own for own in estimates if taken[0].is_flat or not own.short.is_flat] or estimates[:1]
    settled = [own for own in usable if own.is_settled]
    best = min(settled or usable, key=lambda own: (not confirms(own), own.uncertainty))
    allowed = tolerance * scale(best)
    if confirms(best):
        verdict = "ok"
    elif kink := _kink(taken, tolerance * max(effect, best.slope)):
        best = kink
        is_between = abs(kink.short.miss) <= 2 * abs(kink.short.jump) + _SAFETY * abs(kink.long.miss - kink.short.miss)
        verdict = "kink" if is_between else "wrong"
    elif settled and _refutes(estimates, best, allowed):
        verdict = "wrong"
    else:
        verdict = "rounded" if best.is_rounding else "noisy"
    return Finding(verdict, best, scale(best), _taylor_order(taken, best, allowed, verdict == "wrong"))


def _estimates(taken: list[Quotients]) -> list[Estimate]:
    return [Estimate(*pair) for pair in pairwise(taken)]


def _refutes(estimates: list[Estimate], estimate: Estimate, allowed: float) -> bool:
    """Return whether one of the estimates misses by far more than its uncertainty.

    That may be small by chance, so it counts as no less than the noise that shorter steps have shown.
    """
    step = estimate.short.step
    noise = max(own.uncertainty * own.short.step / step for own in estimates if own.short.step <= step)
    safety = _ONE_SIDED_SAFETY if estimate.short.is_one_sided else _SAFETY
    return estimate.miss > allowed + safety * max(noise, _SAFETY * estimate.short.rounding)


def _has_passed_the_best(estimates: list[Estimate]) -> bool:
    """Return whether shorter steps would be of no use, since rounding or noise has taken over."""
    if estimates and estimates[-1].is_rounding:
        return True
    if len(estimates) < 3 or not estimates[-3].is_settled:
        return False
    first, *later = (own.uncertainty for own in estimates[-3:])
    return min(later) > first and later[-1] > _RATIO * first


def _kink(taken: list[Quotients], allowed: float) -> Estimate | None:
    """Return two steps at which the one-sided slopes stay apart, as they do before and after, or else None."""
    for first in range(len(taken) - 2):
        jumps = np.array([own.jump for own in taken[first : first + 3]])
        is_steady = np.abs(jumps).max() < _STEADY * np.abs(jumps).min() and abs(np.sign(jumps).sum()) == 3
        stays = all(
            abs(own.jump - jumps[-1]) < abs(jumps[-1]) * (1 - 1 / _STEADY) + _ROUNDINGS * own.rounding
            for own in taken[first + 3 :]
        )
        if is_steady and stays and abs(jumps[-1]) > max(allowed, _ROUNDINGS * taken[first + 2].rounding):
            return Estimate(*taken[first + 1 : first + 3])
    return None


def _taylor_order(taken: list[Quotients], best: Estimate, allowed: float, is_wrong: bool) -> float | None:
    """Return the order at which f(x + h v) − f(x) − h slope falls with h, or None if it is negligible."""
    remainders = np.abs([own.forward for own in (best if is_wrong else taken)])
    if remainders[0] <= max(allowed, _ROUNDINGS * taken[0].rounding) and not is_wrong:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        orders = np.nan_to_num(1 + np.log(remainders[:-1] / remainders[1:]) / np.log(_RATIO), nan=0, posinf=2)
    return float(orders[0] if orders[0] > SECOND_ORDER else orders.max())
