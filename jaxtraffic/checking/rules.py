"""Find the hand-written derivative rules through which `jax.grad` of a function would pass."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

_JAX = str(Path(jax.__file__).parent / "_src")
_OURS = str(Path(__file__).parent.parent)


def custom_rules(function: Callable[[Any], Any], point: Any) -> set[str]:
    """Return the function's custom rules, each as "name at file:line". Those of JAX itself are left out."""

    def found_in(jaxpr: Any) -> Iterator[str]:
        for equation in jaxpr.eqns:
            for inner in _jaxprs(tuple(equation.params.values())):
                source = inner.debug_info.func_src_info or "a function with no name"
                if equation.primitive.name.startswith("custom_") and _JAX not in source:
                    yield source
                yield from found_in(inner)

    return set(found_in(jax.make_jaxpr(function)(point).jaxpr))


def is_ours(rule: str) -> bool:
    """Return whether a rule from `custom_rules` is one of this package's."""
    return f" at {_OURS}" in rule


def _jaxprs(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _jaxprs(item)
    elif hasattr(value, "eqns"):
        yield getattr(value, "jaxpr", value)
