"""Finite differences along one direction, and what they say of a slope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Each step is a tenth of the one before.
_STEPS = 3
# A slope's jump shrinks with the step where the function is smooth. It stays within this factor at a kink.
_STEADY = 3.0
_SECOND_ORDER = 1.7


class Differences(NamedTuple):
    steps: NDArray
    forward: NDArray
    backward: NDArray

    @classmethod
    def of(cls, rise: Callable[[float], float], step: float, count: int = _STEPS) -> "Differences":
        """`rise` is the function's change after a step."""
        steps = step / 10.0 ** np.arange(count)
        return cls(steps, *(np.array([rise(sign * h) / (sign * h) for h in steps]) for sign in (1, -1)))

    @property
    def jumps(self) -> NDArray:
        return np.abs(self.forward - self.backward)

    def misses(self, slope: float) -> NDArray:
        return np.nan_to_num(np.abs((self.forward + self.backward) / 2 - slope), nan=np.inf)

    def verdict(self, slope: float, allowed: float) -> str:
        miss, (*_, earlier, jump) = self.misses(slope).min(), self.jumps
        is_steady = self.jumps.max() < _STEADY * self.jumps.min()
        if is_steady and jump > allowed:
            return "kink" if miss <= 2 * jump else "wrong"
        if miss <= allowed:
            return "ok"
        if miss <= 2 * jump and jump > earlier / _STEADY:
            return "noisy" if jump > _STEADY * earlier else "kink"
        return "wrong"

    def order(self, slope: float, allowed: float) -> tuple[bool, float | None]:
        """Whether f(x + h v) − f(x) − h slope falls as h², and its order; None if the function is as good as linear."""
        remainders = np.abs(self.forward - slope)
        if remainders[0] <= allowed:
            return True, None
        with np.errstate(divide="ignore", invalid="ignore"):
            orders = 1 + np.log10(remainders[:-1] / remainders[1:])
        order = float(orders[0] if orders[0] > _SECOND_ORDER else orders.max())
        return order > _SECOND_ORDER, order
