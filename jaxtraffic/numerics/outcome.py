"""What every solution says about its own accuracy."""

import enum
import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.errors import ConvergenceWarning
from jaxtraffic.numerics.arrays import is_traced

# Marks a dataclass field as part of its pytree's structure, so that a new value means a new compilation.
STATIC = {"static": True}


class Status(enum.IntEnum):
    """Why a solver stopped. Outside a trace, `INFEASIBLE` and `INVALID` are raised as `InputError` instead, and
    `OVERFLOW` is mended.
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    INVALID = 4
    OVERFLOW = 5


_ADVICE = {
    Status.ITERATION_LIMIT: "Raise max_iterations, loosen the tolerance, or try another method.",
    Status.STALLED: "More iterations would not help: loosen the tolerance, or try another method.",
    Status.INFEASIBLE: "The demand exceeds the capacity: lower the one or raise the other.",
    Status.INVALID: "The problem's numbers are not valid: solve it outside `jit` and `vmap` to see which.",
    Status.OVERFLOW: "The pool of paths was too small, and cannot grow under a trace: raise pool_scale.",
}


@dataclass(frozen=True)
class Progress:
    """Where a running solver stands: `criterion` names the quantity whose `value` must fall to `tolerance`."""

    method: str
    iterations: int
    criterion: str
    value: float
    tolerance: float


@dataclass(frozen=True, repr=False, eq=False)
class Outcome:
    """The fields that the solutions of all models share.

    Attributes:
        objective: The value of what the model minimises.
        gap: A certified relative bound on the objective's error, or None if the method has no certificate.
        status: Why the solver stopped, as the number of a `Status`.
        iterations: How many iterations it took.
        criterion: The name of the quantity that `tolerance` bounds.
        criterion_value: Its value at the end.
        tolerance: The bound that was asked for.
        history: Columns of equal length, among them "iteration", "objective" and the criterion. A long run is thinned
            evenly. Under a trace the columns have a fixed length, and end in NaN.
        method: The method that was asked for.
    """

    objective: Float[Array, ""]
    gap: Float[Array, ""] | None
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    criterion: str = field(metadata=STATIC)
    criterion_value: Float[Array, ""]
    tolerance: Float[Array, ""]
    history: dict[str, Float[Array, " row"]]
    method: str = field(metadata=STATIC)

    @property
    def converged(self) -> Any:
        """Whether the criterion is within the tolerance: a bool, or an array under a trace or for a batch."""
        if self._is_single():
            return int(self.status) == Status.CONVERGED
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status in words, with what to try if it falls short."""
        if not self._is_single():
            return "Traced or batched: see `status`."
        status = Status(int(self.status))
        article = "an" if self.criterion[0] in "aeiou" else "a"
        reached = (
            f"{int(self.iterations)} iterations, with {article} {self.criterion} of {float(self.criterion_value):.2e}"
        )
        if status == Status.CONVERGED:
            return f"Converged in {reached}."
        cause = status.name.lower().replace("_", " ")
        shortfall = f"{reached} against a tolerance of {float(self.tolerance):.2g}"
        is_unbounded = status <= Status.STALLED and bool(np.isinf(self.criterion_value))
        advice = "No feasible flow was found yet: the demand may be above capacity. " * is_unbounded + _ADVICE[status]
        return f"Not converged ({cause}) after {shortfall}. {advice}"

    def __repr__(self) -> str:
        if self._is_single():
            return f"<{type(self).__name__}: objective {float(self.objective):.9g}. {self.message}>"
        return f"<{type(self).__name__}: traced or batched>"

    def _is_single(self) -> bool:
        return isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self.status) and self.status.ndim == 0


def warn_unless_converged(outcome: Outcome, subject: str = "") -> None:
    if not is_traced(outcome) and not outcome.converged:
        warnings.warn(subject + outcome.message, ConvergenceWarning, stacklevel=3)
