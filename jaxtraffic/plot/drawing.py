"""The command's figures, from Python."""

import os
from collections.abc import Iterator, Mapping

import xarray
from matplotlib.figure import Figure

from jaxtraffic.core.outcome import Outcome
from jaxtraffic.errors import InputError, suggestion
from jaxtraffic.io.results.reading import open_result
from jaxtraffic.io.results.solutions import to_dataset
from jaxtraffic.plot.saving import result_drawings
from jaxtraffic.plot.style import Drawings


def figures(source: Outcome | xarray.Dataset | str | os.PathLike[str]) -> Mapping[str, Figure]:
    """Return the figures that `jaxtraffic run` would write, by name. Each is drawn when it is first asked for.

    They are Matplotlib's figures, which a notebook shows and `savefig` writes. The figure named "animation" plays in a
    notebook, and can be saved as a GIF.

    Args:
        source: A solution; a dataset from `to_dataset` or `open_result`; or the folder of a stored result.
    """
    if isinstance(source, str | os.PathLike):
        source = open_result(source)
    dataset = source if isinstance(source, xarray.Dataset) else to_dataset(source)
    if "model" not in dataset.attrs:
        raise InputError("this dataset is not a result of jaxtraffic. Give one from `to_dataset` or `open_result`.")
    return _Figures(result_drawings(dataset))


class _Figures(Mapping[str, Figure]):
    """A mapping that draws each figure on first use, and then keeps it."""

    def __init__(self, drawings: Drawings) -> None:
        self._drawings = drawings
        self._drawn: dict[str, Figure] = {}

    def __getitem__(self, name: str) -> Figure:
        if name not in self._drawings:
            raise KeyError(f"this result has no figure {name!r}. {suggestion(str(name), self)}")
        if name not in self._drawn:
            self._drawn[name] = self._drawings[name]()
        return self._drawn[name]

    def __contains__(self, name: object) -> bool:
        return name in self._drawings

    def __iter__(self) -> Iterator[str]:
        return iter(self._drawings)

    def __len__(self) -> int:
        return len(self._drawings)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(self)}>"
