"""The settings that the command makes for its whole process, and that the library never makes."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import jax

from jaxtraffic.cli.cluster import Cluster
from jaxtraffic.core.hardware import MAX_CPU_DEVICES, Hardware, require_equal_shares
from jaxtraffic.errors import InputError
from jaxtraffic.io.folders.staging import require_writable


def configure_jax() -> None:
    """Turn on float64, and keep compiled kernels between runs, in JAX_COMPILATION_CACHE_DIR or the user's cache."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtraffic"
            require_writable(cache)
        except (InputError, RuntimeError):  # Some clusters have no writable home, so nothing is kept.
            return
        jax.config.update("jax_compilation_cache_dir", str(cache))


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
