"""Tell whether a checkpoint is of the same problem, although another platform rounds its numbers differently."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

# Arrays are the same if their projections on two fixed waves differ by less than this share of their norm.
_AGREEMENT = {"float32": 4e-6, "float64": 1e-12}
_FREQUENCIES = (2.399963229728653, 1.0)


def signatures(identity: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON can hold them. Words and counts stand for themselves."""
    return {
        name: value if isinstance(value, str | int) else [_signature(leaf) for leaf in _leaves(value)]
        for name, value in identity.items()
    }


def differences(stored: Mapping[str, Any], own: Mapping[str, Any]) -> list[str]:
    """The names under which they disagree. One that a later release has added is not held against a checkpoint."""
    return [name for name in stored if name in own and not _agree(stored[name], own[name])]


def _leaves(value: Any) -> Iterable[Any]:
    return value if isinstance(value, Iterator) else jax.tree.leaves(value)


def _signature(leaf: Any) -> dict[str, Any]:
    values = np.asarray(leaf)
    if values.dtype.name not in _AGREEMENT:
        return {"exact": _digest(values)}
    finite = np.where(np.isfinite(values), values, 0).ravel().astype(float)
    size = np.abs(finite).max(initial=0) or 1.0
    places, scaled = np.arange(finite.size), finite / size
    return {
        "exact": _digest(np.where(np.isfinite(values), 0, np.where(values > 0, 1, -1))),
        "projections": [float(size * (scaled @ np.cos(frequency * places))) for frequency in _FREQUENCIES],
        "margin": float(_AGREEMENT[values.dtype.name] * size * np.linalg.norm(scaled)),
    }


def _digest(values: np.ndarray) -> str:
    content = values.astype("<i8").tobytes() if values.dtype.kind in "biu" else str(values.tolist()).encode()
    return hashlib.sha256(str(values.shape).encode() + content).hexdigest()


def _agree(stored: Any, own: Any) -> bool:
    if not (isinstance(stored, list) and isinstance(own, list)):
        return stored == own
    return len(stored) == len(own) and all(
        one["exact"] == other["exact"]
        and all(
            abs(a - b) <= one["margin"]
            for a, b in zip(one.get("projections", ()), other.get("projections", ()), strict=False)
        )
        for one, other in zip(stored, own, strict=True)
    )
