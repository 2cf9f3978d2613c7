"""The one loop that drives every iterative solver.

A solver is a pure `step(data, state) -> state`, whose state carries a `Record`. On the host, `iterate` runs the steps
in compiled chunks, between which it reports progress, writes checkpoints and can be interrupted. Under a trace it is a
single `while_loop`. The iterates do not depend on where the chunks end.
"""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int

from jaxtraffic.errors import require_count
from jaxtraffic.numerics.arrays import is_traced
from jaxtraffic.numerics.outcome import Progress, Status
from jaxtraffic.numerics.supervision import Supervisor

NEVER = np.int32(2**31 - 1)
_RUNNING = -1
_HISTORY_ROWS = 1024
# Long enough to hide what a chunk spends on allocating its buffers, short enough for a progress bar and for Ctrl-C.
_CHUNK_SECONDS = 0.5
_CHUNK_GROWTH = 32
# The criterion counts as having made headway when it has fallen by this factor.
_HEADWAY = 0.5


class Record(NamedTuple):
    """A solver's account of itself."""

    iterations: Int[Array, ""]
    value: Float[Array, ""]  # of the criterion
    halt: Int[Array, ""]  # a Status, once a step has found that it cannot go on
    headway_value: Float[Array, ""]
    headway_iteration: Int[Array, ""]
    history: dict[str, Float[Array, " row"]]
    entries: Int[Array, ""]
    stride: Int[Array, ""]  # entries to a row of the history

    @classmethod
    def empty(cls, columns: Iterable[str], dtype: DTypeLike) -> "Record":
        zero, unknown = jnp.int32(0), jnp.array(jnp.inf, dtype)
        history = {name: jnp.full(_HISTORY_ROWS, jnp.nan, dtype) for name in ("iteration", *columns)}
        return cls(zero, unknown, jnp.int32(_RUNNING), unknown, zero, history, zero, jnp.int32(1))

    def extended(self, iterations: ArrayLike, value: Array, **columns: Array) -> "Record":
        """Note that `iterations` more have brought the criterion to `value`."""
        total = self.iterations + iterations
        is_full = self.entries > (_HISTORY_ROWS - 1) * self.stride
        stride = jnp.where(is_full, 2 * self.stride, self.stride)
        row = (self.entries + stride - 1) // stride  # an entry between strides is overwritten by the next

        def written(column: Array, entry: Array) -> Array:
            thinned = column.at[2 * jnp.arange(_HISTORY_ROWS)].get(mode="fill", fill_value=np.nan)
            return jnp.where(
                jnp.arange(_HISTORY_ROWS, dtype=row.dtype) == row,
                entry.astype(column.dtype),
                jnp.where(is_full, thinned, column),
            )

        headway = value < _HEADWAY * self.headway_value
        return Record(
            iterations=total,
            value=value,
            halt=self.halt,
            headway_value=jnp.where(headway, value, self.headway_value),
            headway_iteration=jnp.where(headway, total, self.headway_iteration),
            history=jax.tree.map(written, self.history, {"iteration": total, **columns}),
            entries=self.entries + 1,
            stride=stride,
        )

    def amended(self, value: Array, **columns: Array) -> "Record":
        """Put a better `value` of the criterion, and these entries, in place of the last."""
        row = (self.entries + self.stride - 2) // self.stride
        history = self.history | {name: self.history[name].at[row].set(entry) for name, entry in columns.items()}
        return self._replace(value=value, history=history)

    def halted_if(self, condition: Array, status: Status) -> "Record":
        return self._replace(halt=jnp.where(condition & (self.halt == _RUNNING), status.value, self.halt))

    def resumed_from(self, status: Status, condition: ArrayLike = True) -> "Record":
        return self._replace(halt=jnp.where((self.halt == status.value) & condition, _RUNNING, self.halt))

    @jax.jit
    def handed_over(self) -> "Record":
        """The record for another method to go on with: one's stall does not bind the next."""
        return self.resumed_from(Status.STALLED)._replace(headway_iteration=self.iterations)


class Goal(NamedTuple):
    """When to stop. The last three let one method of a pipeline give way to the next."""

    tolerance: ArrayLike
    max_iterations: ArrayLike
    handover_value: ArrayLike
    handover_iterations: ArrayLike
    patience: ArrayLike

    @classmethod
    def of(cls, tolerance: ArrayLike, max_iterations: int) -> "Goal":
        require_count("max_iterations", max_iterations)
        return cls(tolerance, np.int32(min(int(max_iterations), int(NEVER))), np.float32(0), NEVER, NEVER)

    def handing_over(self, *, at: float, not_before: int) -> "Goal":
        """Also stop once the criterion is down to `at`, if there have been `not_before` iterations."""
        return self._replace(handover_value=np.float32(at), handover_iterations=np.int32(not_before))

    def with_patience(self, iterations: ArrayLike) -> "Goal":
        """Also stop when the criterion has not halved in so many iterations."""
        return self._replace(patience=iterations if is_traced(iterations) else np.asarray(iterations, np.int32))


