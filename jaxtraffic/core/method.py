"""The protocol that every method of every model follows.

A method's module defines a `State` that carries a `Record`, an `init` that makes the first state, a pure `step`, and a
`run` that passes those to `core.loop.iterate`. A `Method` names that `run` for the driver.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.monitor import Monitor
from jaxtraffic.core.record import HasRecord
from jaxtraffic.core.stopping import StoppingCriteria

Options = TypeVar("Options")


class Run(NamedTuple, Generic[Options]):
    """The settings of one call of `solve`, as the driver passes them to the model and to its method.

    Attributes:
        method: The name of the method, as the user gave it.
        options: The arguments of `solve` that only this model has.
        hardware: The devices, and the variant of the kernels.
        stopping: When to stop.
        monitor: Reports the progress, and writes the checkpoints.
    """

    method: str
    options: Options
    hardware: Hardware
    stopping: StoppingCriteria
    monitor: Monitor


class Method(NamedTuple):
    """An algorithm that solves a model's discrete problem.

    Attributes:
        name: What the user calls it.
        run: Takes the discrete problem and the `Run`, and returns the model's `Result`, which holds the last `Record`.
        max_iterations: The default limit of its iterations.
        criterion: The name of the quantity that the tolerance bounds.
        tolerance: Its default tolerance, if that is not the model's.
        alias_of: The method that this one is under another name. The two can resume each other's checkpoints.
    """

    name: str
    run: Callable[[Any, Run], HasRecord]
    max_iterations: int
    criterion: str = "gap"
    tolerance: float | None = None
    alias_of: str | None = None

    def alias(self, name: str) -> "Method":
        """Return the same method under another name."""
        return self._replace(name=name, alias_of=self.name)


def by_name(*methods: Method) -> dict[str, Method]:
    """Return a table of the methods by their names."""
    return {method.name: method for method in methods}
