"""The figures of a result of any model: for Python, or written into a folder."""

import os
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import xarray
from matplotlib.figure import Figure

from jaxtraffic.errors import InputError, require_choice, suggestion
from jaxtraffic.io.folders.staging import staged
from jaxtraffic.io.models import MODEL_NAMES
from jaxtraffic.io.results.reading import open_result
from jaxtraffic.plot.style import Drawings

if TYPE_CHECKING:
    from jaxtraffic.core.outcome import Outcome

_DOTS_PER_INCH = 200


def figures(source: "Outcome | xarray.Dataset | str | os.PathLike[str]") -> Mapping[str, Figure]:
    """Return the figures that `jaxtraffic run` would write, by name. Each is drawn when it is first asked for.

    They are Matplotlib's figures, which a notebook shows and `savefig` writes. The figure named "animation" plays in a
    notebook, and can be saved as a GIF.

    Args:
        source: A solution; a dataset from `to_dataset` or `open_result`; or the folder of a stored result.
    """
    if isinstance(source, str | os.PathLike):
        source = open_result(source)
    elif not isinstance(source, xarray.Dataset):
        from jaxtraffic.io.results.solutions import to_dataset  # A stored result is drawn without the solvers.

        source = to_dataset(source)
    if "model" not in source.attrs:
        raise InputError("this dataset is not a result of jaxtraffic. Give one from `to_dataset` or `open_result`.")
    return _Figures(result_drawings(source))


class _Figures(Mapping[str, Figure]):
    """A mapping that draws each figure on first use, and then keeps it."""

    def __init__(self, drawings: Drawings) -> None:
        self._drawings = {name: cache(draw) for name, draw in drawings.items()}

    def __getitem__(self, name: str) -> Figure:
        if name not in self._drawings:
            raise KeyError(f"this result has no figure {name!r}. {suggestion(str(name), self)}")
        return self._drawings[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._drawings

    def __iter__(self) -> Iterator[str]:
        return iter(self._drawings)

    def __len__(self) -> int:
        return len(self._drawings)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(self)}>"


def result_drawings(dataset: xarray.Dataset) -> Drawings:
    """Return the functions that draw the figures of a result, by its model's module."""
    require_choice("model", dataset.attrs["model"], MODEL_NAMES)
    return import_module(f"jaxtraffic.plot.{dataset.attrs['model']}").figures(dataset)


def save_figures(
    drawings: Drawings, folder: Path, file_format: str = "png", inputs: Collection[Path] = ()
) -> list[str]:
    """Draw the figures into the folder, and return the files' names. None may replace one of the `inputs`."""
    with staged(folder, inputs) as scratch:
        for name, draw in drawings.items():
            draw().savefig(scratch / file_name(name, file_format), dpi=_DOTS_PER_INCH, bbox_inches="tight")
    return [file_name(name, file_format) for name in drawings]


def file_name(name: str, file_format: str = "png") -> str:
    """Return the name of a figure's file. The animation is always a GIF."""
    return f"{name}.{'gif' if name == 'animation' else file_format}"
