"""Starting `assignment` and `ctm` from an earlier solution."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import InputError, InputWarning, assignment, ctm
from tests.assignment.towns import exponential, random_network, random_problem, town
from tests.own_code.towns import approx, freeway, roads

slow = pytest.mark.slow
ELASTIC = {"travel_share": exponential, "share_parameters": 0.02}


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        pytest.param({}, {"method": "frank-wolfe", "by_destination": True}, marks=slow),
        ({"choice": assignment.Logit(2.0)}, {}),
        pytest.param({"principle": "system"}, {}, marks=slow),
        pytest.param(ELASTIC, {}, marks=slow),
        pytest.param(ELASTIC, {"method": "frank-wolfe", "tolerance": 1e-3}, marks=slow),
    ],
)
def test_a_start_saves_iterations_and_changes_no_answer(changes, options):
    earlier = assignment.solve(town(2, **changes), **options)
    problem = town(2.02, **changes)
    cold, warm = (assignment.solve(problem, start=start, **options) for start in (None, earlier))
    assert warm.iterations < cold.iterations
    np.testing.assert_allclose(warm.flow, cold.flow, atol=5 * float(cold.tolerance) ** 0.5 * cold.flow.max())
    if warm.destination_flow is not None:
        np.testing.assert_allclose(warm.destination_flow.sum(axis=1), warm.flow, atol=1e-9)
    if warm.user_equilibrium is not None:
        assert warm.user_equilibrium.iterations < cold.user_equilibrium.iterations


def test_a_start_may_be_of_a_problem_built_anew_with_quite_other_numbers():
    earlier = assignment.solve(town(2))
    random = np.random.default_rng(1)
    demand = random.uniform(0, 60, len(earlier.od_flow)) * (random.uniform(size=len(earlier.od_flow)) > 0.3)
    problem = assignment.Problem.build(
        random_network(0), earlier.problem.origins, earlier.problem.destinations, demand, toll_factor=30
    )
    cold, warm = (assignment.solve(problem, start=start, tolerance=1e-13) for start in (None, earlier))
    np.testing.assert_allclose(warm.flow, cold.flow, atol=1e-4)


@slow
def test_an_outer_loop_under_jit_carries_its_solution():
    @jax.jit
    def step(scale, start):
        def total(scale):
            solution = assignment.solve(replace(roads(), demand=scale * roads().demand), start=start)
            return solution.total_cost, solution

        return jax.grad(total, has_aux=True)(scale)

    first = assignment.solve(roads())
    gradient, solution = step(1.01, first)
    assert (solution.converged, solution.iterations < first.iterations) == (True, True)
    assert gradient == approx(
        jax.grad(lambda s: assignment.solve(replace(roads(), demand=s * roads().demand)).total_cost)(1.01)
    )


def test_a_start_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="other links, turns or trips"):
        assignment.solve(random_problem(1), start=assignment.solve(town()))
    with pytest.raises(InputError, match="Give a single earlier solution"):
        assignment.solve(town(), start=np.zeros(5))
    with pytest.warns(InputWarning, match="start has no paths"):
        assignment.solve(town(), start=assignment.solve(town(choice=assignment.Logit(2.0))))
    with pytest.raises(InputError, match="advice for other trips"):
        ctm.solve(freeway(), start=np.ones((1, 1, 5)))


def test_ctm_starts_from_earlier_advice_unless_that_is_worse_than_none():
    earlier = ctm.solve(freeway(), tolerance=1e-9)
    for start in earlier, earlier.advice:
        assert ctm.solve(freeway(), start=start).history["objective"][0] == approx(earlier.objective)
    worst = np.zeros_like(earlier.advice)
    worst[..., 1] = 1
    assert ctm.solve(freeway(), start=worst).history["objective"][0] <= earlier.initial_objective
