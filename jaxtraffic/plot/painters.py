"""Processes that load Matplotlib while the command imports JAX, and then share the figures of its result.

Run as a module, this is one of them. It leaves as soon as its parent does.
"""

import gc
import io
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtraffic.io.staging import staged
from jaxtraffic.plot.saving import file_name, result_figures, save_figure, save_figures

if TYPE_CHECKING:
    import xarray

Draw = Callable[["xarray.Dataset", Path], list[str]]

_PAINTERS = 2
# Each reads all of the result, so a larger one is drawn where it already is.
_LARGEST_BYTES = 2**28


@contextmanager
def painters() -> Iterator[Draw]:
    """Gives a function that draws a result, which must be stored in the folder, and returns the files' names."""
    with ExitStack() as stack:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        team = []
        for _ in range(_PAINTERS if cores > 1 else 0):
            with suppress(OSError):
                command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
                painter = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
                team.append(stack.enter_context(painter))
                stack.callback(painter.kill)

        def draw(dataset: "xarray.Dataset", folder: Path) -> list[str]:
            if team and dataset.nbytes <= _LARGEST_BYTES:
                with suppress(OSError, ValueError):  # whatever went wrong will be met again below, and reported
                    return _drawn_by(team, folder)
            return save_figures(result_figures(dataset), folder)

        yield draw


def _drawn_by(team: list[subprocess.Popen], folder: Path) -> list[str]:
    with staged(folder) as scratch:
        for painter in team:
            assert painter.stdin is not None
            os.write(painter.stdin.fileno(), json.dumps([str(folder), str(scratch)]).encode() + b"\n")
        replies = [json.loads(painter.stdout.readline()) for painter in team if painter.stdout]
    return replies[0]


def _paint() -> None:
    from jaxtraffic.io.results import open_result
    from jaxtraffic.plot.style import new_figure

    import_module("jaxtraffic.plot.maps")
    import_module("h5netcdf")
    rehearsal = new_figure(1, 1)  # loads the fonts, and the parser of mathematics
    rehearsal.text(0, 0, r"x $x \xi$")
    rehearsal.savefig(io.BytesIO())
    gc.freeze()
    gc.enable()

    folder, scratch = map(Path, json.loads(sys.stdin.readline()))
    names = []
    for name, figure in result_figures(open_result(folder)):
        names.append(file_name(name, figure))
        try:
            (scratch / names[-1]).touch(exist_ok=False)
        except FileExistsError:  # another has taken it
            continue
        save_figure(figure, scratch / names[-1])
    print(json.dumps(names), flush=True)


if __name__ == "__main__":
    gc.disable()
    if hasattr(os, "nice"):
        os.nice(10)  # the solver comes first
    _paint()