def is_running(record: Record, goal: Goal) -> Array:
    gives_way = (record.value.astype(np.float32) <= goal.handover_value) & (
        record.iterations >= goal.handover_iterations
    )
    gives_way |= record.iterations - record.headway_iteration >= goal.patience
    is_done = (record.value <= goal.tolerance) | (record.iterations >= goal.max_iterations)
    return (record.halt == _RUNNING) & ~is_done & ~gives_way


def may_be_running(record: Record, goal: Goal) -> bool:
    """False if the host can see that the goal leaves nothing to do, which spares compiling the next method."""
    numbers = record._replace(history={}), goal
    return is_traced((record, goal)) or bool(is_running(*jax.tree.map(np.asarray, numbers)))


def final_status(record: Record, goal: Goal) -> Int[Array, ""]:
    status = jnp.where(record.halt == _RUNNING, Status.ITERATION_LIMIT.value, record.halt)
    is_sound = record.halt <= Status.STALLED.value
    return jnp.where(is_sound & (record.value <= goal.tolerance), Status.CONVERGED.value, status)


def final_history(record: Record) -> dict[str, Any]:
    if is_traced(record):
        return record.history
    history = jax.device_get(record.history)
    written = ~np.isnan(history["iteration"])
    return {name: column[written] for name, column in history.items()}


class _HasRecord(Protocol):
    @property
    def record(self) -> Record: ...


State = TypeVar("State", bound=_HasRecord)


def iterate(
    step: Callable[[Any, State], State],
    data: Any,
    state: State,
    goal: Goal,
    supervisor: Supervisor,
    donate: bool = False,
    in_pieces: bool = False,
) -> State:
    """Step until the goal says to stop. `step` keys the compilation cache, so define it once, at module level.

    If the state is donated it is updated in place, and the one that was given can no longer be read. A step that is
    run `in_pieces` is called and not compiled, so the kernels that it shares with another step are compiled only once.
    """
    if is_traced((data, state, goal)):
        return _chunk(step, data, state, goal, NEVER, None)
    hardware, journal, steps, placement = supervisor.hardware, supervisor.journal, 1, None
    if hardware.mesh is not None:
        state = jax.tree.map(lambda leaf: leaf if _is_on_mesh(leaf) else hardware.whole(leaf), state)
        placement = tuple(leaf.sharding for leaf in jax.tree.leaves(state))
    state = journal.recall(supervisor.name, state)
    chunk = _steps_from_host if in_pieces else _chunk_in_place if donate else _chunk
    goes_on = may_be_running(state.record, goal)
    while goes_on:
        started = time.perf_counter()
        state = chunk(step, data, state, goal, np.int32(steps), placement)
        goes_on = may_be_running(state.record, goal)
        (steps,) = hardware.agreed(
            max(1, int(steps * min(_CHUNK_GROWTH, _CHUNK_SECONDS / (time.perf_counter() - started))))
        )
        if supervisor.progress:
            iterations, value, tolerance = jax.device_get((state.record.iterations, state.record.value, goal.tolerance))
            supervisor.progress(
                Progress(supervisor.title, int(iterations), supervisor.criterion, float(value), float(tolerance))
            )
        journal.note(supervisor.name, state)
        journal.pause()
    return state


def repeat(stages: Callable[[State], State], state: State, goal: Goal) -> State:
    """Run `stages`, which may call `iterate`, again and again until the goal says to stop."""
    if is_traced((state, goal)):
        return lax.while_loop(lambda state: is_running(state.record, goal), stages, state)
    while may_be_running(state.record, goal):
        state = stages(state)
    return state


def _is_on_mesh(leaf: Any) -> bool:
    return isinstance(getattr(leaf, "sharding", None), jax.sharding.NamedSharding)


def _steps(
    step: Callable[[Any, State], State], data: Any, state: State, goal: Goal, steps: Array, placement: tuple | None
) -> State:
    """The leaves keep their `placement` on the devices, or the next chunk would be compiled again."""

    def goes_on(carry: tuple[State, Array]) -> Array:
        state, remaining = carry
        return (remaining > 0) & is_running(state.record, goal)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, remaining = carry
        return step(data, state), remaining - 1

    state = lax.while_loop(goes_on, advance, (state, steps))[0]
    if placement is None:
        return state
    return lax.with_sharding_constraint(state, jax.tree.unflatten(jax.tree.structure(state), placement))


def _steps_from_host(
    step: Callable[[Any, State], State], data: Any, state: State, goal: Goal, steps: np.int32, _: Any
) -> State:
    for _step in range(steps):
        state = step(data, state)
        if not may_be_running(state.record, goal):
            break
    return state


_chunk = jax.jit(_steps, static_argnames=("step", "placement"))
_chunk_in_place = jax.jit(_steps, static_argnames=("step", "placement"), donate_argnames="state")
