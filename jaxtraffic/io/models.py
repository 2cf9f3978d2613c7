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
    from jaxtraffic.io.schema import Settings
    from jaxtraffic.numerics.memory import Footprint

# Each has a module of its name in `io`, which defines MODEL, and one in `plot`, which defines `figures`.
MODEL_NAMES = ("wardrop", "assignment", "ctm", "pdue")


class Report(NamedTuple):
    """A model's own part of a result: entries of the summary, arrays, and CSV files by name and column."""

    summary: dict[str, Any]
    dataset: "xarray.Dataset"
    tables: Mapping[str, Mapping[str, NDArray]]


def labelled(dimensions: str, values: Any, long_name: str, units: str | None = None) -> tuple[Any, ...]:
    """A variable of a report's dataset."""
    return dimensions.split(), values, {"long_name": long_name} | ({} if units is None else {"units": units})


@dataclass(frozen=True)
class Model:
    """One model's way from a scenario to a result.

    Attributes:
        settings: The schema of its scenarios.
        build: (settings, the scenario's folder, dtype) → problem.
        solve: (problem, **the keys of [solver]) → solution.
        report: (settings, solution) → what to store.
        verify: (problem, a random generator) → the titles and reports of the checks of its derivatives.
        footprint: (problem, hardware, **the keys of [solver]) → what the solve takes.
        start: (a stored result, problem) → the `start` of `solve`, if that has one.
        smaller: (settings, problem) → changes of keys that shrink a large scenario for those, the boldest first.
        error_orders: problem → the powers of the spacing that lead the objective's error, or None if it has no limit.
            A model without a grid has no such function.
        refined: (problem, how many times finer) → the keys that a mesh study changes beside the spacing.
    """

    settings: type["Settings"]
    build: Callable[[Any, Path, np.dtype], Any]
    solve: Callable[..., Any]
    report: Callable[[Any, Any], Report]
    verify: Callable[[Any, np.random.Generator], Iterable[tuple[str, "GradientReport"]]]
    footprint: Callable[..., "Footprint"]
    start: Callable[["xarray.Dataset", Any], NDArray] | None = None
    smaller: Callable[[Any, Any], Iterable[Mapping[str, Any]]] | None = None
    error_orders: Callable[[Any], tuple[float, ...] | None] | None = None
    refined: Callable[[Any, int], Mapping[str, Any]] | None = None


def model_named(name: str) -> Model:
    require_choice("model", name, MODEL_NAMES)
    return import_module(f"jaxtraffic.io.{name}").MODEL
