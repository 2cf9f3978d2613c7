"""What the command does to its process, and the library never does."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import jax

from jaxtraffic.cli.cluster import Cluster
from jaxtraffic.errors import InputError
from jaxtraffic.io.staging import require_writable
from jaxtraffic.numerics.hardware import Hardware, require_equal_shares


def configure_jax() -> None:
    """Turn on float64, and keep compiled kernels between runs, in JAX_COMPILATION_CACHE_DIR or the user's cache."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtraffic"
            require_writable(cache)
        except (InputError, RuntimeError):  # no home, or a read-only one, as on some clusters: compile each time
            return
        jax.config.update("jax_compilation_cache_dir", str(cache))


def hardware_of(devices: int | None, wide: bool | None, cluster: Cluster | None = None) -> Hardware:
    """A CPU is divided into as many devices as are asked for. A cluster uses all that it has, by default."""
    processes = cluster.processes if cluster else 1
    if devices and devices > processes:
        with suppress(RuntimeError):  # JAX is running already
            jax.config.update("jax_num_cpu_devices", -(-devices // processes))
    if cluster:
        require_equal_shares(devices or 0, processes)  # before waiting for the others
        jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM from the checkpoints
        jax.distributed.initialize(**cluster.arguments())
    return Hardware.of(jax.devices() if cluster and devices is None else devices, wide)


@contextmanager
def importing(*modules: str) -> Iterator[Callable[[], object]]:
    """Gives a function that starts to import them, in a thread. A failure is met again where one is used."""
    with ThreadPoolExecutor(1) as pool:
        yield cache(lambda: pool.map(import_module, modules))


def output_folder(out: Path | None, name: str) -> Path:
    folder = out or Path("results") / name
    require_writable(folder)
    return folder
