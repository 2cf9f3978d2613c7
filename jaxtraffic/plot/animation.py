"""A figure that changes, as a GIF."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

_DOTS_PER_INCH, _MILLISECONDS = 110, 120


class Animation(NamedTuple):
    figure: Figure
    changing: Sequence[Artist]
    show: Callable[[int], None]  # sets those to a frame
    frames: Sequence[int]

    def save(self, path: Path) -> None:
        """Only what changes is drawn again. Matplotlib's own writer would lay out and draw all for each frame."""
        self.figure.set_dpi(_DOTS_PER_INCH)
        canvas = FigureCanvasAgg(self.figure)
        for artist in self.changing:
            artist.set_animated(True)
        canvas.draw()
        rest, pictures = canvas.copy_from_bbox(self.figure.bbox), []
        for frame in self.frames:
            canvas.restore_region(rest)
            self.show(frame)
            for artist in self.changing:
                self.figure.draw_artist(artist)
            pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        palette = pictures[len(pictures) // 2].quantize(method=Image.Quantize.MAXCOVERAGE)  # one for all: no flicker
        first, *others = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
        first.save(path, save_all=True, append_images=others, duration=_MILLISECONDS, loop=0, optimize=False)
