from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import Status
from jaxtraffic.numerics.descent import Lbfgs
from jaxtraffic.numerics.loop import Goal, Record, final_history, final_status, iterate
from jaxtraffic.numerics.supervision import Supervisor


class State(NamedTuple):
    error: jax.Array
    record: Record


def shrink(rate, state):
    error = rate * state.error
    return State(error, state.record.extended(1, error, error=error).halted_if(rate > 1, Status.STALLED))


def run(rate, goal, progress=None, **options):
    start = State(jnp.float64(1), Record.empty(["error"], float))
    return iterate(shrink, rate, start, goal, Supervisor(progress=progress), **options).record


@pytest.mark.parametrize(
    ("rate", "goal", "iterations", "status"),
    [
        (0.5, Goal.of(1e-3, 100), 10, Status.CONVERGED),
        (0.5, Goal.of(1e-3, 7), 7, Status.ITERATION_LIMIT),
        (2.0, Goal.of(1e-3, 100), 1, Status.STALLED),
        (np.nan, Goal.of(1e-3, 5), 5, Status.ITERATION_LIMIT),
        (0.5, Goal.of(1e-9, 100).handing_over(at=0.1, not_before=6), 6, Status.ITERATION_LIMIT),
        (0.99, Goal.of(1e-9, 100).with_patience(20), 21, Status.ITERATION_LIMIT),
    ],
)
def test_stops_alike_in_chunks_in_pieces_and_under_a_trace(rate, goal, iterations, status):
    for record in run(rate, goal), run(jnp.asarray(rate), goal, in_pieces=True), jax.jit(run)(rate, goal):
        assert (record.iterations, final_status(record, goal)) == (iterations, status)


@pytest.mark.parametrize("iterations", [1024, 1025, 1026, 5003])
def test_a_long_history_is_thinned_evenly_and_keeps_its_ends(iterations):
    seen = []
    history = final_history(run(0.999, Goal.of(1e-9, iterations), lambda progress: seen.append(progress.iterations)))
    assert seen[0] < seen[-1] == iterations
    assert history["iteration"][[0, -1]].tolist() == [1, iterations]
    assert 512 <= len(history["iteration"]) <= 1024
    assert len(set(np.diff(history["iteration"][:-1]))) == 1
    np.testing.assert_allclose(history["error"], 0.999 ** history["iteration"], rtol=1e-11)


def test_lbfgs_descends_a_curved_valley_and_then_says_that_it_has_stalled():
    rosenbrock = jax.value_and_grad(lambda p: 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2)
    advance = jax.jit(lambda search: search.told(*rosenbrock(search.trial)))
    search = Lbfgs.start(jnp.array([-1.2, 1.0]))
    for _ in range(300):
        search = advance(search)
    np.testing.assert_allclose(search.point, 1, atol=1e-8)
    assert search.is_stalled
