"""Checkpoints of a running solve, and resuming from one."""

import math
import os
import signal
import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtraffic import __version__
from jaxtraffic.errors import InputError, located
from jaxtraffic.io.archive import Stream, read_archive, write_archive
from jaxtraffic.io.signals import held_signals
from jaxtraffic.io.signatures import differences, signatures
from jaxtraffic.io.versions import FORMAT_VERSION, require_known_version
from jaxtraffic.numerics.hardware import Hardware, fetched
from jaxtraffic.numerics.supervision import Identity, Journal, Tree

# An array is brought to the host in pieces of at most so many bytes, or else of single rows.
_PIECE_BYTES = 2**27


@dataclass(frozen=True)
class Checkpoints:
    """Give this to a model's `solve`, to write its state at intervals, and before SIGTERM or Ctrl-C takes effect.

    Attributes:
        path: The file. Each checkpoint replaces the last, atomically. On several hosts, all must see it.
        every: The seconds of solving between two.
        resume: Whether to go on from the file, if it exists. It must be of the same problem and method; the tolerance,
            `max_iterations` and the devices may differ.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    every: float = 300.0
    resume: bool = False

    def __post_init__(self) -> None:
        if not self.every >= 0:
            raise InputError(f"the time between checkpoints is {self.every}. Give a number of seconds, 0 or more.")
        if Path(self.path).is_dir():
            raise InputError(f"{self.path} is a folder. Name a file for the checkpoints, such as checkpoint.npz in it.")

    @contextmanager
    def _journal(self, identity: Identity, hardware: Hardware) -> Iterator[Journal]:
        with held_signals() as signals:
            journal = _FileJournal(Path(self.path), self.every, identity, hardware, signals)
            if self.resume:
                journal.open()
            yield journal
            journal.close()


class _FileJournal(Journal):
    def __init__(self, path: Path, every: float, identity: Identity, hardware: Hardware, signals: list[int]) -> None:
        self._path, self._every, self._identity, self._hardware = path, every, identity, hardware
        self._signals, self._written_at = signals, time.monotonic()
        self._notes: dict[str, Any] = {}
        self._stored: dict[str, dict[str, NDArray]] = {}

    @cached_property
    def _signatures(self) -> dict[str, Any]:
        return signatures(self._identity())

    def open(self) -> None:
        exists = self._path.exists()
        some_see, some_do_not = self._hardware.agreed(exists, not exists)
        if some_see and some_do_not:
            raise InputError(f"only some of the hosts see {self._path}. Put it on a file system that they share.")
        if not exists:
            return
        with located(self._path):
            header, arrays = read_archive(self._path)
            require_known_version(header.get("format_version"))
            if names := differences(header["identity"], self._signatures):
                raise InputError(
                    "this checkpoint is of a different scenario: it has another "
                    f"{'model' if 'model' in names else ', '.join(names)}. Restore what was changed, write to another "
                    "place, or start afresh without resuming."
                )
        for key, array in arrays.items():
            name, _, leaf = key.partition("/")
            self._stored.setdefault(name, {})[leaf] = array

    def recall(self, name: str, fresh: Tree) -> Tree:
        if (stored := self._stored.pop(name, None)) is not None:
            leaves = _named_leaves(fresh)
            if leaves.keys() != stored.keys() or any(np.ndim(leaves[key]) != stored[key].ndim for key in stored):
                raise InputError(f"{self._path}: this checkpoint is of another optimiser. Use that, or start afresh.")
            fresh = jax.tree.unflatten(jax.tree.structure(fresh), [_like(leaves[key], stored[key]) for key in leaves])
        self.note(name, fresh)
        return fresh

    def note(self, name: str, state: Any) -> None:
        self._notes[name] = state

    def forget(self, name: str) -> None:
        self._notes.pop(name, None)

    def pause(self) -> None:
        self._stored.clear()  # the solve has moved on from what is left
        if stop := self._write_if(time.monotonic() - self._written_at >= self._every):
            # Leaving `held_signals` delivers the signal. This is for a handler that lets the program go on.
            raise KeyboardInterrupt if stop == signal.SIGINT else SystemExit(128 + stop)

    def close(self) -> None:
        self._write_if(False)

    def _write_if(self, is_due: bool) -> int:
        """Or if any process has had a signal, which is returned; else 0."""
        due, stop = self._hardware.agreed(is_due, self._signals[0] if self._signals else 0)
        if due or stop:
            self._write()
            self._written_at = time.monotonic()
        if stop:
            self._signals.append(stop)
            self._hardware.agreed(0)  # none may leave before the file is whole
        return stop

    def _write(self) -> None:
        streams = {
            f"{name}/{key}": Stream(np.shape(leaf), np.dtype(getattr(leaf, "dtype", type(leaf))), _pieces(leaf))
            for name, state in self._notes.items()
            for key, leaf in _named_leaves(state).items()
        }
        failure = None
        if self._hardware.is_leader:
            header = {"format_version": FORMAT_VERSION, "jaxtraffic": __version__, "identity": self._signatures}
            try:
                write_archive(self._path, header, streams.items())
            except OSError as error:
                failure = error
        for stream in streams.values():  # every process takes part in fetching every piece
            deque(stream.pieces, maxlen=0)
        if failure:
            warnings.warn(
                f"no checkpoint could be written to {self._path}: {failure.strerror}. Any earlier one is whole. Free "
                "some space, or check the permissions.",
                RuntimeWarning,
                stacklevel=1,
            )


def _named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _pieces(array: Any) -> Iterator[NDArray]:
    shape, leading = np.shape(array), 0
    while leading < len(shape) - 1 and math.prod(shape[leading:]) * array.dtype.itemsize > _PIECE_BYTES:
        leading += 1
    for index in np.ndindex(shape[:leading]):
        yield fetched(array[index] if index else array)


def _like(fresh: Any, stored: NDArray) -> Any:
    """The stored values, on the devices of the fresh ones, whose padding they keep."""
    if not isinstance(fresh, jax.Array):
        return np.array(stored)[()] if isinstance(fresh, np.ndarray | np.generic) else stored.item()

    def part(shard: Any) -> NDArray:
        values, kept = np.array(shard.data), np.asarray(stored[shard.index])
        common = tuple(map(slice, map(min, values.shape, kept.shape)))
        values[common] = kept[common]
        return values

    if not isinstance(fresh.sharding, jax.sharding.NamedSharding):
        return jax.device_put(part(fresh.addressable_shards[0]))
    parts = [jax.device_put(part(shard), shard.device) for shard in fresh.addressable_shards]
    return jax.make_array_from_single_device_arrays(fresh.shape, fresh.sharding, parts)
