from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtraffic
from jaxtraffic import InputError, InputWarning, assignment, check_gradient
from jaxtraffic.assignment import Logit, Probit
from jaxtraffic.checking.perturbation import perturb, random_factors
from jaxtraffic.network import Network
from tests.assignment.towns import exponential, town

FIELDS = "objective", "total_cost", "flow", "cost", "marginal_toll", "od_cost", "od_flow", "destination_flow"
ELASTIC = {"travel_share": exponential, "share_parameters": 0.03}
CASES = {
    "deterministic": {},
    "elastic system optimum": ELASTIC | {"principle": "system"},
    "logit": {"choice": Logit(1.0)},
    "elastic probit": ELASTIC | {"choice": Probit(1.0)},
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=pytest.mark.slow if "elastic" in case else ()) for case in CASES]
)
def test_every_field_by_every_number_against_differences(case):
    problem = town(**CASES[case])
    given = {
        name: getattr(problem, name) for name in ("demand", "parameters", "fixed_cost", "choice", "share_parameters")
    }

    def solved(factors):
        varied = replace(problem, **perturb(given, factors))
        found = assignment.solve(varied, tolerance=1e-13, by_destination=problem.choice is not None)
        return [getattr(found, name) for name in FIELDS]

    report = check_gradient(solved, random_factors(given, np.random.default_rng(0)))
    assert report, report


@pytest.mark.slow
@pytest.mark.parametrize("choice", [None, Logit(1.0)])
def test_a_trip_with_no_demand_has_its_marginal_cost_under_jit_and_vmap(choice):
    problem = town(choice=choice)

    def cost(volume):
        return assignment.solve(replace(problem, demand=problem.demand.at[4].set(volume)), tolerance=1e-13).total_cost

    slopes = jax.jit(jax.vmap(jax.grad(cost)))(jnp.array([0.0, -1.0]))
    assert float(slopes[0]) == pytest.approx(float(cost(1e-5) - cost(0.0)) / 1e-5, rel=1e-5)
    assert np.isnan(slopes[1])


def scaled_exponential(cost, factor):
    return factor * jnp.exp(-0.03 * cost)


@pytest.mark.slow
@pytest.mark.parametrize("choice", [None, Logit(1.0)])
def test_an_elastic_trip_with_no_demand_or_no_share_has_its_marginal_cost(choice):
    problem = town(choice=choice, travel_share=scaled_exponential, share_parameters=jnp.ones(36))

    def solved(point):
        demand, shares = problem.demand.at[4].set(point[0]), problem.share_parameters.at[3].set(point[1])
        return assignment.solve(replace(problem, demand=demand, share_parameters=shares), tolerance=1e-13)

    zero = jnp.zeros(2)
    differences = [(solved(step).total_cost - solved(zero).total_cost) / 1e-5 for step in 1e-5 * jnp.eye(2)]
    np.testing.assert_allclose(jax.grad(lambda point: solved(point).total_cost)(zero), differences, rtol=1e-4)

    trips, pullback = jax.vjp(lambda point: solved(point).od_flow, zero)
    assert np.isnan(pullback(jnp.where(trips == 0, jnp.nan, 1.0))[0]).all()


@pytest.mark.slow
def test_a_gradient_at_the_default_tolerance_is_right_in_float32():
    def gradient(precision):
        problem = jaxtraffic.load("grid-city", {"solver.precision": precision}).problem
        return jax.grad(lambda tolls: assignment.solve(replace(problem, fixed_cost=tolls)).total_travel_time)(
            problem.fixed_cost
        )

    exact = gradient("float64")
    assert np.linalg.norm(gradient("float32") - exact) <= 0.03 * np.linalg.norm(exact)


def linear(flow, columns):
    return columns["base"] + columns["slope"] * flow


def parallel_pairs(base, slope):
    """One trip of 2 over pairs of links, one pair after another."""
    start = np.arange(len(base)) // 2
    links = {
        "from_node_id": start,
        "to_node_id": start + 1,
        "base": np.array(base, float),
        "slope": np.array(slope, float),
    }
    problem = assignment.Problem.build(Network.build(links), [0], [start[-1] + 1], [2.0], cost=linear)
    return lambda tolls, **options: assignment.solve(replace(problem, fixed_cost=tolls), **options).flow


@pytest.mark.slow
def test_a_symmetric_network_moves_in_ways_that_its_paths_do_not():
    jacobian = jax.jacrev(parallel_pairs([1] * 8, [1] * 8))(jnp.zeros(8))
    np.testing.assert_allclose(jacobian, np.kron(np.eye(4), [[-0.5, 0.5], [0.5, -0.5]]), atol=1e-9)


@pytest.mark.slow
def test_a_trip_with_no_demand_and_tied_paths_has_a_derivative_only_where_their_shares_do_not_matter():
    links = {"from_node_id": [0, 0, 1, 1], "to_node_id": [1, 1, 2, 2], "base": 1.0, "slope": 1.0}
    problem = assignment.Problem.build(Network.build(links), [0, 1], [1, 2], [0.0, 2.0], cost=linear)

    def gradient(functional):
        return jax.grad(lambda demand: functional(assignment.solve(replace(problem, demand=demand))))(problem.demand)

    np.testing.assert_allclose(gradient(lambda found: found.total_cost), [1, 3])
    np.testing.assert_allclose(gradient(lambda found: found.flow[0] + found.flow[2]), [np.nan, 0.5])


@pytest.mark.slow
def test_what_has_no_derivative_gives_no_silent_number():
    def slope(base, slopes, **options):
        return jax.grad(lambda tolls: parallel_pairs(base, slopes)(tolls, **options)[0])(jnp.zeros(2))

    with pytest.warns(InputWarning, match="on a kink"):
        assert not slope([1, 3], [1, 1]).any()
    with pytest.raises(InputError, match="keeps no paths"):
        slope([1, 2], [1, 1], method="frank-wolfe")
    problem = town()
    parts = jax.grad(
        lambda tolls: assignment.solve(replace(problem, fixed_cost=tolls), by_destination=True).destination_flow[0, 0]
    )
    assert np.isnan(parts(problem.fixed_cost)).all()


def descended(loss, start, optimizer, steps):
    state = optimizer.init(start)
    for _ in range(steps):
        updates, state = optimizer.update(jax.grad(loss)(start), state)
        start = optax.projections.projection_non_negative(start + updates)
    return start


def test_optimised_tolls_on_braess_reach_the_system_optimum():
    problem = jaxtraffic.load("braess").problem

    def travel_time(tolls):
        return assignment.solve(replace(problem, fixed_cost=tolls)).total_travel_time

    assert float(travel_time(descended(travel_time, jnp.zeros(5), optax.sgd(0.3), 25))) == pytest.approx(498)


@pytest.mark.slow
def test_fitting_the_demand_cuts_the_misfit_of_counts_a_hundredfold():
    problem = town(choice=Logit(1.0))
    counts = assignment.solve(problem).flow

    def misfit(demand):
        return ((assignment.solve(replace(problem, demand=demand)).flow - counts) ** 2).sum()

    start = jnp.full_like(problem.demand, 10)
    assert misfit(descended(misfit, start, optax.adam(1.0), 60)) < misfit(start) / 100
