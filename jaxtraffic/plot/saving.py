"""Draw a result's figures into a folder. Matplotlib is imported only if there is something to draw."""

from collections.abc import Collection, Iterable, Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from jaxtraffic.errors import InputError, require_choice
from jaxtraffic.io.folders.staging import staged
from jaxtraffic.io.models import MODEL_NAMES

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from jaxtraffic.plot.style import Drawings

_DOTS_PER_INCH = 200
_MARGIN_INCHES = 0.1


def result_drawings(dataset: "xarray.Dataset") -> "Drawings":
    """Return the functions that draw the figures of a result, by its model's module."""
    return _module(dataset).figures(dataset)


def result_figures(dataset: "xarray.Dataset") -> Iterator[tuple[str, "Figure"]]:
    """Yield the name and the figure of each picture of a result."""
    return ((name, draw()) for name, draw in result_drawings(dataset).items())


def comparison_figures(left: "xarray.Dataset", right: "xarray.Dataset") -> list[tuple[str, "Figure"]]:
    """Return the name and the figure of each picture that compares two results."""
    if left.attrs["model"] != right.attrs["model"] or not hasattr(_module(left), "comparison"):
        raise InputError("only two results of the model pdue can be drawn side by side. Draw each without --against.")
    return [("comparison", _module(left).comparison(left, right))]


def _module(dataset: "xarray.Dataset") -> ModuleType:
    require_choice("model", dataset.attrs["model"], MODEL_NAMES)
    return import_module(f"jaxtraffic.plot.{dataset.attrs['model']}")


def save_figures(
    figures: Iterable[tuple[str, "Figure"]], folder: Path, file_format: str = "png", inputs: Collection[Path] = ()
) -> list[str]:
    """Write the figures into the folder, and return the files' names. None may replace one of the `inputs`."""
    names = []
    with staged(folder, inputs) as scratch:
        for name, figure in figures:
            names.append(file_name(name, file_format))
            save_figure(figure, scratch / names[-1])
    return names


def file_name(name: str, file_format: str = "png") -> str:
    """Return the name of a figure's file. The animation is always a GIF."""
    return f"{name}.{'gif' if name == 'animation' else file_format}"


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure or an animation, with tight margins."""
    if path.suffix == ".gif":
        figure.savefig(path)
        return
    # This does what bbox_inches="tight" does, without drawing the figure twice.
    figure.set_dpi(_DOTS_PER_INCH)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(path, dpi=_DOTS_PER_INCH, bbox_inches=figure.get_tightbbox().padded(_MARGIN_INCHES))
