"""Count, in a run on a CPU, the trips of the loops whose length the compiler does not know.

Within `labelled`, each such loop and each conditional gets a label from its place in the source. The label is a
`jax.named_scope`, and so is found again in a compiled program.
"""

import inspect
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import jax
from jax import lax

import jaxtraffic

_PACKAGE = str(Path(jaxtraffic.__file__).parent)
# These files only pass a call on, in ways that depend on the devices.
_RELAYS = ("hardware.py", "indexing.py")
# A label stands for this many calls of the stack, so a shared loop is told apart by its callers.
_CALLS = 3


@dataclass
class Trips:
    """By label, how often a loop or a conditional was reached, and how often its body or true branch then ran."""

    reached: Counter = field(default_factory=Counter)
    taken: Counter = field(default_factory=Counter)

    def mean(self, source: str) -> float:
        """Return the mean trips of the loop that has this `Instruction.source`, or the share of true branches."""
        labels = re.findall(r"trips_[0-9a-f]{8}", source)
        if not labels or not self.reached[labels[-1]]:
            raise LookupError(f"the run on the CPU never reached {source!r}")
        return self.taken[labels[-1]] / self.reached[labels[-1]]


def count_trips(function: Callable, *arguments: object) -> tuple[Trips, object]:
    """Run a function under `jit`, and return the counts and its result."""
    trips = Trips()
    with labelled(trips):
        result = jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
    return trips, result


@contextmanager
def labelled(trips: Trips | None = None) -> Iterator[None]:
    """Label what is traced within this context, and make it count into `trips` if that is given."""
    while_loop, fori_loop, cond = lax.while_loop, lax.fori_loop, lax.cond

    def tally(counter: str, label: str) -> None:
        if trips is not None:
            jax.debug.callback(lambda: getattr(trips, counter).update([label]))

    @contextmanager
    def scope(body: Callable) -> Iterator[Callable]:
        label = _label()

        def counted(*arguments: object) -> object:
            tally("taken", label)
            return body(*arguments)

        tally("reached", label)
        with jax.named_scope(label):
            yield counted

    def labelled_while(condition: Callable, body: Callable, start: object) -> object:
        with scope(body) as counted:
            return while_loop(condition, counted, start)

    def labelled_fori(lower: object, upper: object, body: Callable, start: object, **options: object) -> object:
        if not isinstance(upper, jax.core.Tracer):
            return fori_loop(lower, upper, body, start, **options)
        with scope(body) as counted:
            return fori_loop(lower, upper, counted, start, **options)

    def labelled_cond(predicate: object, if_true: Callable, if_false: Callable, *operands: object) -> object:
        with scope(if_true) as counted:
            return cond(predicate, counted, if_false, *operands)

    jax.clear_caches()
    try:
        with mock.patch.multiple(lax, while_loop=labelled_while, fori_loop=labelled_fori, cond=labelled_cond):
            yield
    finally:
        jax.clear_caches()


def _label() -> str:
    calls = [
        f"{frame.function}:{frame.lineno}"
        for frame in inspect.stack(context=0)
        if frame.filename.startswith(_PACKAGE) and not frame.filename.endswith(_RELAYS)
    ]
    return f"trips_{zlib.crc32(' '.join(calls[:_CALLS]).encode()):08x}"
