"""Refuse work that cannot fit in memory, before any of it is allocated."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.hardware import Hardware

# Where Linux states the limit of a container, in cgroup versions 2 and 1; and the process's own group, as under Slurm.
_CGROUPS, _LIMIT_FILES = Path("/sys/fs/cgroup"), {"": "memory.max", "memory": "memory.limit_in_bytes"}
_OWN_CGROUPS = Path("/proc/self/cgroup")
# Python, JAX and the compiler.
BASE_BYTES = 0.9e9
_MOST_DEVICES = 1024


class Footprint(NamedTuple):
    """What a solve takes, as far as can be told beforehand.

    Attributes:
        size: (scale, devices) → the peak bytes on each device, for this problem at a scale of 1 or a smaller one.
        describe: scale → that problem in words.
        remedy: What else takes less.
        depth: The steps of an iteration that must follow one another.
    """

    size: Callable[[float, int], float]
    describe: Callable[[float], str]
    remedy: str
    depth: int

    def needed_bytes(self, hardware: Hardware, scale: float = 1) -> float:
        """Of each GPU; or of the host, whose memory the devices of a CPU share."""
        each, local = self.size(scale, hardware.count), hardware.local_devices
        return each if _own_bytes(local[0]) else BASE_BYTES + len(local) * each

    def require(self, hardware: Hardware) -> None:
        """The refusal says what would fit."""
        available = available_bytes(hardware)
        if self.needed_bytes(hardware) <= available:
            return
        ways, base = [], 0 if _own_bytes(hardware.local_devices[0]) else BASE_BYTES
        scales = (0.95**power for power in range(1, 1000))
        if scale := next((scale for scale in scales if self.needed_bytes(hardware, scale) <= available), None):
            ways.append(self.describe(scale))
        counts = range(2, _MOST_DEVICES + 1)
        if count := next((count for count in counts if base + self.size(1, count) <= available), None):
            ways.append(f"this one on {count} {'hosts' if base else 'devices'} of that size")
        what = self.describe(1) + (f", on {hardware.count} devices," if hardware.count > 1 else "")
        fits = f"What would fit: {', or '.join(ways)}. " if ways else ""
        require_memory(self.needed_bytes(hardware), what, fits + self.remedy, hardware)

    def require_anywhere(self) -> None:
        """Before the devices are chosen: all that JAX sees may be used, but a CPU's bring no memory of their own."""
        self.require(Hardware.of(jax.device_count() if _own_bytes(jax.local_devices()[0]) else jax.process_count()))


def available_bytes(hardware: Hardware) -> float:
    """The memory of a device: a GPU's own, or the host's within the limit of its container or job."""
    return _own_bytes(hardware.local_devices[0]) or host_bytes()


def host_bytes() -> float:
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files():
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no such limit, or "max"
            continue
    return min(limits)


def require_memory(needed_bytes: float, what: str, remedy: str, hardware: Hardware | None = None) -> None:
    """On each device of the hardware, or else on the host."""
    available = host_bytes() if hardware is None else available_bytes(hardware)
    if needed_bytes > available:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory, and there is {available / 1e9:,.1f} GB. "
            f"{remedy}"
        )


def _own_bytes(device: Any) -> int | None:
    return (device.memory_stats() or {}).get("bytes_limit")


def _limit_files() -> list[Path]:
    """Of the process's groups and all above them."""
    try:
        groups = dict(line.split(":", 2)[1:] for line in _OWN_CGROUPS.read_text().splitlines())
    except (OSError, ValueError):
        groups = {}
    own = {controller: Path(groups.get(controller, "").lstrip("/")) for controller in _LIMIT_FILES}
    return [
        _CGROUPS / controller / group / _LIMIT_FILES[controller]
        for controller, path in own.items()
        for group in (path, *path.parents)
    ]
