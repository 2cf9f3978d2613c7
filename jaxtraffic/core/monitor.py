"""What the host does between a method's compiled chunks: it reports the progress, and writes checkpoints."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

import jax
from jax.typing import ArrayLike

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.outcome import Progress
from jaxtraffic.core.progress_bar import progress_bar
from jaxtraffic.core.record import HasRecord
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.pytrees import Tree

ProgressCallback = Callable[[Progress], None]


class Fingerprint(NamedTuple):
    """What a solve must share with a checkpoint to resume from it.

    Attributes:
        problem: The problem, with its functions as the user gave them.
        entries: Returns words, counts and pytrees by name. It is called only if a checkpoint is read or written.
    """

    problem: Any
    entries: Callable[[], Mapping[str, Any]]


class Checkpointer:
    """Tracks, by name, the states from which a solve could resume. This base class keeps none of them.

    To resume, a solver's host code runs again from its start, and restores each state as it comes to it. The names, and
    those of the states' fields, are the checkpoint format: changing one needs a migration in `io.checkpoints`. Only
    the padding at the end of an axis may depend on the number of devices.
    """

    def solve(self, solve_from: Callable[[Any], Any]) -> Any:
        """Return the solution. `solve_from` takes a solution to start from, or None for the user's own start."""
        return solve_from(None)

    def restore(self, name: str, fresh: Tree, donate: bool = False) -> Tree:
        """Return and track the checkpoint's state of that name; or `fresh`, if there is none or it has been used.

        With `donate`, each array of `fresh` is freed before the one that replaces it is made.
        """
        return fresh

    def track(self, name: str, state: Any) -> None:
        """Put a state into the next checkpoint, in place of any other of that name."""

    def discard(self, name: str) -> None:
        """Leave the state of that name out of the next checkpoint."""

    def save_if_due(self) -> None:
        """Write the tracked states if it is time or a signal has come. After a signal, end the solve."""

    def save_if_postponed(self) -> None:
        """Write the tracked states if a checkpoint was due, and was put off because writing takes long."""


class CheckpointSettings(Protocol):
    """The part of `jaxtraffic.Checkpoints` that the driver sees."""

    def _open(self, fingerprint: Fingerprint, hardware: Hardware) -> AbstractContextManager[Checkpointer]: ...


class Monitor(NamedTuple):
    """Reports and checkpoints one stage of a solve, or the whole solve until `stage` has named a part of it.

    Attributes:
        hardware: The devices that hold the state.
        progress: The user's callback, if any.
        checkpointer: Is shared by all stages.
        criterion: The name of the quantity that is reported.
        name: The stage's name in a checkpoint.
        title: The stage's name in the progress.
    """

    hardware: Hardware = Hardware()
    progress: ProgressCallback | None = None
    checkpointer: Checkpointer = Checkpointer()
    criterion: str = "gap"
    name: str = ""
    title: str = ""

    def stage(self, name: str, title: str | None = None) -> "Monitor":
        """Return the monitor of a stage within this one. Its name and title are appended to this one's."""
        return self._replace(name=self.name + name, title=self.title + (name if title is None else title))

    def restore(self, suffix: str, fresh: Tree, donate: bool = False) -> Tree:
        """Call `Checkpointer.restore` with this stage's name and the suffix."""
        return self.checkpointer.restore(self.name + suffix, fresh, donate)

    def track(self, suffix: str, state: Any) -> None:
        """Call `Checkpointer.track` with this stage's name and the suffix."""
        self.checkpointer.track(self.name + suffix, state)

    def discard(self, suffix: str) -> None:
        """Call `Checkpointer.discard` with this stage's name and the suffix."""
        self.checkpointer.discard(self.name + suffix)

    def after_chunk(self, state: HasRecord, tolerance: ArrayLike) -> None:
        """Report the state's progress, and write a checkpoint if one is due."""
        if self.progress:
            iterations, value, bound = jax.device_get((state.record.iterations, state.record.value, tolerance))
            self.progress(Progress(self.title, int(iterations), self.criterion, float(value), float(bound)))
        self.track("", state)
        self.checkpointer.save_if_due()


@contextmanager
def open_monitor(
    hardware: Hardware,
    criterion: str,
    progress: ProgressCallback | bool | None,
    checkpoints: CheckpointSettings | None,
    fingerprint: Fingerprint,
    is_traced: bool,
) -> Iterator[Monitor]:
    """Yield the monitor of a whole solve, from the user's arguments. A traced solve has no checkpoints."""
    if checkpoints is not None and not hasattr(checkpoints, "_open"):
        raise InputError(f"checkpoints is {checkpoints!r}. Give `jaxtraffic.Checkpoints(path)`.")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress is {progress!r}. Give True for a bar, or a function such as print.")
    with ExitStack() as stack:
        if isinstance(progress, bool):
            progress = stack.enter_context(progress_bar()) if progress and hardware.is_leader else None
        checkpointer = Checkpointer()
        if checkpoints is not None and not is_traced:
            checkpointer = stack.enter_context(checkpoints._open(fingerprint, hardware))
        yield Monitor(hardware, progress, checkpointer, criterion)
