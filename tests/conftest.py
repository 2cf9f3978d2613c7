import gc
import os
import signal
from pathlib import Path

import jax
import pytest

from jaxtraffic.core import kernel_cache

# LLVM's first level gives kernels that run as fast as those of its third. XLA's older code generator for CPUs compiles
# about a quarter faster. Dividing a program to compile it in parallel only adds work, since the test workers fill the
# cores. XLA aborts on a flag that it no longer knows.
FLAGS = ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
if jax.__version_info__ < (0, 11):
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, in each worker and each command.

gc.set_threshold(100_000)  # Tracing allocates so many objects that Python's default spends 5% of the time collecting.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts a background job with Ctrl-C ignored

# A worker takes a whole group of folders, since workers share what they compile but not what they trace. The longest
# groups come first, and all other tests follow file by file, so that the workers end together.
GROUPS = ["clusters own_code core", "pdue", "wardrop", "assignment", "ctm", "test_docs.py", "cli", "stored", "eikonal"]


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in its own hook.
def pytest_collection_modifyitems(items):
    places = {}
    for item in items:
        file = item.path.relative_to(Path(__file__).parent)
        groups = (place for place, group in enumerate(GROUPS) if file.parts[0] in group.split())
        places[item] = next(groups, len(GROUPS))
        item.add_marker(pytest.mark.xdist_group(str(places[item] if places[item] < len(GROUPS) else file.stem)))
    items.sort(key=places.get)
    gc.freeze()  # All is imported by now, and no collection need look at that again.


def pytest_runtest_setup(item):
    """Skip LLVM's optimisation, also in commands. That halves the time to compile, and triples that to run."""
    skips = item.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", skips)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(skips)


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
