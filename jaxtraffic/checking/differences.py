"""Finite differences along one direction, and what they say of a slope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Each step is a tenth of the one before.
_STEPS = 3
# A slope's jump shrinks with the step where the function is smooth. It stays within this factor at a kink.
_STEADY = 3.0
# A Taylor remainder whose observed order is above this counts as of the second order.
_SECOND_ORDER = 1.7


class Differences(NamedTuple):
    """The forward and the backward difference quotients of a function, for a sequence of falling steps."""

    steps: NDArray
    forward: NDArray
    backward: NDArray

    @classmethod
    def of(cls, change: Callable[[float], float], step: float, count: int = _STEPS) -> "Differences":
        """Take the quotients. `change(h)` is the change of the function after a step of h."""
        steps = step / 10.0 ** np.arange(count)
        return cls(steps, *(np.array([change(sign * h) / (sign * h) for h in steps]) for sign in (1, -1)))

    @property
    def jumps(self) -> NDArray:
        """The difference between the two one-sided slopes, for each step."""
        return np.abs(self.forward - self.backward)

    def misses(self, slope: float) -> NDArray:
        """Return how far the central difference is from the slope, for each step."""
        return np.nan_to_num(np.abs((self.forward + self.backward) / 2 - slope), nan=np.inf)

    def verdict(self, slope: float, allowed: float) -> str:
        """Return "ok", "wrong", "kink" or "noisy" for a slope that may be off by `allowed`."""
        miss = self.misses(slope).min()
        *_, earlier, jump = self.jumps
        is_steady = self.jumps.max() < _STEADY * self.jumps.min()
        if is_steady and jump > allowed:
            return "kink" if miss <= 2 * jump else "wrong"
        if miss <= allowed:
            return "ok"
        if miss <= 2 * jump and jump > earlier / _STEADY:
            return "noisy" if jump > _STEADY * earlier else "kink"
        return "wrong"

    def order(self, slope: float, allowed: float) -> tuple[bool, float | None]:
        """Return whether f(x + h v) − f(x) − h slope falls as h², and its order, which is None if f is linear."""
        remainders = np.abs(self.forward - slope)
        if remainders[0] <= allowed:
            return True, None
        with np.errstate(divide="ignore", invalid="ignore"):
            orders = 1 + np.log10(remainders[:-1] / remainders[1:])
        order = float(orders[0] if orders[0] > _SECOND_ORDER else orders.max())
        return order > _SECOND_ORDER, order
