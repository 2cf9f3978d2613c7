import gc
import os
import signal
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts a background job with Ctrl-C ignored


@pytest.fixture(autouse=True, scope="session")
def private_compilation_cache(tmp_path_factory):
    """The command's cache goes to a scratch folder, and not to the home of whoever runs the tests."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def room_for_kernels():
    """Each compiled kernel holds many memory maps, and XLA aborts at Linux's limit of 65,530 for a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def public_data():
    if "JAXTRAFFIC_DATA" not in os.environ:
        pytest.skip("JAXTRAFFIC_DATA does not name a folder of public networks")
    return Path(os.environ["JAXTRAFFIC_DATA"]).resolve()
