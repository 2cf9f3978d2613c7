"""A sweep over sizes stays below the limit on memory maps. It runs in a process of its own, with a low limit."""

import subprocess
import sys

import jax
import pytest

import jaxtraffic
from jaxtraffic.core import kernel_cache
from jaxtraffic.io.models import MODEL_NAMES
from tests.stored.cases import STORED

SWEEP = """
from pathlib import Path
import jax, numpy as np
from jaxtraffic import eikonal
from jaxtraffic.core import kernel_cache

distance = jax.jit(lambda metric: eikonal.distance(metric, [[0, 0]]))

def work(size):
    return distance(np.ones((size, size)))

def count():  # Only the maps of code are counted, since those of threads come and go.
    return Path("/proc/self/maps").read_text().count(" r-xp ")

kernel_cache._count_maps = count
work(4)
before = count()
expected = work(5)
assert count() > before
limit = count() + int(2.5 * (count() - before))
kernel_cache._MAX_MAPS = Path("limit")
kernel_cache._MAX_MAPS.write_text(str(limit))
for size in range(6, 9):
    work(size)
    assert count() < limit, (size, count(), limit)
np.testing.assert_array_equal(work(5), expected)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.slow
def test_a_sweep_that_would_pass_the_limit_stays_below_it(tmp_path):
    done = subprocess.run([sys.executable, "-c", SWEEP], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_maps_that_are_not_kernels_cause_one_clearing_and_no_more(tmp_path, monkeypatch):
    def clearings_at(maps):
        (tmp_path / "maps").write_text("\n" * maps)
        monkeypatch.setattr(kernel_cache, "_kernels_at_count", -1)
        kernel_cache.make_room_for_kernels()
        return len(clearings)

    clearings = []
    (tmp_path / "limit").write_text("1000\n")
    for name, value in {"_MAPS": tmp_path / "maps", "_MAX_MAPS": tmp_path / "limit", "_lasting_maps": 0}.items():
        monkeypatch.setattr(kernel_cache, name, value)
    monkeypatch.setattr(jax, "clear_caches", lambda: clearings.append(1))
    assert [clearings_at(maps) for maps in (400, 600, 700, 850)] == [0, 1, 1, 2]


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_every_solve_makes_room_before_it_compiles(model, monkeypatch):
    scenario = jaxtraffic.load(STORED / f"{model}.toml")
    monkeypatch.setattr(kernel_cache, "get_backend", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        scenario.solve(progress=pytest.fail)
