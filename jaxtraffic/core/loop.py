"""The loop that runs the steps of every iterative method.

On the host, `iterate` runs the steps in compiled chunks, between which it reports progress, writes checkpoints and can
be interrupted. Under a trace it is a single `while_loop`. The iterates do not depend on where the chunks end.
The first device decides every stop, for all devices and hosts.
"""

import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxtraffic.core.compiler import unoptimised_until
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.kernel_cache import make_room_for_kernels
from jaxtraffic.core.monitor import Monitor
from jaxtraffic.core.record import HasRecord
from jaxtraffic.core.stopping import NO_LIMIT, StoppingCriteria, may_continue, should_continue
from jaxtraffic.numerics.kernels import Kernel, SerialJit
from jaxtraffic.numerics.pytrees import is_traced

State = TypeVar("State", bound=HasRecord)

# A chunk should be long enough to hide the allocation of its buffers, and short enough for a progress bar and Ctrl-C.
_CHUNK_SECONDS = 0.5
# A chunk has at most this many times the steps of the one before.
_CHUNK_GROWTH = 32
# On a CPU, a problem whose arrays have at most this many entries takes longer to compile than to solve.
_SMALL_SIZE = 50_000


def iterate(
    step: Callable[[Any, State], State],
    data: Any,
    state: State,
    stopping: StoppingCriteria,
    monitor: Monitor,
    donate: bool = False,
    is_serial: bool = False,
) -> State:
    """Repeat `state = step(data, state)` until the criteria say to stop, and return the last state.

    Args:
        step: A kernel under `jax.jit`, or a plain function that does nothing but call such kernels. It keys the
            compilation cache, so define it once, at the top level of a module.
        data: A pytree of all that stays fixed.
        state: The first state. If a checkpoint is being resumed, the state in it takes this one's place.
        stopping: When to stop.
        monitor: Of this stage of the solve.
        donate: Whether to update the state in place, after which the one that was given can no longer be read.
        is_serial: Whether a CPU is to run each operation on one thread, as `SerialJit` describes.
    """
    make_room_for_kernels()  # One solve may run many stages, each of a new size.
    hardware = monitor.hardware
    if is_traced((data, state, stopping)):
        return _chunk(False, False)(step, data, state, stopping, NO_LIMIT, hardware, None)
    shardings = None
    if hardware.mesh is not None:
        state = jax.tree.map(lambda leaf: leaf if _is_on_mesh(leaf) else hardware.replicate(leaf), state)
        shardings = tuple(leaf.sharding for leaf in jax.tree.leaves(state))
    state = monitor.restore("", state, donate)
    chunk: Callable[..., State] = _chunk(donate, is_serial)
    if not isinstance(step, jax.stages.Wrapped) and is_cheaper_from_host(data, hardware):
        chunk = _chunk_from_host
    steps = 1
    continues = may_continue(state.record, stopping)
    while continues:
        started = time.perf_counter()
        pause = unoptimised_until(int(state.record.iterations)) or NO_LIMIT
        until_pause = stopping._replace(max_iterations=np.minimum(stopping.max_iterations, np.int32(pause)))
        state = chunk(step, data, state, until_pause, np.int32(steps), hardware, shardings)
        continues = may_continue(state.record, stopping)
        growth = min(_CHUNK_GROWTH, _CHUNK_SECONDS / (time.perf_counter() - started))
        (steps,) = hardware.max_over_processes(max(1, int(steps * growth)))
        monitor.after_chunk(state, stopping.tolerance)
    return state


def lower_iteration(
    step: Callable[[Any, State], State],
    data: Any,
    state: State,
    stopping: StoppingCriteria,
    hardware: Hardware,
    is_serial: bool,
) -> Any:
    """Return the `lower` of the kernel that `iterate` calls on one device if it may `donate`. Only shapes are read."""
    kernel: Any = _chunk(True, is_serial)
    return kernel.lower(step, data, state, stopping, np.int32(1), hardware, None)


def repeat(stages: Callable[[State], State], state: State, stopping: StoppingCriteria, hardware: Hardware) -> State:
    """Run `stages`, which may itself call `iterate`, again and again until the criteria say to stop."""
    if is_traced((state, stopping)):
        return lax.while_loop(lambda state: hardware.agree(should_continue(state.record, stopping)), stages, state)
    while may_continue(state.record, stopping):
        state = stages(state)
    return state


def _is_on_mesh(leaf: Any) -> bool:
    return isinstance(getattr(leaf, "sharding", None), jax.sharding.NamedSharding)


def is_cheaper_from_host(data: Any, hardware: Hardware) -> bool:
    """Return whether to call a step's kernels one by one, so that those which two methods share are compiled once."""
    return hardware == Hardware() and all(np.size(leaf) <= _SMALL_SIZE for leaf in jax.tree.leaves(data))


def _chunk_from_host(
    step: Callable[[Any, State], State], data: Any, state: State, stopping: StoppingCriteria, steps: np.int32, *_: Any
) -> State:
    """Take the same steps as `_run_steps`, in a Python loop."""
    for _step in range(steps):
        state = step(data, state)
        if not may_continue(state.record, stopping):
            break
    return state


def _run_steps(
    step: Callable[[Any, State], State],
    data: Any,
    state: State,
    stopping: StoppingCriteria,
    steps: Array,
    hardware: Hardware,
    shardings: tuple | None,
) -> State:
    """Take at most `steps` steps. The leaves keep their `shardings`, or the next chunk would be compiled again."""

    def continues(carry: tuple[State, Array]) -> Array:
        state, remaining = carry
        return hardware.agree((remaining > 0) & should_continue(state.record, stopping))

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, remaining = carry
        return step(data, state), remaining - 1

    state = lax.while_loop(continues, advance, (state, steps))[0]
    state = state._replace(record=hardware.agree(state.record))  # type: ignore[attr-defined]
    if shardings is None:
        return state
    return lax.with_sharding_constraint(state, jax.tree.unflatten(jax.tree.structure(state), shardings))


@cache
def _chunk(donate: bool, is_serial: bool) -> Callable[..., Any]:
    """Return `_run_steps` as a kernel."""
    jit = SerialJit if is_serial else Kernel
    return jit(_run_steps, static_argnames=("step", "shardings"), donate_argnames="state" if donate else ())
