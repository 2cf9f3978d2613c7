"""The JAX settings that the command makes, and the library never does."""

import os
from pathlib import Path

import jax

from jaxtraffic.errors import InputError
from jaxtraffic.io.staging import require_writable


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


def output_folder(out: Path | None, name: str) -> Path:
    folder = out or Path("results") / name
    require_writable(folder)
    return folder
