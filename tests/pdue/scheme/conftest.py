import jax
import pytest


@pytest.fixture(autouse=True)
def unoptimised_kernels():
    """These tests take a few steps, so their time all goes to compiling. `tests/conftest.py` resets this."""
    jax.config.update("jax_disable_most_optimizations", True)
