"""A sweep over sizes stays below the limit on memory maps. It runs in a process of its own, with a low limit."""

import subprocess
import sys

import jax
import pytest

from jaxtraffic.core import kernel_cache

SWEEP = """
import sys, warnings
from dataclasses import replace
from pathlib import Path
import jax, numpy as np
import jaxtraffic
from jaxtraffic import eikonal, wardrop
from jaxtraffic.core import kernel_cache

def distances(size):
    return jax.jit(jax.grad(lambda metric: eikonal.distance(metric, [[0, 0]]).sum()))(np.ones((size, size)))

def equilibria(size):
    problem = jaxtraffic.load("one-pair", {"grid.spacing": 1 / size}).problem
    return jax.grad(lambda demand: wardrop.solve(replace(problem, demand=demand)).total_cost)(problem.demand)

work, count = globals()[sys.argv[1]], kernel_cache._count_maps
work(4)
before = count()
expected = work(5)
limit = count() + int(2.5 * (count() - before))
kernel_cache._MAX_MAPS = Path("limit")
kernel_cache._MAX_MAPS.write_text(str(limit))
for size in range(6, 10):
    work(size)
    assert count() < limit, (size, count(), limit)
np.testing.assert_array_equal(work(5), expected)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.slow
@pytest.mark.parametrize("work", ["distances", "equilibria"])
def test_a_sweep_that_would_pass_the_limit_stays_below_it(work, tmp_path):
    done = subprocess.run([sys.executable, "-c", SWEEP, work], capture_output=True, text=True, cwd=tmp_path)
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
