"""Keep a process that compiles many solvers below Linux's limit on memory maps, at which XLA aborts.

Each compiled kernel holds several maps for as long as JAX caches it, and a solver with its gradient up to 2,500.
"""

import gc
from pathlib import Path

import jax
from jax.extend.backend import get_backend

_MAPS = Path("/proc/self/maps")
_MAX_MAPS = Path("/proc/sys/vm/max_map_count")

# This many kernels were alive when the maps were last counted.
_kernels_at_count = 0
# This many maps remained when the caches were last cleared, so clearing them again would not free those.
_lasting_maps = 0


def make_room_for_kernels() -> None:
    """Clear JAX's caches if kernels have taken half of the maps that there was room for.

    Whatever is needed again is compiled again. Call this before work that may compile, also under a trace.
    """
    global _kernels_at_count, _lasting_maps
    kernels = len(get_backend().live_executables())
    if kernels == _kernels_at_count or not (_MAPS.exists() and _MAX_MAPS.exists()):  # Counting takes milliseconds.
        return
    _kernels_at_count = kernels
    if _count_maps() > (_lasting_maps + int(_MAX_MAPS.read_text())) / 2:
        jax.clear_caches()
        gc.collect()
        _lasting_maps = _count_maps()


def _count_maps() -> int:
    return _MAPS.read_bytes().count(b"\n")
