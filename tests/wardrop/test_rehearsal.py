import threading

import jax
import jax.numpy as jnp

from jaxtraffic import wardrop
from jaxtraffic.grid import Box, Grid

COMPILATION = "/jax/core/compile/backend_compile_duration"


def test_a_small_city_has_each_kernel_compiled_once_and_in_another_thread():
    def cost(intensity, _):  # of this test alone, so that nothing is compiled already
        return jnp.sqrt(intensity)

    def note(event, _, fun_name=None, **__):
        if event == COMPILATION:
            compiled.append((fun_name, threading.current_thread() is threading.main_thread()))

    grid, compiled = Grid.build((1, 1), 0.05, obstacles=[Box(0, 0.45, 0.6, 0.55)]), []
    problem = wardrop.Problem.build(grid, [(0.2, 0.2), (0.8, 0.2)], [(0.2, 0.8)] * 2, [1.0, 2.0], cost=cost)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        solution = wardrop.solve(problem, tolerance=1e-9)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert solution.iterations > 100  # L-BFGS has taken over
    for kernel in "_prepare", "_block", "certified", "_trial", "_told", "_figures":
        assert [is_main for name, is_main in compiled if name == f"jit({kernel})"] == [False], kernel
