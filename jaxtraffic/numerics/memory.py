"""Refuse work that cannot fit in memory, before any of it is allocated."""

import math
import os
from pathlib import Path

import jax

from jaxtraffic.errors import InputError

# Where Linux states the limit of a container, in cgroup versions 2 and 1.
_CGROUP_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def available_bytes() -> float:
    """The memory of the default device: a GPU's own, or the host's within its container's limit."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no such limit, or "max"
            continue
    return min(limits)


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    available = available_bytes()
    if needed_bytes > available:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory, and there is {available / 1e9:,.1f} GB. "
            f"{remedy}"
        )
