import gc
import os
import signal
from pathlib import Path

import jax
import pytest

from jaxtraffic.core import kernel_cache

# XLA's older code generator for CPUs compiles about a quarter faster. Dividing a program to compile it in parallel only
# adds work, since the test workers fill the cores. XLA aborts on a flag that it no longer knows.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")

gc.set_threshold(100_000)  # Tracing allocates so many objects that Python's default spends 5% of the time collecting.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts a background job with Ctrl-C ignored


# Their problems are so small that the time all goes to compiling, of which LLVM's optimisation is a third.
TINY = ("assignment/", "own_code/", "clusters/", "wardrop/", "ctm/", "stored/", "core/", "io/", "plot/")
NOT_TINY = (
    "public_networks",
    "ctm/test_solver",
    "wardrop/test_problem",
    "wardrop/test_sensitivity",
    "wardrop/methods/",
)


def pytest_runtest_setup(item):
    file = item.path.relative_to(Path(__file__).parent).as_posix()
    is_tiny = file.startswith(TINY) and not any(name in file for name in NOT_TINY)
    jax.config.update("jax_disable_most_optimizations", is_tiny)


@pytest.fixture(autouse=True, scope="session")
def shared_compilation_cache(tmp_path_factory):
    """For all workers and the commands that they start; and not in the home of whoever runs the tests."""
    scratch = tmp_path_factory.getbasetemp()
    scratch = scratch.parent if "PYTEST_XDIST_WORKER" in os.environ else scratch
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(scratch / "kernels"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def lasting_kernels(monkeypatch):
    """For a test that counts compilations: JAX's caches are cleared before it, if at all, and not during it."""
    kernel_cache.make_room_for_kernels()
    monkeypatch.setattr(kernel_cache, "_MAPS", Path("no such file"))


@pytest.fixture(scope="session")
def public_data():
    if "JAXTRAFFIC_DATA" not in os.environ:
        pytest.skip("JAXTRAFFIC_DATA does not name a folder of public networks")
    return Path(os.environ["JAXTRAFFIC_DATA"]).resolve()
