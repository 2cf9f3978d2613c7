"""A worker process that imports Matplotlib while the command solves, and then draws the figures on several cores.

It only shortens `jaxtraffic run`. If it cannot start or fails, the command draws the same figures itself. Run as a
module, this file is the worker. It reads one request from standard input, so it ends when its parent does.
"""

import gc
import io
import json
import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from jaxtraffic.io.folders.staging import staged
from jaxtraffic.io.results.reading import MAX_LOADED_BYTES, RESULT_FILE, open_lazily, open_result
from jaxtraffic.plot.saving import file_name, result_drawings, result_figures, save_figure, save_figures

if TYPE_CHECKING:
    import xarray


class Draw(Protocol):
    """Draws the result in a folder, and returns the files' names. None may replace one of the `inputs`."""

    def __call__(self, folder: Path, inputs: Collection[Path] = ()) -> list[str]: ...


# A result has about this many figures, so more processes would stand idle.
_MAX_PROCESSES = 4


@contextmanager
def figure_worker() -> Iterator[Draw]:
    """Start the worker, and yield the function that draws."""
    with ExitStack() as stack:
        process = None
        if _process_count() > 1:
            with suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__]
                pipe = subprocess.PIPE
                process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, process_group=0)
                stack.enter_context(process)
                stack.callback(_kill, process)

        def draw(folder: Path, inputs: Collection[Path] = ()) -> list[str]:
            # The worker reads the whole result into its own memory, so the command draws a large one itself.
            if process and (folder / RESULT_FILE).stat().st_size <= MAX_LOADED_BYTES:
                with suppress(OSError, ValueError):  # Drawing in this process will meet and report the same fault.
                    return _request_figures(process, folder, inputs)
            with open_lazily(folder) as dataset:
                return save_figures(result_figures(dataset), folder, inputs=inputs)

        yield draw


def _process_count() -> int:
    """Return how many processes may draw. Only on Linux is it safe to fork once Matplotlib is loaded."""
    return min(len(os.sched_getaffinity(0)), _MAX_PROCESSES) if sys.platform == "linux" else 1


def _request_figures(process: subprocess.Popen, folder: Path, inputs: Collection[Path]) -> list[str]:
    """Have the worker draw the result in the folder, and return the files' names."""
    assert process.stdin is not None
    assert process.stdout is not None
    with staged(folder, inputs) as scratch:
        try:
            os.write(process.stdin.fileno(), json.dumps([str(folder), str(scratch)]).encode() + b"\n")
            return json.loads(process.stdout.readline())
        finally:
            _kill(process)


def _kill(process: subprocess.Popen) -> None:
    """End the worker and the processes that it has forked."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _preload() -> None:
    """Load what xarray and Matplotlib load on first use: readers, fonts, the parser of mathematics and contours."""
    import xarray

    from jaxtraffic.plot.style import new_figure

    xarray.load_dataset(xarray.Dataset({"a": ("x", [0.0])}, {"x": [0]}).to_netcdf(engine="h5netcdf"), engine="h5netcdf")
    figure = new_figure(3)
    figure.add_subplot(xlabel=r"x $x \xi$").contour([[0, 1], [1, 2]])
    figure.savefig(io.BytesIO())


def _save_unclaimed_figures(dataset: "xarray.Dataset", scratch: Path) -> list[str]:
    """Save each figure whose file no other process has created yet, and return the names of all the figures."""
    names = []
    for name, draw in result_drawings(dataset).items():
        names.append(file_name(name))
        try:
            (scratch / names[-1]).touch(exist_ok=False)
        except FileExistsError:
            continue
        save_figure(draw(), scratch / names[-1])
    return names


def _main() -> None:
    """Wait for the paths of a result and of a scratch folder, draw there, and print the files' names."""
    os.nice(10)  # The solver has priority.
    gc.disable()  # What the imports allocate is never garbage, so the collector need not scan it.
    _preload()
    gc.freeze()
    gc.enable()

    folder, scratch = map(Path, json.loads(sys.stdin.readline()))
    dataset = open_result(folder)
    context = multiprocessing.get_context("fork")
    others = [
        context.Process(target=_save_unclaimed_figures, args=(dataset, scratch)) for _ in range(_process_count() - 1)
    ]
    for other in others:
        other.start()
    names = _save_unclaimed_figures(dataset, scratch)
    for other in others:
        other.join()
    if not any(other.exitcode for other in others):
        print(json.dumps(names), flush=True)


if __name__ == "__main__":
    _main()
