"""Tell whether a checkpoint is of the same problem, although another platform rounds its numbers differently."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxtraffic.numerics.traced_function import TracedFunction

# Two arrays count as equal if their projections on two fixed cosines differ by less than this share of their norm.
_RELATIVE_TOLERANCE = {"float32": 4e-6, "float64": 1e-12}
_FREQUENCIES = (2.399963229728653, 1.0)


def summarise(fingerprint: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fingerprint as JSON can hold it. Words and counts are kept, and each array becomes a few numbers.

    A user's function becomes a digest of its operations, with the summaries of what it closes over.
    """
    return {
        key: value if isinstance(value, str | int) else [_summarise_leaf(leaf) for leaf in _leaves(value)]
        for key, value in fingerprint.items()
    }


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Return the keys under which two summaries disagree.

    A key that only one of them has is a difference too, unless it holds no arrays. So a key cannot lose its check by
    being renamed, and a checkpoint from before a field was added does not resume a problem that uses the field.
    """
    return [key for key in {**stored, **current} if not _agree(stored.get(key, []), current.get(key, []))]


def certain_differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Return the `differences` that remain if a function with other operations may yet be the same function."""

    def as_current(old: Any, new: Any) -> Any:
        if not (isinstance(old, list) and isinstance(new, list) and len(old) == len(new)):
            return old
        return [
            now if "constants" in then and "constants" in now and then["exact"] != now["exact"] else then
            for then, now in zip(old, new, strict=True)
        ]

    return differences({key: as_current(value, current.get(key)) for key, value in stored.items()}, current)


def has_functions(summary: Mapping[str, Any]) -> bool:
    """Return whether a summary holds any function of the user's."""
    return any("constants" in leaf for value in summary.values() if isinstance(value, list) for leaf in value)


def _leaves(value: Any) -> Iterable[Any]:
    return (
        value if isinstance(value, Iterator) else jax.tree.leaves(value, lambda node: isinstance(node, TracedFunction))
    )


def _summarise_leaf(leaf: Any) -> dict[str, Any]:
    if not isinstance(leaf, TracedFunction):
        return _summarise_array(leaf)
    digest = " ".join(program.digest for program in leaf.programs)
    return {"exact": digest, "constants": list(map(_summarise_array, jax.tree.leaves(leaf)))}


def _summarise_array(leaf: Any) -> dict[str, Any]:
    values = np.asarray(leaf)
    if values.dtype.name not in _RELATIVE_TOLERANCE:
        return {"exact": _digest(values)}
    finite = np.where(np.isfinite(values), values, 0).ravel().astype(float)
    size = np.abs(finite).max(initial=0) or 1.0
    scaled = finite / size
    indices = np.arange(finite.size)
    return {
        "exact": _digest(np.where(np.isfinite(values), 0, np.where(values > 0, 1, -1))),
        "projections": [float(size * (scaled @ np.cos(frequency * indices))) for frequency in _FREQUENCIES],
        "margin": float(_RELATIVE_TOLERANCE[values.dtype.name] * size * np.linalg.norm(scaled)),
    }


def _digest(values: np.ndarray) -> str:
    content = values.astype("<i8").tobytes() if values.dtype.kind in "biu" else str(values.tolist()).encode()
    return hashlib.sha256(str(values.shape).encode() + content).hexdigest()


def _agree(stored: Any, current: Any) -> bool:
    if not (isinstance(stored, list) and isinstance(current, list)):
        return stored == current
    return len(stored) == len(current) and all(map(_leaves_agree, stored, current))


def _leaves_agree(stored: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    projections = zip(stored.get("projections", ()), current.get("projections", ()), strict=False)
    return (
        stored["exact"] == current["exact"]
        and all(abs(a - b) <= stored["margin"] for a, b in projections)
        and _agree(stored.get("constants", []), current.get("constants", []))
    )
