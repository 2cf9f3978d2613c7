from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxtraffic import ConvergenceWarning, InputError, InputWarning, Status, ctm
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.ctm import bounds, memory
from jaxtraffic.ctm.methods import rprop
from tests.ctm.towns import example, random_problem


@pytest.mark.slow
def test_rprop_finds_the_optimum_of_a_normal_day():
    problem = example("ten-cell")
    solution = ctm.solve(problem)
    assert (solution.bound, float(solution.lower_bound)) == ("lp", pytest.approx(178))
    assert 178 - 1e-9 <= solution.objective <= 178.1 < solution.initial_objective
    assert float(solution.gap) == pytest.approx(1 - 178 / float(solution.objective), abs=1e-9)
    assert float(ctm.objective(problem, solution.shares)) == pytest.approx(float(solution.objective), rel=1e-14)
    np.testing.assert_allclose(solution.shares.sum(axis=2), 1, rtol=1e-14)
    per_share = jax.jit(jax.grad(ctm.objective, 1))(problem, solution.shares)
    np.testing.assert_allclose(solution.marginal_cost * problem.demand[..., None], per_share, rtol=1e-12)


@pytest.mark.slow
def test_partial_control_and_its_curve():
    problem = example("ten-cell-partial")
    solution = ctm.solve(problem, curve_points=6)
    assert float(solution.initial_objective) == pytest.approx(244)
    assert solution.objective <= 213
    np.testing.assert_allclose(solution.shares, 0.6 * solution.advice + 0.4 * problem.shares, atol=1e-15)
    curve = solution.curve["objective"]
    assert float(curve[0]) == pytest.approx(244)
    assert np.all(np.diff(curve) <= 1e-9)
    assert float(curve[3]) == pytest.approx(float(solution.objective), abs=0.5)


@pytest.mark.slow
def test_another_optimiser_and_a_cost_of_ones_own():
    def off_the_third_route(traffic, toll):
        return traffic.vehicles.sum() + traffic.queue.sum() + toll * traffic.outflow[3]

    problem = replace(example("ten-cell"), running_cost=off_the_third_route, parameters=50.0)
    solution = ctm.solve(problem, method=optax.adam(0.1))
    assert (solution.method, solution.gap, solution.lower_bound) == ("optax", None, None)
    assert solution.shares[..., 2].max() == 0
    assert float(solution.objective) == pytest.approx(float(solution.total_travel_time))
    with pytest.raises(InputError, match="not a finite number"):
        ctm.solve(replace(problem, parameters=np.nan), method="simulate")


def test_optax_still_returns_the_update_of_the_step_before():
    """When this fails, `ctm.methods.rprop` can use `optax.rprop` as it is. Until then it must read the state."""
    gradients = [jnp.array([1.0, -1.0]), jnp.array([1.0, 1.0])]

    def updates(optimizer):
        first, state = optimizer.update(gradients[0], optimizer.init(gradients[0]))
        return np.array([first, optimizer.update(gradients[1], state)[0]])

    np.testing.assert_allclose(updates(optax.rprop(0.1)), [[0, 0], [-0.1, 0]])
    np.testing.assert_allclose(updates(rprop.rprop_optimizer()), [[-0.1, 0.1], [-0.12, 0]])


@pytest.mark.slow
def test_what_falls_short_is_said(monkeypatch):
    problem = example("ten-cell")
    with pytest.warns(ConvergenceWarning, match="after 5 iterations"):
        assert ctm.solve(problem, max_iterations=5).status == Status.ITERATION_LIMIT
    with pytest.warns(InputWarning, match="vehicles are still on the road"):
        assert ctm.solve(replace(problem, demand=9 * problem.demand), method="simulate").remaining_vehicles > 100
    monkeypatch.setattr(bounds, "MAX_VARIABLES", 10)
    with pytest.warns(InputWarning, match="linear program is too large"):
        skipped = ctm.solve(problem, method="simulate")
    assert (skipped.bound, float(skipped.lower_bound), skipped.converged) == ("free-flow", 32 * 5, True)
    assert ctm.solve(problem, method="simulate", bound="lp").bound == "lp"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*still on the road")
def test_the_free_flow_bound_is_reached_in_light_traffic_and_both_hold_in_heavy():
    problem = random_problem(1, 1)
    light = replace(problem, capacity=1e6, jam_density=1e9, origin_capacity=np.inf, controlled_share=0.0)
    steady = ctm.solve(
        replace(light, splits=jnp.broadcast_to(problem.splits[:1], problem.splits.shape)), method="simulate"
    )
    assert steady.bound == "free-flow"
    assert float(steady.lower_bound) == pytest.approx(float(steady.objective), rel=1e-12)
    changing = ctm.solve(light, method="simulate")
    assert 0 < changing.gap < 0.2
    assert bounds.linear_program_bound(problem, True) < ctm.objective(problem)


@pytest.mark.slow
def test_many_starts_in_several_batches_beat_the_papers_best(monkeypatch):
    monkeypatch.setattr(memory, "_BATCH_BYTES", 3_000_000)
    problem = example("ten-cell-incident")
    assert memory.choose_batch_size(problem, Hardware(), 250) < 125
    one, many = ctm.solve(problem), ctm.solve(problem, starts=250)
    assert float(many.lower_bound) == pytest.approx(204)
    assert 204 - 1e-9 <= many.objective < 204.2 < one.objective < 207
    assert np.all(np.diff(many.history["objective"]) <= 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxtraffic.ConvergenceWarning")
def test_the_corridor_comes_within_a_thousandth_of_its_bound_in_30_iterations():
    solutions = [ctm.solve(example(name), max_iterations=30) for name in ("corridor", "corridor-50", "corridor-40")]
    assert all(solution.bound == "lp" and solution.gap <= 1e-3 for solution in solutions)
    assert np.all(np.diff([solution.objective for solution in solutions]) > 100)
