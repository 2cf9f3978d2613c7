import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError, InputWarning, assignment
from jaxtraffic.assignment import Logit
from jaxtraffic.network import Network
from tests.assignment import plain
from tests.assignment.plain import assert_is_logit_equilibrium
from tests.assignment.towns import davidson, elastic, town


def test_newton_and_msa_reach_the_same_equilibrium():
    problem, stages = town(choice=Logit(0.7)), []
    newton = assignment.solve(problem, tolerance=1e-12, by_destination=True)
    assert_is_logit_equilibrium(newton, 0.7, 1e-12)
    np.testing.assert_allclose(newton.destination_flow.sum(axis=1), newton.flow, atol=1e-9)
    assert newton.deterministic_gap is None

    averaged = assignment.solve(problem, method="msa", tolerance=1e-10)
    both = assignment.solve(problem, method="msa-newton", tolerance=1e-10, progress=stages.append)
    for solution in averaged, both:
        np.testing.assert_allclose(solution.flow, newton.flow, atol=1e-7)
        assert float(solution.objective) == pytest.approx(float(newton.objective), rel=1e-12)
    assert both.iterations < averaged.iterations / 3
    assert [stage.value for stage in stages if stage.method == "msa"][-1] <= 0.1
    assert stages[-1].method == "newton"


def test_logit_tends_to_the_deterministic_answer():
    exact = assignment.solve(town(), tolerance=1e-9)
    errors = []
    for beta in 1.0, 10.0, 100.0, 1000.0:
        solution = assignment.solve(town(choice=Logit(beta)))
        assert solution.objective < exact.objective
        errors.append(np.linalg.norm(np.subtract(solution.flow, exact.flow)) / np.linalg.norm(exact.flow))
    assert np.all(np.diff(np.log10(errors)) < -0.7)
    assert errors[-1] < 1e-3


def test_at_deterministic_nodes_traffic_takes_only_the_best_links():
    is_deterministic = np.arange(14) % 2 == 0
    mixed = assignment.solve(town(choice=Logit(np.where(is_deterministic, np.inf, 0.7))))
    assert 0 < mixed.deterministic_gap < 1e-5

    def expected_minimum(costs):
        return jnp.where(is_deterministic, costs.min(axis=1), -jax.nn.logsumexp(-0.7 * costs, axis=1) / 0.7)

    od_cost = jax.jit(lambda cost: plain.value_iteration(mixed.problem, cost, expected_minimum))(mixed.cost)
    np.testing.assert_allclose(mixed.od_cost, od_cost, atol=2e-3)
    uniform = assignment.solve(town(choice=Logit(0.7)))
    assert np.abs(mixed.od_cost - uniform.od_cost).max() > 0.5
    np.testing.assert_allclose(assignment.solve(town(choice=Logit(np.full(14, 0.7)))).flow, uniform.flow, atol=1e-5)


@pytest.mark.slow
def test_the_papers_figure_1():
    np.testing.assert_allclose(
        jaxtraffic.load("arc-choice").solve(method="msa").flow, [1 / 2, 1 / 2, 1 / 4, 1 / 4], atol=1e-4
    )
    thirds = jaxtraffic.load("arc-choice", {"choice.beta.j": 1}).solve(method="msa")
    np.testing.assert_allclose(thirds.flow, [1 / 3, 2 / 3, 1 / 3, 1 / 3], atol=1e-12)


def smallest_beta(problem):
    """Where the spectral radius of exp(−β t) on the passable nodes reaches 1."""
    network, cost = problem.network, np.asarray(problem.parameters["free_flow_time"] + problem.fixed_cost)
    betas = np.linspace(0.05, 1, 4000)
    matrices = np.zeros((len(betas), 14, 14))
    np.add.at(matrices, (slice(None), network.from_node, network.to_node), np.exp(-np.outer(betas, cost)))
    return betas[np.abs(np.linalg.eigvals(matrices[:, 2:, 2:])).max(axis=1) < 1][0]


def test_a_beta_too_small_for_free_flow_is_solved_from_a_congested_start_or_refused():
    least = smallest_beta(town())
    with pytest.warns(InputWarning, match="goes round in cycles"):
        solution = assignment.solve(town(0.2, choice=Logit(0.6 * least)))
    assert_is_logit_equilibrium(solution, 0.6 * least)

    constant = town().parameters | {"b": 0 * town().parameters["b"]}
    with pytest.raises(InputError, match="is too small") as refusal:
        assignment.solve(town(choice=Logit(0.6 * least), parameters=constant))
    assert float(re.search(r"at free flow is ([\d.]+\d)", str(refusal.value))[1]) == pytest.approx(least, abs=1e-3)


def test_saturating_links_turn_an_elastic_demand_away_and_refuse_too_many_who_must_travel():
    limit = plain.largest_demand_scale(town())

    def solve(scale, rate):
        return jax.device_get(assignment.solve(town(scale * limit, cost=davidson, choice=Logit(0.7), **elastic(rate))))

    nearly_full = solve(0.98, rate=0.0)
    assert_is_logit_equilibrium(nearly_full, 0.7)
    assert 0.97 < (nearly_full.flow / nearly_full.problem.parameters["capacity"]).max() < 1
    with pytest.raises(InputError, match="above saturation"):
        solve(1.02, rate=0.0)

    solution = solve(1.02, rate=0.05)
    assert_is_logit_equilibrium(solution, 0.7)
    problem = solution.problem
    wanted = (problem.origins != problem.destinations) * problem.demand * np.exp(-0.05 * solution.od_cost)
    np.testing.assert_allclose(solution.od_flow, wanted, rtol=1e-12)


@pytest.mark.slow
def test_loops_through_a_destination_are_neither_made_nor_warned_of():
    """At β = ln 2, and at no cost, the elimination that all destinations share is singular."""
    links = {"from_node_id": [1, 1, 2, 2], "to_node_id": [2, 2, 1, 1], "capacity": 1.0, "b": 0.0}
    for time, beta in (1, np.log(2)), (1, 0.1), (0, 1.0):
        network = Network.build(links | {"free_flow_time": time})
        problem = assignment.Problem.build(network, [1, 2], [2, 1], [100.0, 100.0], choice=Logit(beta))
        np.testing.assert_allclose(assignment.solve(problem, method="msa").flow, 50, rtol=1e-12)
