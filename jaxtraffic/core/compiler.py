"""Shorten the wait for XLA's compiler.

On a CPU, optimising the machine code takes longer than a small problem takes to solve without it. So a process that
solves one problem and ends, as the command does, may skip that. The choice goes by the problem's size and its
iterations, and never by the clock, so that a run repeats to the last digit.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.numerics.kernels import compile_quickly
from jaxtraffic.numerics.pytrees import is_traced

# Optimising the kernels of a solve takes about this many seconds more than compiling them without it.
_OPTIMISING_SECONDS = 1.5
# A solve whose kernels have cost it this many times as much is compiled again after all.
_PATIENCE = 2.0
# A few passes over an array take this many seconds longer for each of its entries.
_SLOWDOWN_PER_ENTRY = 1e-6

_compiled_shapes: set[int] = set()
_solves_once = False
# The number of iterations for which the kernels stay unoptimised, or None if they are optimised.
_unoptimised_iterations: int | None = None


class Slowdown(NamedTuple):
    """What a solve loses if its kernels are not optimised.

    Attributes:
        seconds: The time that each iteration takes longer, as measured on the machine of the manual's benchmarks.
        iterations: The number of iterations that a solve usually takes.
    """

    seconds: float
    iterations: int


def allow_unoptimised_kernels() -> None:
    """Say that this process runs each kernel for a single solve. JAX's own setting then changes for all of it."""
    global _solves_once
    _solves_once = True
    jax.config.update("jax_disable_most_optimizations", True)  # Until a size is known, kernels only read the input.


def prepare_compiler(slowdown: Slowdown) -> None:
    """Choose whether to optimise the kernels of the work that comes next, if the process has allowed a choice.

    If it has not, a small problem gets the code generator that compiles faster, whose kernels are optimised too.
    """
    global _unoptimised_iterations
    skips = slowdown.seconds * slowdown.iterations < _OPTIMISING_SECONDS
    compile_quickly(skips)
    if not _solves_once:
        return
    _unoptimised_iterations = int(min(_PATIENCE * _OPTIMISING_SECONDS / slowdown.seconds, 1e9)) if skips else None
    jax.config.update("jax_disable_most_optimizations", skips)


def prepare_compiler_for_passes(arrays: Any) -> None:
    """Act as `prepare_compiler` for kernels that pass over these arrays a few times."""
    entries = max(map(np.size, jax.tree.leaves(arrays)))
    prepare_compiler(Slowdown(_SLOWDOWN_PER_ENTRY * entries, 1))


@contextmanager
def compiling_ahead(data: Any, hardware: Hardware, *lowerings: Callable[[], Any]) -> Iterator[None]:
    """Compile kernels that will soon be called in another thread. Each function returns the `lower` of one.

    That is done on a single device and outside a trace, the first time that the kernels' `data` has these shapes. A
    failure is ignored here, since the call itself will meet it.
    """
    leaves, structure = jax.tree.flatten(data)
    shapes = hash((structure, *((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)))
    with ExitStack() as stack:
        if hardware.mesh is None and not is_traced(leaves) and shapes not in _compiled_shapes:
            _compiled_shapes.add(shapes)
            thread = ThreadPoolExecutor(1)
            stack.callback(thread.shutdown, cancel_futures=True)
            for lowering in lowerings:
                thread.submit(lambda lower: lower().compile(), lowering)
        yield


def skips_optimisation() -> bool:
    """Return whether the work in hand is so small that compiling takes most of its time."""
    return _unoptimised_iterations is not None


def unoptimised_until(iterations: int) -> int | None:
    """Return the iteration at which to ask again, or None. A solve that has got there has its kernels compiled anew."""
    global _unoptimised_iterations
    if _unoptimised_iterations is not None and iterations >= _unoptimised_iterations:
        _unoptimised_iterations = None
        jax.config.update("jax_disable_most_optimizations", False)
        jax.clear_caches()
    return _unoptimised_iterations
