"""Derivatives with respect to inputs that are zero, and in float32."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import ctm
from tests.own_code.towns import freeway
from tests.stored.cases import STORED


def with_root(traffic, _=None):
    """Its slope at an empty cell is 1, which JAX makes NaN."""
    return (traffic.vehicles * (1 + jnp.sqrt(traffic.vehicles))).sum()


def with_power(traffic, _=None):
    return (traffic.vehicles + traffic.vehicles**1.5).sum()


@pytest.mark.parametrize(
    "cost",
    [
        lambda problem, function: function(ctm.simulate(problem)),
        pytest.param(lambda problem, f: ctm.objective(replace(problem, running_cost=f)), marks=pytest.mark.slow),
        pytest.param(lambda problem, f: f(ctm.solve(problem, method="simulate").traffic), marks=pytest.mark.slow),
    ],
    ids=["simulate", "objective", "solve"],
)
def test_the_derivative_for_a_zero_demand_or_share_is_right_or_nan(cost):
    point = {"demand": freeway().demand.at[1].set(0), "shares": freeway().shares}
    found, right = (
        jax.grad(lambda point, function=function: cost(replace(freeway(), **point), function))(point)
        for function in (with_root, with_power)
    )
    is_zero = {"demand": point["demand"] == 0, "shares": (point["shares"] == 0) & (point["demand"] > 0)[..., None]}
    for name in point:
        assert np.isfinite(right[name]).all()
        np.testing.assert_allclose(found[name], np.where(is_zero[name], np.nan, right[name]), rtol=1e-12)


@pytest.mark.slow
def test_the_first_vehicles_to_follow_advice_are_sent_the_best_way():
    """Without advice they would take the detour, in 4 steps. The empty main road takes 3."""
    problem = replace(freeway(), shares=freeway().shares[..., ::-1], demand=freeway().demand / 9)

    def gradient(name, values):
        return jax.grad(lambda own: ctm.solve(replace(problem, **{name: own})).objective)(values)

    np.testing.assert_allclose(gradient("demand", problem.demand.at[1].set(0)), 3)
    np.testing.assert_allclose(gradient("controlled_share", jnp.zeros(1)), 3 * (3 - 4))


@pytest.mark.slow
def test_gradients_in_float32_are_within_three_percent():
    def slopes(precision):
        problem = jaxtraffic.load(STORED / "ctm.toml", {"solver.precision": precision}).problem

        def varied(factors):
            return replace(problem, demand=factors[0] * problem.demand, capacity=factors[1] * problem.capacity)

        point = jnp.array([1.07, 0.9], precision)
        costs = ctm.objective, lambda problem: ctm.solve(problem).objective
        return [jax.grad(lambda factors, cost=cost: cost(varied(factors)))(point) for cost in costs]

    np.testing.assert_allclose(slopes("float32"), slopes("float64"), rtol=0.03)
