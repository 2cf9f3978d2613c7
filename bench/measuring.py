"""Timing and tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    cores = "one core" if hasattr(os, "sched_setaffinity") else "all cores"
    return (
        f"{names[0] if names else platform.machine()}, {cores}; Python {platform.python_version()}; "
        f"JAX {jax.__version__} on {jax.default_backend()}, float64"
    )


def seconds(task: Callable[[], object]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - started


def race(*tasks: Callable[[], object], rounds: int) -> list[float]:
    """Each task's median time after one warm-up. They take turns, so a change in the machine's speed hits all alike."""
    times = [[seconds(task) for task in tasks] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def print_header(*cells: str) -> None:
    print_row(cells)
    print("|" + "---|" * len(cells))


def print_row(cells: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
