import jax
import pytest


@pytest.fixture
def unoptimised():
    """For a test whose time all goes to compiling. `tests/conftest.py` resets this before the next one."""
    jax.config.update("jax_disable_most_optimizations", True)
