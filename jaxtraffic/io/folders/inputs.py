"""Which files a problem was read from, so that its results never take the place of one."""

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

_being_read: ContextVar[set[Path]] = ContextVar("inputs")
_read_for: WeakKeyDictionary[Any, Collection[Path]] = WeakKeyDictionary()


def note_input(path: Path) -> None:
    """Count a file among the inputs of the scenario that is being loaded, if one is. Every reader calls this."""
    _being_read.get(set()).add(path.resolve())


@contextmanager
def noting_inputs() -> Iterator[set[Path]]:
    """Yield a set that collects the files that are read within the context."""
    token = _being_read.set(set())
    try:
        yield _being_read.get()
    finally:
        _being_read.reset(token)


def set_inputs(problem: Any, paths: Collection[Path]) -> None:
    """Remember the files that a problem was read from."""
    _read_for[_lasting_part(problem)] = paths


def inputs_of(problem: Any) -> Collection[Path]:
    """Return the files from which `load` read this problem, or the one that it is a variation of."""
    return _read_for.get(_lasting_part(problem), ())


def _lasting_part(problem: Any) -> Any:
    """Return a part of a problem that `dataclasses.replace` and a solve pass on unchanged."""
    return getattr(problem, "network", problem._layout)


def listed_inputs(paths: Collection[Path], folder: Path) -> list[str]:
    """Return the paths as a result lists them. Those within its folder are relative, so that the folder can move."""
    folder = folder.resolve()
    return sorted(str(path.relative_to(folder) if path.is_relative_to(folder) else path) for path in paths)


def stored_inputs(attributes: Mapping[str, Any], source: Path) -> list[Path]:
    """Return the inputs that a result lists in its attributes. `source` is its file or its folder."""
    folder = source if source.is_dir() else source.parent
    return [folder / path for path in json.loads(attributes.get("inputs", "[]"))]
