"""A process that loads Matplotlib while the command imports JAX, and then draws its result on several cores.

Run as a module, this is that process. If it is still waiting when its parent ends, it leaves too.
"""

import gc
import io
import json
import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtraffic.io.results import open_result
from jaxtraffic.io.staging import staged
from jaxtraffic.plot.saving import file_name, result_figures, save_figure, save_figures

if TYPE_CHECKING:
    import xarray

Draw = Callable[["xarray.Dataset", Path], list[str]]

_MOST_HANDS = 4
# The painter reads all of the result, so a larger one is drawn where it already is.
_LARGEST_BYTES = 2**28


@contextmanager
def painter() -> Iterator[Draw]:
    """Gives a function that draws a result, which must be stored in the folder, and returns the files' names."""
    with ExitStack() as stack:
        process = None
        if _hands() > 1:
            with suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__]
                pipe = subprocess.PIPE
                process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, process_group=0)
                stack.enter_context(process)
                stack.callback(_dismiss, process)

        def draw(dataset: "xarray.Dataset", folder: Path) -> list[str]:
            if process and dataset.nbytes <= _LARGEST_BYTES:
                with suppress(OSError, ValueError):  # whatever went wrong will be met again below, and reported
                    return _drawn_by(process, folder)
            return save_figures(result_figures(dataset), folder)

        yield draw


def _hands() -> int:
    """Only on Linux is it safe to fork once Matplotlib is loaded."""
    return min(len(os.sched_getaffinity(0)), _MOST_HANDS) if sys.platform == "linux" else 1


def _drawn_by(process: subprocess.Popen, folder: Path) -> list[str]:
    assert process.stdin is not None
    assert process.stdout is not None
    with staged(folder) as scratch:
        try:
            os.write(process.stdin.fileno(), json.dumps([str(folder), str(scratch)]).encode() + b"\n")
            return json.loads(process.stdout.readline())
        finally:
            _dismiss(process)


def _dismiss(process: subprocess.Popen) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _warm_up() -> None:
    """Load what xarray and Matplotlib load on first use: readers, fonts, the parser of mathematics, contours."""
    import xarray

    from jaxtraffic.plot.style import new_figure

    xarray.load_dataset(xarray.Dataset({"a": ("x", [0.0])}, {"x": [0]}).to_netcdf(engine="h5netcdf"), engine="h5netcdf")
    figure = new_figure(3)
    figure.add_subplot(xlabel=r"x $x \xi$").contour([[0, 1], [1, 2]])
    figure.savefig(io.BytesIO())


def _share_of_figures(dataset: "xarray.Dataset", scratch: Path) -> list[str]:
    """Save those that no other process has taken. Returns the names of all."""
    names = []
    for name, figure in result_figures(dataset):
        names.append(file_name(name, figure))
        try:
            (scratch / names[-1]).touch(exist_ok=False)
        except FileExistsError:
            continue
        save_figure(figure, scratch / names[-1])
    return names


def _serve() -> None:
    gc.disable()
    os.nice(10)  # the solver comes first
    _warm_up()
    gc.freeze()
    gc.enable()

    folder, scratch = map(Path, json.loads(sys.stdin.readline()))
    dataset = open_result(folder)
    forks = multiprocessing.get_context("fork")
    others = [forks.Process(target=_share_of_figures, args=(dataset, scratch)) for _ in range(_hands() - 1)]
    for other in others:
        other.start()
    names = _share_of_figures(dataset, scratch)
    for other in others:
        other.join()
    if not any(other.exitcode for other in others):
        print(json.dumps(names), flush=True)


if __name__ == "__main__":
    _serve()
