"""Checkpoints of a running solve, and resuming from one."""

import math
import os
import signal
import time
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

from jaxtraffic._version import __version__
from jaxtraffic.core.hardware import Hardware, to_host
from jaxtraffic.core.monitor import Checkpointer, Fingerprint
from jaxtraffic.errors import InputError, located, warn
from jaxtraffic.io.archive import Stream, read_archive, write_archive
from jaxtraffic.io.fingerprints import differences, summarise
from jaxtraffic.io.migrations import Stages, migrate
from jaxtraffic.io.signals import deferred_signals
from jaxtraffic.io.versions import CHECKPOINT_VERSION, require_known_version
from jaxtraffic.numerics.pytrees import Tree

# An array is brought to the host in pieces of at most this many bytes, or else of single rows.
_PIECE_BYTES = 2**27


@dataclass(frozen=True)
class Checkpoints:
    """Give this to a model's `solve`, to write its state at intervals, and before SIGTERM or Ctrl-C takes effect.

    Attributes:
        path: The file. Each checkpoint replaces the last, atomically. On several hosts, all must see it.
        every: The seconds of solving between two checkpoints.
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
    def _open(self, fingerprint: Fingerprint, hardware: Hardware) -> Iterator[Checkpointer]:
        with deferred_signals() as signals:
            checkpointer = _FileCheckpointer(Path(self.path), self.every, fingerprint, hardware, signals)
            if self.resume:
                checkpointer.read()
            yield checkpointer
            checkpointer.save_if_signalled()


class _FileCheckpointer(Checkpointer):
    """Writes the tracked states to one file, and restores them from it."""

    def __init__(
        self, path: Path, every: float, fingerprint: Fingerprint, hardware: Hardware, signals: list[int]
    ) -> None:
        self._path = path
        self._every = every
        self._fingerprint = fingerprint
        self._hardware = hardware
        self._signals = signals
        self._written_at = time.monotonic()
        self._tracked: dict[str, Any] = {}
        self._stored: Stages = {}

    @cached_property
    def _summary(self) -> dict[str, Any]:
        return summarise(self._fingerprint())

    def read(self) -> None:
        """Open the file, if there is one. Raise an `InputError` if it is of another problem."""
        exists = self._path.exists()
        some_see, some_do_not = self._hardware.max_over_processes(exists, not exists)
        if some_see and some_do_not:
            raise InputError(f"only some of the hosts see {self._path}. Put it on a file system that they share.")
        if not exists:
            return
        with located(self._path):
            header, arrays = read_archive(self._path)
            require_known_version(header.get("format_version"), CHECKPOINT_VERSION)
            if keys := differences(header["identity"], self._summary):
                raise InputError(
                    "this checkpoint is of a different scenario: it has another "
                    f"{'model' if 'model' in keys else ', '.join(keys)}. Restore what was changed, write to another "
                    "place, or start afresh without resuming."
                )
        stages: Stages = {}
        for key, array in arrays.items():
            stage, _, leaf = key.partition("/")
            stages.setdefault(stage, {})[leaf] = array
        self._stored = migrate(stages, self._summary["model"], header["format_version"])

    def restore(self, name: str, fresh: Tree) -> Tree:
        if (stored := self._stored.pop(name, None)) is not None:
            leaves = _named_leaves(fresh)
            if leaves.keys() != stored.keys() or any(np.ndim(leaves[key]) != stored[key].ndim for key in stored):
                raise InputError(f"{self._path}: this checkpoint is of another optimiser. Use that, or start afresh.")
            restored = [_restore_leaf(leaves[key], stored[key]) for key in leaves]
            fresh = jax.tree.unflatten(jax.tree.structure(fresh), restored)
        self.track(name, fresh)
        return fresh

    def track(self, name: str, state: Any) -> None:
        self._tracked[name] = state

    def discard(self, name: str) -> None:
        self._tracked.pop(name, None)

    def save_if_due(self) -> None:
        self._stored.clear()  # The solve has taken a step, so whatever is left is out of date.
        if number := self.save_if_signalled(or_if=time.monotonic() - self._written_at >= self._every):
            # Leaving `deferred_signals` delivers the signal. This ends the solve even if its handler returns.
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def save_if_signalled(self, or_if: bool = False) -> int:
        """Write the file if any process has had a signal. Returns the signal's number, or 0."""
        is_due, number = self._hardware.max_over_processes(or_if, self._signals[0] if self._signals else 0)
        if is_due or number:
            self._write()
            self._written_at = time.monotonic()
        if number:
            self._signals.append(number)
            self._hardware.max_over_processes(0)  # No process may leave before the file is whole.
        return number

    def _write(self) -> None:
        streams = {
            f"{name}/{key}": Stream(np.shape(leaf), np.dtype(getattr(leaf, "dtype", type(leaf))), _pieces(leaf))
            for name, state in self._tracked.items()
            for key, leaf in _named_leaves(state).items()
        }
        failure = None
        if self._hardware.is_leader:
            header = {"format_version": CHECKPOINT_VERSION, "jaxtraffic": __version__, "identity": self._summary}
            try:
                write_archive(self._path, header, streams.items())
            except OSError as error:
                failure = error
        for stream in streams.values():  # Every process must take part in fetching every piece.
            deque(stream.pieces, maxlen=0)
        if failure:
            warn(
                f"no checkpoint could be written to {self._path}: {failure.strerror}. Any earlier one is whole. Free "
                "some space, or check the permissions.",
                RuntimeWarning,
            )


def _named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _pieces(array: Any) -> Iterator[NDArray]:
    """Yield the array on the host, in order, cut along as few leading axes as keep each piece small."""
    shape = np.shape(array)
    leading = 0
    while leading < len(shape) - 1 and math.prod(shape[leading:]) * array.dtype.itemsize > _PIECE_BYTES:
        leading += 1
    for index in np.ndindex(shape[:leading]):
        yield to_host(array[index] if index else array)


def _restore_leaf(fresh: Any, stored: NDArray) -> Any:
    """Return the stored values on the devices of the fresh ones, whose padding they keep."""
    if not isinstance(fresh, jax.Array):
        return np.array(stored)[()] if isinstance(fresh, np.ndarray | np.generic) else stored.item()

    def restore_shard(shard: Any) -> NDArray:
        values = np.array(shard.data)
        kept = np.asarray(stored[shard.index])
        common = tuple(map(slice, map(min, values.shape, kept.shape)))
        values[common] = kept[common]
        return values

    if not isinstance(fresh.sharding, jax.sharding.NamedSharding):
        return jax.device_put(restore_shard(fresh.addressable_shards[0]))
    shards = [jax.device_put(restore_shard(shard), shard.device) for shard in fresh.addressable_shards]
    return jax.make_array_from_single_device_arrays(fresh.shape, fresh.sharding, shards)
