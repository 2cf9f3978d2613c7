"""Derivatives with respect to inputs that are zero, and in float32."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import ctm
from tests.stored.cases import STORED


@cache
def freeway(precision="float64"):
    return jaxtraffic.load(STORED / "ctm.toml", {"solver.precision": precision}).problem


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


def gradient_of(cost, problem):
    """All tests vary the same fields, and so share the compiled rule."""
    fields = {name: getattr(problem, name) for name in ("demand", "capacity", "controlled_share")}
    return jax.device_get(jax.grad(lambda fields: cost(replace(problem, **fields)))(fields))


def least_cost(problem):
    solution = ctm.solve(problem)
    return (solution.objective + solution.total_cost) / 2


@pytest.mark.slow
def test_the_first_vehicles_to_follow_advice_are_sent_the_best_way():
    """Without advice they would take the detour, in 4 steps. The empty main road takes 3."""
    problem = replace(freeway(), shares=freeway().shares[..., ::-1], demand=freeway().demand / 9)
    np.testing.assert_allclose(
        gradient_of(least_cost, replace(problem, demand=problem.demand.at[1].set(0)))["demand"], 3
    )
    unheeded = replace(problem, controlled_share=np.zeros(1))
    np.testing.assert_allclose(gradient_of(least_cost, unheeded)["controlled_share"], 3 * (3 - 4))
    unadvised = gradient_of(lambda problem: ctm.solve(problem, method="simulate").total_cost, problem)
    np.testing.assert_allclose(unadvised["demand"], 4)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [ctm.objective, least_cost])
def test_gradients_in_float32_are_within_three_percent(cost):
    def slopes(problem):
        gradient = gradient_of(cost, replace(problem, demand=1.07 * problem.demand, capacity=0.9 * problem.capacity))
        return [np.vdot(gradient[name], getattr(problem, name)) for name in ("demand", "capacity")]

    np.testing.assert_allclose(slopes(freeway("float32")), slopes(freeway()), rtol=0.03)
