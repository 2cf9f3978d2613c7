"""What the files and the command need to know of a model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import require_choice

if TYPE_CHECKING:
    import xarray

    from jaxtraffic.checking.report import GradientReport
    from jaxtraffic.core.memory import MemoryEstimate
    from jaxtraffic.io.scenarios.schema import Settings

# Each has a module of its name in `io`, which defines MODEL, and one in `plot`, which defines `figures`.
MODEL_NAMES = ("wardrop", "assignment", "ctm", "pdue")


class Variable(NamedTuple):
    """A variable of a result: the names of its dimensions, its values or their `Stream`, and its attributes."""

    dimensions: list[str]
    values: Any
    attributes: dict[str, str]


class Report(NamedTuple):
    """The contents of a result.

    Attributes:
        summary: The entries of the summary.
        dataset: The arrays that are on the host.
        tables: The CSV files, by their names and columns.
        streamed: The arrays that may be too large for the host. Their values are streams, which can be read once.
        crs: The coordinate reference system of the positions, or None.
    """

    summary: dict[str, Any]
    dataset: "xarray.Dataset"
    tables: Mapping[str, Mapping[str, NDArray]]
    streamed: Mapping[str, Variable] = {}
    crs: str | None = None


def labelled(dimensions: str, values: Any, long_name: str, units: str | None = None) -> Variable:
    """Return a variable of a report, with its description and its units."""
    return Variable(dimensions.split(), values, {"long_name": long_name} | ({} if units is None else {"units": units}))


@dataclass(frozen=True)
class ModelIO:
    """How a scenario of one model is read, solved, checked and stored.

    Attributes:
        settings: The schema of its scenarios.
        build: Takes the settings, the scenario's folder and the dtype. Returns the problem.
        solve: Takes the problem, and the keys of [solver] as keywords. Returns the solution.
        report: Takes the solution, the model's table [units], and its table [output] if it has one. Returns what to
            store.
        verify: Takes the problem and a random generator. Yields the title and the report of each check of derivatives.
        estimate_memory: Takes the problem, the hardware, and the keys of [solver] as keywords.
        outputs: Takes the settings and the problem. Returns the file names of the tables and the figures that a run
            will write, as far as they can be told before the solve.
        start: Takes a stored result and the problem. Returns the `start` of `solve`, if the model has one.
        smaller: Takes the settings and the problem. Yields changes of keys that make a large scenario small enough for
            `verify`, the smallest first.
        error_orders: Takes the problem. Returns the powers of the spacing that lead the objective's error, or None if
            the objective has no limit. A model without a grid has no such function.
        refined: Takes the problem and how many times finer its grid is to be. Returns the keys that a mesh study
            changes beside the spacing.
        trip_costs: Takes the solution. Returns the costs that a mesh study extrapolates beside the objective, and the
            relative error that the solver may have left in them.
    """

    settings: type["Settings"]
    build: Callable[[Any, Path, np.dtype], Any]
    solve: Callable[..., Any]
    report: Callable[..., Report]
    verify: Callable[[Any, np.random.Generator], Iterable[tuple[str, "GradientReport"]]]
    estimate_memory: Callable[..., "MemoryEstimate"]
    outputs: Callable[[Any, Any], Iterable[str]]
    start: Callable[["xarray.Dataset", Any], NDArray] | None = None
    smaller: Callable[[Any, Any], Iterable[Mapping[str, Any]]] | None = None
    error_orders: Callable[[Any], tuple[float, ...] | None] | None = None
    refined: Callable[[Any, int], Mapping[str, Any]] | None = None
    trip_costs: Callable[[Any], tuple[Any, Any]] | None = None


def model_named(name: str) -> ModelIO:
    """Import the readers of the model of that name, and return them."""
    require_choice("model", name, MODEL_NAMES)
    return import_module(f"jaxtraffic.io.{name}").MODEL
