"""Draw a result's figures into a folder. Matplotlib is imported only if there is something to draw."""

from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtraffic.errors import require_choice
from jaxtraffic.io.models import MODEL_NAMES
from jaxtraffic.io.staging import staged

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 200


def result_figures(dataset: "xarray.Dataset") -> Iterator[tuple[str, "Figure"]]:
    require_choice("model", dataset.attrs["model"], MODEL_NAMES)
    return import_module(f"jaxtraffic.plot.{dataset.attrs['model']}").figures(dataset)


def save_figures(figures: Iterable[tuple[str, "Figure"]], folder: Path, file_format: str = "png") -> list[str]:
    """Returns the files' names."""
    names = []
    with staged(folder) as scratch:
        for name, figure in figures:
            names.append(f"{name}.{file_format}")
            figure.savefig(scratch / names[-1], dpi=_DOTS_PER_INCH, bbox_inches="tight")
    return names
