"""What the commands that solve have in common: their options, their settings of JAX, and their checkpoints.

The settings hold for the whole process, so the library never makes them.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import NamedTuple

import jax

from jaxtraffic.cli.cluster import Cluster
from jaxtraffic.cli.terminal import say
from jaxtraffic.core.compiler import allow_unoptimised_kernels
from jaxtraffic.core.hardware import MAX_CPU_DEVICES, Hardware, require_equal_shares
from jaxtraffic.core.monitor import ProgressCallback
from jaxtraffic.core.outcome import Progress
from jaxtraffic.errors import InputError
from jaxtraffic.io.checkpoints.archive import is_checkpoint, is_empty, partial_path
from jaxtraffic.io.folders.staging import require_writable
from jaxtraffic.numerics.kernels import NEW_GENERATOR


class SolveOptions(NamedTuple):
    """The options that `run` and `refine` share."""

    out: Path | None
    plots: bool
    quiet: bool
    resume: bool
    checkpoint_every: float
    devices: int | None
    wide: bool | None


def configure_jax() -> None:
    """Turn on float64, and keep compiled kernels between runs, in JAX_COMPILATION_CACHE_DIR or the user's cache.

    XLA is also told to compile quickly, except where the user's own variables say otherwise.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if NEW_GENERATOR and NEW_GENERATOR not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{NEW_GENERATOR}=false".strip()
    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtraffic"
            require_writable(cache)
        except (InputError, RuntimeError):  # Some clusters have no writable home, so nothing is kept.
            return
        jax.config.update("jax_compilation_cache_dir", str(cache))


def configure_jax_for_one_solve(hardware: Hardware) -> None:
    """Let a small problem on a CPU go without the optimisation of its kernels, unless the user has chosen."""
    if "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ and hardware.local_devices[0].platform == "cpu":
        allow_unoptimised_kernels()


@contextmanager
def importing_meanwhile(progress: ProgressCallback | None, plots: bool) -> Iterator[ProgressCallback]:
    """Yield `progress`, whose first call also starts to import the libraries that will write and draw the result.

    Another thread does that while Python waits for the kernels. Any earlier, it would only take turns with the tracing.
    """
    names = ["xarray", "h5netcdf", *["matplotlib.figure", "matplotlib.backends.backend_agg"] * plots]

    def report(state: Progress) -> None:
        while names:
            thread.submit(import_module, names.pop(0))
        if progress:
            progress(state)

    with ThreadPoolExecutor(1) as thread:
        yield report


def hardware_of(devices: int | None, wide: bool | None, cluster: Cluster | None = None) -> Hardware:
    """Start JAX's devices, and return the hardware.

    A CPU is divided into as many devices as are asked for. A cluster uses all that it has, by default.
    """
    processes = cluster.processes if cluster else 1
    if devices and devices > MAX_CPU_DEVICES * processes:
        raise InputError(
            f"--devices is {devices:,}, and a process can use at most {MAX_CPU_DEVICES}. Ask for as many as there are "
            "GPUs, or cores."
        )
    if devices and devices > processes:
        with suppress(RuntimeError):  # JAX may be running already.
            jax.config.update("jax_num_cpu_devices", -(-devices // processes))
    if cluster:
        require_equal_shares(devices or 0, processes)  # This refusal must come before the wait for the others.
        jax.config.update("jax_enable_preemption_service", False)  # It would take SIGTERM from the checkpoints.
        jax.distributed.initialize(**cluster.arguments())
    hardware = Hardware.of(jax.devices() if cluster and devices is None else devices, wide)
    return replace(hardware, gathers_solution=False)  # The command reads a solution only in pieces.


def output_folder(out: Path | None, name: str) -> Path:
    """Return the folder for the results, once it is known to be writable."""
    folder = out or Path("results") / name
    require_writable(folder)
    return folder


def prepare_checkpoint(path: Path, resume: bool, quiet: bool) -> None:
    """Say whether the solve resumes. If it is not to, move an earlier checkpoint aside so that it is kept."""
    if resume and not quiet:
        say(
            f"Resuming from {path}" if path.exists() else f"There is no {path} yet, so this run starts afresh.",
            aside=True,
        )
    elif is_checkpoint(path) and not resume:
        names = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        path.replace(aside)
        say(
            f"warning: without --resume this run starts afresh. {path} is now {aside.name}: to go on from it, give it "
            "its name back and add --resume.",
            aside=True,
        )


@contextmanager
def advising_resume(path: Path) -> Iterator[None]:
    """If the work is interrupted and there is that checkpoint, add to the error how to go on."""
    try:
        yield
    except KeyboardInterrupt as stop:
        if path.exists():
            stop.add_note(f"To go on from {path}, run the same command with --resume.")
        raise


def remove_checkpoint(path: Path, has_converged: bool) -> None:
    """Remove any half-written checkpoint, and the checkpoint itself unless more iterations could resume from it."""
    partial = partial_path(path)
    if is_checkpoint(partial) or is_empty(partial):
        partial.unlink()
    if has_converged and is_checkpoint(path):
        path.unlink()
