"""What the host does between a solver's compiled chunks: it reports progress, and keeps a journal to resume from."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import is_traced
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.numerics.outcome import Progress

Tree = TypeVar("Tree")
# What makes a solve the same as another, by names that a user knows: words, and pytrees or iterators of arrays.
Identity = Callable[[], Mapping[str, Any]]


class Journal:
    """The states from which a solve could go on, by name. This one keeps none.

    The names, and those of the states' fields, are part of the checkpoint format. What depends on the number of devices
    may only be padding at the end of an axis.
    """

    def recall(self, name: str, fresh: Tree) -> Tree:
        """Note, and give, what the checkpoint holds under that name, if it is still to be recalled; or else `fresh`."""
        return fresh

    def note(self, name: str, state: Any) -> None:
        """In place of any other of that name."""

    def forget(self, name: str) -> None:
        """Leave it out of the next checkpoint."""

    def pause(self) -> None:
        """Between two chunks, when the notes agree with each other. May write them, and may end the solve."""


class Keeper(Protocol):
    """The part of `jaxtraffic.Checkpoints` that a solver sees."""

    def _journal(self, identity: Identity, hardware: Hardware) -> AbstractContextManager[Journal]: ...


class Supervisor(NamedTuple):
    """For one stage of a solve, or for the whole, before `at` has named a stage."""

    hardware: Hardware = Hardware()
    progress: Callable[[Progress], None] | None = None
    journal: Journal = Journal()
    criterion: str = "gap"
    name: str = ""  # in the journal
    title: str = ""  # in the progress

    def at(self, name: str, title: str | None = None) -> "Supervisor":
        """For a stage within this one."""
        return self._replace(name=self.name + name, title=self.title + (name if title is None else title))

    def recall(self, name: str, fresh: Tree) -> Tree:
        return self.journal.recall(self.name + name, fresh)

    def note(self, name: str, state: Any) -> None:
        self.journal.note(self.name + name, state)


@contextmanager
def supervised(
    hardware: Hardware,
    progress: Callable[[Progress], None] | None,
    checkpoints: Keeper | None,
    identity: Identity,
    given: Any,
) -> Iterator[Supervisor]:
    """There are no checkpoints if what is `given` is traced."""
    if checkpoints is not None and not hasattr(checkpoints, "_journal"):
        raise InputError(f"checkpoints is {checkpoints!r}. Give `jaxtraffic.Checkpoints(path)`.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {progress!r}. Give a function, such as print.")
    if checkpoints is None or is_traced(given):
        yield Supervisor(hardware, progress)
        return
    with checkpoints._journal(identity, hardware) as journal:
        yield Supervisor(hardware, progress, journal)
