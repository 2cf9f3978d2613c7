"""Congested traffic in JAX. Each model is a subpackage; the functions here read, write and draw."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxtraffic._version import __version__ as __version__
from jaxtraffic.errors import ConvergenceWarning, InputError, InputWarning

if TYPE_CHECKING:
    from jaxtraffic import assignment, ctm, eikonal, grid, network, pdue, wardrop
    from jaxtraffic.checking.gradients import check_gradient
    from jaxtraffic.checking.report import GradientReport
    from jaxtraffic.city.city import City
    from jaxtraffic.core.outcome import Progress, Status
    from jaxtraffic.io.checkpoints.checkpointer import Checkpoints
    from jaxtraffic.io.results.frames import to_frames
    from jaxtraffic.io.results.reading import open_result
    from jaxtraffic.io.results.solutions import save, to_dataset
    from jaxtraffic.io.roads import city_from_roads
    from jaxtraffic.io.scenarios.loading import Scenario, load
    from jaxtraffic.plot.drawing import figures

__all__ = [
    "Checkpoints",
    "City",
    "ConvergenceWarning",
    "GradientReport",
    "InputError",
    "InputWarning",
    "Progress",
    "Scenario",
    "Status",
    "assignment",
    "check_gradient",
    "city_from_roads",
    "ctm",
    "eikonal",
    "figures",
    "grid",
    "load",
    "network",
    "open_result",
    "pdue",
    "save",
    "to_dataset",
    "to_frames",
    "wardrop",
]

# These are imported on first use, so that `jaxtraffic --help` does not wait for JAX, nor a model for the file readers.
_MODULE_OF = {
    "Checkpoints": "io.checkpoints.checkpointer",
    "City": "city.city",
    "GradientReport": "checking.report",
    "Progress": "core.outcome",
    "Scenario": "io.scenarios.loading",
    "Status": "core.outcome",
    "check_gradient": "checking.gradients",
    "city_from_roads": "io.roads",
    "figures": "plot.drawing",
    "load": "io.scenarios.loading",
    "open_result": "io.results.reading",
    "save": "io.results.solutions",
    "to_dataset": "io.results.solutions",
    "to_frames": "io.results.frames",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
