"""The conversion of the user's periods and times into steps."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.errors import InputError, warn

# A time within this many steps of a step's start is on it, since 0.45 / 0.01 is not 45 in floating point.
_ON_A_STEP = 1e-9
# A horizon of more steps is refused, since its units are probably mixed.
_MAX_STEPS = 10**6
# Shares that add up to 1 this nearly are taken to be rounded, and are scaled.
SUM_TOLERANCE = 1e-6


class Clock(NamedTuple):
    """The time step, and the number of steps to the horizon."""

    time_step: float
    steps: int

    @classmethod
    def of(cls, time_step: float, horizon: float) -> "Clock":
        """Return the clock, or raise an `InputError`. A horizon between two steps is rounded up."""
        for name, value in ("horizon", horizon), ("time_step", time_step):
            if not 0 < value < math.inf:
                raise InputError(f"{name} is {value}. Give a positive number.")
        if not 1 - _ON_A_STEP <= horizon / time_step <= _MAX_STEPS:
            raise InputError(
                f"the horizon is {horizon / time_step:.3g} steps long. Give it and the time_step in the same unit, so "
                f"that there are between 1 and {_MAX_STEPS:,}."
            )
        return cls(float(time_step), math.ceil(horizon / time_step - _ON_A_STEP))

    def means(self, times: ArrayLike, values: NDArray) -> NDArray:
        """Return the mean in each step, [step, column], of `values` [entry, column] that change at the rising `times`.

        Each entry holds from its time on, and the first time is 0.
        """
        starts = np.minimum(_in_steps(times, self.time_step), self.steps)
        cuts = np.union1d(starts, np.arange(self.steps + 1))
        entry = np.searchsorted(starts, cuts[:-1], side="right") - 1
        means = np.zeros((self.steps, values.shape[1]))
        np.add.at(means, cuts[:-1].astype(int), np.diff(cuts)[:, None] * values[entry])
        return means

    def overlaps(self, count: int, period: float | None, start: float) -> tuple[NDArray, NDArray, NDArray]:
        """Cut the time at the ends of the steps and of `count` periods. Return each piece's step, period and length."""
        if period is not None and not 0 < period < math.inf:
            raise InputError(f"the period is {period}. Give a positive time.")
        if not 0 <= start < math.inf:
            raise InputError(f"the start is {start}. Give a time of 0 or more.")
        ends = _in_steps(start + (period or self.time_step) * np.arange(count + 1), self.time_step)
        first, last = np.minimum(ends[[0, -1]], self.steps)
        cuts = np.unique(np.clip(np.concatenate([ends, np.arange(math.ceil(first), last)]), first, last))
        return cuts[:-1].astype(int), np.searchsorted(ends, cuts[:-1], side="right") - 1, np.diff(cuts)

    def rates(self, flow: NDArray, period: float | None, start: float, parts: NDArray | None = None) -> NDArray:
        """Return the mean flow in each step, up to the last that has a period. With `parts` it is [step, part]."""
        step, entry, length = self.overlaps(len(flow), period, start)
        values = flow[:, None] if parts is None else flow[:, None] * parts
        rates = np.zeros((step.max(initial=0) + 1, values.shape[1]))
        np.add.at(rates, step, length[:, None] * values[entry])
        lost = flow.sum() * (period or self.time_step) - rates.sum() * self.time_step
        if lost > SUM_TOLERANCE * flow.sum() * (period or self.time_step):
            warn("some demand comes after the horizon, and is left out. Lengthen the horizon.")
        return rates[:, 0] if parts is None else rates

    def period_means(self, values: NDArray, period: float | None) -> NDArray:
        """Return the mean of the values [period, column] in each step. The last period's hold to the horizon."""
        if period is not None and not 0 < period < math.inf:
            raise InputError(f"the period is {period}. Give a positive time.")
        return self.means((period or self.time_step) * np.arange(len(values)), values)


def _in_steps(times: ArrayLike, time_step: float) -> NDArray:
    steps = np.asarray(times) / time_step
    return np.where(np.abs(steps - np.round(steps)) < _ON_A_STEP * np.maximum(steps, 1), np.round(steps), steps)


def check_flow(flow: ArrayLike, period: float | None) -> NDArray:
    """Return a user's flow as an array over its periods, or raise an `InputError`."""
    values = _numbers(flow, "the flow")
    if np.ndim(flow) == 0 and period is None:
        raise InputError("the flow is one number, with no period. Say how long it lasts, or give a list.")
    if not np.all((values >= 0) & (values < np.inf)):
        raise InputError(
            f"the flow holds {values[~((values >= 0) & (values < np.inf))][0]:g}. Give rates of 0 or more."
        )
    return values


def check_shares(columns: list[ArrayLike], what: str, periods: int | None = None) -> NDArray:
    """Return shares [period, column] that sum to 1, from a number or a list for each column, or raise an error."""
    lists = [_numbers(column, f"one of the {what}") for column in columns]
    periods = periods or max(map(len, lists))
    if any(len(values) not in (1, periods) for values in lists):
        raise InputError(
            f"the {what} have {max(map(len, lists))} entries, or unequal numbers. Give each one number, or one for "
            f"each period, of which there are {periods}."
        )
    shares = np.stack([np.broadcast_to(values, periods) for values in lists], axis=1)
    if not np.all(shares >= 0):
        raise InputError(f"the {what} hold {shares[~(shares >= 0)][0]:g}. Give shares between 0 and 1.")
    for entry in np.flatnonzero(np.abs(shares.sum(axis=1) - 1) > SUM_TOLERANCE)[:1]:
        when = f" in period {entry + 1}" if periods > 1 else ""
        raise InputError(f"the {what} sum to {shares[entry].sum():.8g}{when}. Make them sum to 1.")
    return shares / shares.sum(axis=1, keepdims=True)


def _numbers(values: ArrayLike, what: str) -> NDArray:
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{what} is {str(values)[:60]}. Give a number or a list of numbers.")
    return array
