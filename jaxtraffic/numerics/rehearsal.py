"""Compile several kernels at once. Half of XLA's work on each is serial, so one by one they leave cores idle."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import jax

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# In a rehearsal: the threads that compile, and the kernels that they have been given.
_STAGE: ContextVar[tuple[ThreadPoolExecutor, set[Any]] | None] = ContextVar("stage", default=None)


def rehearse(play: Callable[..., Any], *arguments: Any) -> None:
    """Call `play` on the shapes of the arguments, once for each set of them, and wait until its kernels are compiled.

    It must do nothing but pass those shapes from one `rehearsable` kernel to the next. JAX remembers the compilations.
    """
    leaves, structure = jax.tree.flatten(_shapes(arguments))
    _rehearse(play, structure, tuple(leaves))


def rehearsable(kernel: Kernel) -> Kernel:
    """For a jitted function. In a rehearsal it starts to compile, and gives only the shapes of its result."""

    @wraps(kernel)
    def call(*arguments: Any) -> Any:
        stage = _STAGE.get()
        if stage is None:
            return kernel(*arguments)
        (pool, begun), offstage = stage, copy_context()
        offstage.run(_STAGE.set, None)  # for the kernels that this one calls
        traced = offstage.run(cast(Any, kernel).trace, *arguments)
        if kernel not in begun:
            begun.add(kernel)
            pool.submit(traced.lower().compile)  # a failure is met again in earnest
        return _shapes(traced.out_info)

    return cast(Kernel, call)


@lru_cache(maxsize=64)
def _rehearse(play: Callable[..., Any], structure: Any, leaves: tuple[Any, ...]) -> None:
    with ThreadPoolExecutor() as pool:
        onstage = copy_context()
        onstage.run(_STAGE.set, (pool, set()))
        onstage.run(play, *structure.unflatten(leaves))


def _shapes(tree: Any) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        own = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(own.shape, own.dtype, weak_type=own.weak_type)

    return jax.tree.map(shape, tree)
