"""The stopping criteria of an iterative method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import RUNNING, Record
from jaxtraffic.errors import require_count
from jaxtraffic.numerics.pytrees import is_traced

# This count of iterations stands for no limit.
NO_LIMIT = np.int32(2**31 - 1)


class StoppingCriteria(NamedTuple):
    """When a loop ends. The last four fields let one method stop early, so that another can take over.

    Attributes:
        tolerance: The loop has converged when the criterion is down to this.
        max_iterations: It stops after this many iterations in all.
        switch_value: It also stops when the criterion is down to this, if there have been `switch_iterations`,
            and the criterion has not halved in the last `switch_patience` of them.
        switch_iterations: See `switch_value`.
        switch_patience: See `switch_value`.
        patience: It also stops when the criterion has not halved in this many iterations.
    """

    tolerance: ArrayLike
    max_iterations: ArrayLike
    switch_value: ArrayLike
    switch_iterations: ArrayLike
    switch_patience: ArrayLike
    patience: ArrayLike

    @classmethod
    def of(cls, tolerance: ArrayLike, max_iterations: int) -> "StoppingCriteria":
        """Return the criteria that stop only at the tolerance or at the limit of iterations."""
        require_count("max_iterations", max_iterations)
        limit = np.int32(min(int(max_iterations), int(NO_LIMIT)))
        return cls(tolerance, limit, np.float32(0), NO_LIMIT, NO_LIMIT, NO_LIMIT)

    def with_switch(self, *, at: float, not_before: int, patience: int = 0) -> "StoppingCriteria":
        """Return criteria that also stop when the criterion is down to `at`, after `not_before` iterations.

        With a `patience`, they stop there only once the criterion has not halved in that many iterations.
        """
        return self._replace(
            switch_value=np.float32(at), switch_iterations=np.int32(not_before), switch_patience=np.int32(patience)
        )

    def aiming_at(self, aim: float, *, accepted: float, patience: int) -> "StoppingCriteria":
        """Return criteria that go on to an `aim` which rounding may not let a method reach.

        They also stop at the `accepted` value, once the criterion has not halved in `patience` iterations.
        """
        return self._replace(tolerance=np.float32(aim)).with_switch(at=accepted, not_before=0, patience=patience)

    def with_patience(self, iterations: ArrayLike) -> "StoppingCriteria":
        """Return criteria that also stop when the criterion has not halved within `iterations` iterations."""
        return self._replace(patience=iterations if is_traced(iterations) else np.asarray(iterations, np.int32))


def should_continue(record: Record, stopping: StoppingCriteria) -> Array:
    """Return whether a method should take another step."""
    is_done = (record.value <= stopping.tolerance) | (record.iterations >= stopping.max_iterations)
    is_near = record.value.astype(np.float32) <= stopping.switch_value
    switches = is_near & (record.iterations >= stopping.switch_iterations)
    switches &= record.iterations_since_halving >= stopping.switch_patience
    is_slow = record.iterations_since_halving >= stopping.patience
    return (record.status == RUNNING) & ~is_done & ~switches & ~is_slow


def may_continue(record: Record, stopping: StoppingCriteria) -> bool:
    """Return `should_continue` on the host, or True under a trace. False spares compiling the next method."""
    scalars = record._replace(history={}), stopping
    return is_traced((record, stopping)) or bool(should_continue(*jax.tree.map(np.asarray, scalars)))


def final_status(record: Record, stopping: StoppingCriteria) -> Int[Array, ""]:
    """Return the number of the `Status` with which a method has ended."""
    status = jnp.where(record.status == RUNNING, Status.ITERATION_LIMIT.value, record.status)
    has_solution = record.status <= Status.STALLED.value
    return jnp.where(has_solution & (record.value <= stopping.tolerance), Status.CONVERGED.value, status)
