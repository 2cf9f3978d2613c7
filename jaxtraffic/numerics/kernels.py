"""Kernels that are compiled with options of their own, which JAX allows only outside other programs."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any, ClassVar

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()

# XLA divides an operation among threads if it reads a large array, even if it only gathers a few entries from that.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# XLA's older code generator for CPUs compiles a quarter faster. Its small kernels are as fast, except for stencils,
# and its large ones are up to a quarter slower. From JAX 0.11 on there is no such option.
NEW_GENERATOR = "xla_cpu_use_fusion_emitters" if jax.__version_info__ < (0, 11) else None

_is_small = False


def compile_quickly(is_wanted: bool) -> None:
    """Tell each `Kernel` whether the problem is small, so that a solve is shorter than its compilation."""
    global _is_small
    _is_small = is_wanted


class Kernel:
    """Acts as `jax.jit`, but outside a trace on a CPU it chooses XLA's code generator by the size of the problem.

    A small problem gets the older generator if the kernel `may_hurry`, and a large problem gets the newer one.
    """

    _options: ClassVar[dict[str, Any]] = {}
    _if_large: ClassVar[dict[str, Any]] = {NEW_GENERATOR: True} if NEW_GENERATOR else {}

    def __init__(self, function: Callable[..., Any], *, may_hurry: bool = True, **options: Any) -> None:
        update_wrapper(self, function)
        if_small = {NEW_GENERATOR: False} if NEW_GENERATOR and may_hurry else {}
        self._nested = jax.jit(function, **options)
        self._large = jax.jit(function, compiler_options=self._options | self._if_large, **options)
        self._small = jax.jit(function, compiler_options=self._options | if_small, **options)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._kernel()(*arguments, **keywords)

    def lower(self, *arguments: Any) -> Any:
        """Act as the method of a function under `jax.jit`."""
        return self._kernel().lower(*arguments)

    def _kernel(self) -> Any:
        if get_opaque_trace_state() != _NO_TRACE or jax.default_backend() != "cpu":
            return self._nested
        return self._small if _is_small else self._large


class SerialJit(Kernel):
    """A `Kernel` of many small operations. Outside a trace, a CPU runs each of them on a single thread.

    The threads of a divided operation take up to ten times as long to meet as it would take one of them. For a
    large problem it keeps the code generator of the process.
    """

    _options = _ONE_THREAD
    _if_large: ClassVar[dict[str, Any]] = {}
