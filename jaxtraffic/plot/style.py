"""What all figures share. They are made without pyplot, so no global state is touched and no screen is needed."""

import base64
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# This width in inches is about a column and a half of a journal's page.
WIDTH = 5.2
_SCREEN_DPI = 110
_FRAME_MILLISECONDS = 120

# A model's figures are a table of the functions that draw them, by name.
Drawings = dict[str, Callable[[], Figure]]


class Animation(NamedTuple):
    """The frames of a figure.

    Attributes:
        changing: Those of the figure's artists that differ between frames.
        show: Sets those artists to a frame.
        frames: The frames to show, in order.
    """

    changing: Sequence[Artist]
    show: Callable[[int], None]
    frames: Sequence[int]

    def save(self, figure: Figure, file: Any) -> None:
        """Write a GIF, drawing only what changes. Matplotlib's writer would lay out and draw all for each frame."""
        figure.set_dpi(_SCREEN_DPI)
        canvas = FigureCanvasAgg(figure)
        for artist in self.changing:
            artist.set_animated(True)
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        pictures = []
        for frame in self.frames:
            canvas.restore_region(background)
            self.show(frame)
            for artist in self.changing:
                figure.draw_artist(artist)
            pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        for artist in self.changing:
            artist.set_animated(False)
        self.show(self.frames[len(self.frames) // 2])
        # All frames share one palette, so that the colours do not flicker.
        palette = pictures[len(pictures) // 2].quantize(method=Image.Quantize.MAXCOVERAGE)
        first, *others = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
        first.save(
            file, "GIF", save_all=True, append_images=others, duration=_FRAME_MILLISECONDS, loop=0, optimize=False
        )


class ResultFigure(Figure):
    """A figure that a notebook shows without pyplot. If it has an `animation`, it is shown and saved as a GIF."""

    animation: Animation | None = None

    def savefig(self, fname: Any, **options: Any) -> None:
        """Act as Matplotlib's `savefig`. For the format "gif", write all frames of the animation."""
        file_format = options.get("format") or Path(str(fname)).suffix.removeprefix(".")
        if self.animation is not None and file_format.lower() == "gif":
            self.animation.save(self, fname)
        else:
            super().savefig(fname, **options)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        content = io.BytesIO()
        self.savefig(content, format="png" if self.animation is None else "gif", dpi=_SCREEN_DPI, bbox_inches="tight")
        encoded = base64.b64encode(content.getvalue()).decode()
        if self.animation is None:
            return {"image/png": encoded}
        return {"text/html": f'<img src="data:image/gif;base64,{encoded}" alt="animation">'}


def new_figure(height: float, width: float = WIDTH) -> ResultFigure:
    """Return an empty figure of that size in inches."""
    return ResultFigure(figsize=(width, height), layout="compressed")


def literal(text: Any) -> str:
    """Escape a user's words, which Matplotlib must not read as mathematics."""
    return "".join(character for character in str(text) if character.isprintable()).replace("$", r"\$")


def with_units(label: str, variable: xarray.DataArray) -> str:
    """Return the label, followed by the variable's units unless they only repeat a word of it, as "time" may."""
    units = literal(variable.attrs["units"])
    return label if units in label.split() else f"{label} ({units})"


def rounded(value: float) -> str:
    """Return a number with three significant digits and no exponent, for a label."""
    return f"{float(f'{value:.3g}'):.12g}"
