"""What every solution says about its own accuracy."""

import enum
import html
import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.core.fields import check_fields, validate
from jaxtraffic.errors import InputError, InputWarning
from jaxtraffic.numerics.pytrees import STATIC, is_traced


class Status(enum.IntEnum):
    """Why a solver stopped.

    The last three are seen only under `jit` or `vmap`. Elsewhere, `INFEASIBLE` and `INVALID` are raised as an
    `InputError`, and after an `OVERFLOW` the solver enlarges its arrays and goes on.

    Attributes:
        CONVERGED: The criterion is within the tolerance.
        ITERATION_LIMIT: The solver has taken `max_iterations` iterations.
        STALLED: More iterations would not help.
        INFEASIBLE: The demand exceeds the capacity. All that was to be computed is NaN.
        INVALID: The problem's numbers are not valid. All that was to be computed is NaN.
        OVERFLOW: The pool of paths was too small.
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
# A summary leaves out these fields, since the message gives them.
_IN_MESSAGE = ("status", "iterations", "criterion_value", "tolerance")


@dataclass(frozen=True)
class Progress:
    """A report from a running solver, which a `progress` function is given.

    Attributes:
        method: The name of the method that is running.
        iterations: The number of iterations so far.
        criterion: The name of the quantity that the tolerance bounds.
        value: The latest value of that quantity.
        tolerance: The value at which the solver will stop.
    """

    method: str
    iterations: int
    criterion: str
    value: float
    tolerance: float


@dataclass(frozen=True, repr=False, eq=False)
class Outcome:
    """The fields that the solutions of all models share.

    Attributes:
        objective: The value of what the model minimises; in `pdue`, which minimises nothing, the cost of all trips.
        gap: A relative measure of the distance from the solution of the discrete problem. It never includes the error
            of the grid or of the time step, and only some gaps are certified bounds:

            - In `wardrop` it is the duality gap, a certified bound on the objective's relative error. It is None for
              the method "adjoint-state".
            - In `assignment` with a deterministic choice it is the relative gap 1 − Σ g τ / Σ w s. For a fixed demand,
              the gap times Σ w s is a certified bound on the objective's error. For an elastic demand it also holds the
              share by which the trips miss their demand function, and is not a bound.
            - In `assignment` with a stochastic choice it is the fixed-point residual ‖w̃ − w‖ / ‖w‖, and not a bound.
            - In `pdue` it is the share of their cost that drivers would save by the best routes in the same traffic. It
              measures how far they are from equilibrium, and is not a bound on the objective's error.
            - In `ctm` it is the objective's relative distance from a lower bound, and so a certified bound on what any
              advice on the solution's paths could still save. It need not be small at the optimum, and is None for a
              cost of the user's own.
        status: Why the solver stopped, as the number of a `Status`.
        iterations: How many iterations it took.
        criterion: The name of the quantity that `tolerance` bounds.
        criterion_value: That quantity's value at the end.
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
        """The status in words, with what to try if the solver fell short."""
        if not self._is_single():
            return "Traced or batched: see `status`."
        status = Status(int(self.status))
        if status == Status.INVALID and (cause := self._cause_of_invalidity()):
            return cause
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

    def _repr_html_(self) -> str | None:
        """Return the summary that a notebook shows: the message, the single numbers, and the shapes of the arrays."""
        if not self._is_single():
            return None
        own = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _IN_MESSAGE}
        arrays = {name: value for name, value in own.items() if isinstance(value, jax.Array | np.ndarray)}
        rows = [(name, f"{float(value):.8g}") for name, value in arrays.items() if not value.ndim]
        shapes = ", ".join(f"{name} {list(value.shape)}" for name, value in arrays.items() if value.ndim)
        cell = '<td style="text-align: left">{}</td>'.format
        table = "".join(f"<tr>{cell(name)}{cell(text)}</tr>" for name, text in [*rows, ("arrays", shapes)])
        title = f"{self._model}.{type(self).__name__}"
        return f"<p><b>{title}</b>: {html.escape(self.message)}</p><table>{table}</table>"

    @property
    def _model(self) -> str:
        """The name of the model, which is that of its package."""
        return type(self).__module__.split(".")[1]

    def _cause_of_invalidity(self) -> str | None:
        """Return the error that the problem would have raised outside a trace, if its checks find one."""
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                validate(check_fields(self.problem))  # type: ignore[attr-defined]
        except InputError as error:
            return f"The problem is not valid: {error}"
        return None

    def _is_single(self) -> bool:
        return isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self.status) and self.status.ndim == 0
