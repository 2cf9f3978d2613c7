"""What will not fit is refused before it is allocated, and every command reports a lack of memory as bad input."""

import errno
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError, assignment, wardrop
from jaxtraffic.core import memory
from jaxtraffic.grid import Box, Grid
from jaxtraffic.io.results import reading as results
from jaxtraffic.io.scenarios import loading as scenario
from jaxtraffic.network import Network
from tests.cli.test_commands import command


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("option", ["-v", pytest.param("-d", marks=pytest.mark.slow)])
def test_the_guard_honours_ulimit(option, tmp_path):
    line = f'ulimit {option} 6000000 && exec "$0" -m jaxtraffic run one-pair --set grid.spacing=0.0004 --dry-run'
    done = subprocess.run(["sh", "-c", line, sys.executable], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, "`ulimit`" in done.stderr, "would fit" in done.stderr) == (2, True, True), done.stderr


@pytest.mark.parametrize(
    ("name", "left"), [("address space", 5_000_000 - 2000 * 1024), ("data size", 5_000_000 - 500 * 1024)]
)
def test_what_the_process_has_only_reserved_counts_against_its_limit(name, left, tmp_path, monkeypatch):
    (tmp_path / "limits").write_text(
        f"Max stack size   1000   unlimited  bytes\nMax {name}   5000000   unlimited  bytes\n"
    )
    (tmp_path / "status").write_text("VmSize:\t 3000 kB\nVmRSS:\t 1000 kB\nVmData:\t 1500 kB\n")
    monkeypatch.setattr(memory, "_OWN_LIMITS", tmp_path / "limits")
    monkeypatch.setattr(memory, "_OWN_STATUS", tmp_path / "status")
    assert memory.host_bytes() == left


def trips_on_a_grid(origins, destinations):
    return wardrop.Problem.build(Grid.build((1, 1), 1 / 200), origins, destinations, np.ones(len(origins)))


def trips_on_a_ring(nodes, trips):
    ids = np.arange(nodes)
    ring = Network.build({"from_node_id": ids, "to_node_id": np.roll(ids, 1), "free_flow_time": 1.0, "capacity": 1.0})
    return assignment.Problem.build(ring, np.zeros(trips, int), np.arange(trips) % nodes, np.ones(trips))


def city(**keys):
    return jaxtraffic.load("one-pair", {"grid.spacing": 1 / 200, **keys})


TOO_LARGE = {
    "grid": lambda: city(**{"grid.spacing": 1e-3}),
    "fields": lambda: city(fields={f"f{k}": f"x + {k}" for k in range(1000)}),
    "densities": lambda: city(
        trips=[{"origin": [0.0, 0.0], "destination": {"density": f"x + {k}"}, "volume": 1} for k in range(1000)]
    ),
    "origin areas": lambda: trips_on_a_grid(
        [Box(0, 0, i / 30, j / 30) for i in range(1, 31) for j in range(1, 31)], [(1, 1)] * 900
    ),
    "destination areas": lambda: trips_on_a_grid(
        [(0, 0)] * 300, [Box(i / 200, j / 200, 1, 1) for i in range(20) for j in range(15)]
    ),
    "generated streets": lambda: jaxtraffic.load("grid-city", {"network": {"grid": [500, 500], "zones": 2}}),
    "generated trips": lambda: jaxtraffic.load("grid-city", {"network": {"grid": [50, 50], "zones": 2000}}),
    "trips": lambda: trips_on_a_ring(10, 450_000),
    "shortest paths": lambda: trips_on_a_ring(12_000, 12_000),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_the_guard_comes_before_the_allocation(name, monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: memory.BASE_BYTES + 1e8)
    jaxtraffic.load("one-pair")  # The imports are not to count.
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="GB of memory"):
            TOO_LARGE[name]()
        assert tracemalloc.get_traced_memory()[1] < 2.5e7
    finally:
        tracemalloc.stop()


def test_many_small_areas_are_not_taken_for_large_ones(monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: memory.BASE_BYTES + 1e8)
    monkeypatch.setattr(wardrop.problem, "check_new_problem", lambda _: None)  # This would compile for a new size.
    problem = trips_on_a_grid([Box(0, 0, 0.1, 0.1) for _ in range(30)], [Box(0.9, 0.9, 1, 1)] * 30)
    assert len(problem.origins) == 1


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        ImportError("libopenblas.so: failed to map segment from shared object"),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.\nBuffers: ..."),
    ],
)
def test_an_allocation_that_fails_exits_with_2(error, monkeypatch, tmp_path):
    def fail(*_):
        raise error

    monkeypatch.setattr(scenario, "_read", fail)
    monkeypatch.setattr(results, "open_lazily", fail)
    for arguments in [*((name, "braess") for name in ("run", "refine", "check")), ("selftest",), ("plot", tmp_path)]:
        done = command(*arguments)
        assert (done.exit_code, "too little memory" in done.stderr, "Buffers" in done.stderr) == (2, True, False)


@pytest.mark.parametrize(
    "arguments",
    [
        "run braess --devices 100000",
        "refine one-pair --devices 1000000000000000000000",
        "selftest --devices 5000",
        "refine one-pair --levels 100",
        "run braess --distributed --coordinator 127.0.0.1:1 --process-id 0 --processes 1000000",
        "run braess --distributed --coordinator 127.0.0.1:1 --process-id 0 --processes 2 --devices 1000000",
    ],
)
def test_absurd_counts_are_refused_before_anything_starts(arguments, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", pytest.fail)
    monkeypatch.setattr("jaxtraffic.core.hardware.Hardware.of", pytest.fail)
    assert command(*arguments.split()).exit_code == 2


def test_python_is_not_advised_to_make_a_million_devices():
    with pytest.raises(InputError, match=r"Ask for fewer\.$"):
        jaxtraffic.load("braess").solve(devices=10**6)
