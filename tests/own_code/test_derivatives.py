"""Forward mode, second derivatives and the envelope theorem; and our own error where a combination is impossible."""

from dataclasses import replace
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import assignment, ctm, eikonal, pdue, wardrop
from jaxtraffic.numerics.integral_derivatives import integral_tangent
from tests.own_code.towns import approx, city, freeway, roads, rush_hour, slope

slow = pytest.mark.slow
POINT = jnp.array([0.93, 0.97])
METRIC = 1 + np.random.default_rng(1).random((7, 6))


def forward(function):
    return lambda point: jnp.stack([jax.jvp(function, (point,), (unit,))[1] for unit in jnp.eye(len(point))], axis=-1)


def reverse(function):
    def jacobian(point):
        value, pullback = jax.vjp(function, point)
        units = jnp.eye(value.size).reshape(-1, *value.shape)
        return jnp.stack([pullback(unit)[0] for unit in units]).reshape(*value.shape, -1)

    return jacobian


def of_eikonal(point, stencil="osher-sethian"):
    return (eikonal.distance(METRIC ** point[0], [[2, 3]], point[1], stencil=stencil) ** 2).sum()


def of_factored(point):
    return of_eikonal(point, "factored")


def of_ctm(point):
    problem = replace(freeway(), demand=point[0] * freeway().demand, speed=point[1] * freeway().speed)
    return (ctm.simulate(problem).vehicles ** 2).sum()


def of_wardrop(point):
    grid = replace(city().grid, spacing=0.1 * point[1])
    problem = replace(
        city(), demand=city().demand * point[np.array([0, 1, 0])], parameters=0.5 * point[0] ** 2, grid=grid
    )
    return wardrop.solve(problem, tolerance=1e-10).objective


def of_assignment(point, **changes):
    columns = roads().parameters | {"capacity": point[0] * roads().parameters["capacity"]}
    problem = replace(roads(), demand=roads().demand * point, parameters=columns, fixed_cost=jnp.full(6, point[1]))
    return assignment.solve(replace(problem, **changes), tolerance=1e-13).objective


def of_logit(point):
    elastic = {"travel_share": lambda cost, _: jnp.exp(-0.02 * point[0] * cost)}
    return of_assignment(point, choice=assignment.Logit(point[1]), **elastic)


def of_probit(point):
    return of_assignment(point, choice=assignment.Probit(point[1]))


ALL_MODES = list(product([forward, reverse], repeat=2))


@pytest.mark.parametrize(
    ("function", "modes"),
    [
        (of_eikonal, ALL_MODES),
        pytest.param(of_assignment, ALL_MODES, marks=slow),
        pytest.param(of_factored, [(reverse, reverse)], marks=slow),
        pytest.param(of_ctm, [(forward, reverse), (reverse, forward)], marks=slow),
        pytest.param(of_wardrop, [(reverse, reverse)], marks=slow),
        pytest.param(of_logit, [(reverse, reverse)], marks=slow),
        pytest.param(of_probit, [(forward, reverse)], marks=slow),
    ],
)
def test_second_derivatives_in_any_combination_of_modes(function, modes):
    gradient = reverse(function)
    np.testing.assert_allclose(
        gradient(POINT), [slope(lambda h, u=u: function(POINT + h * u), 0.0) for u in np.eye(2)], rtol=1e-6
    )
    expected = [slope(lambda h, u=u: gradient(POINT + h * u), 0.0) for u in np.eye(2)]
    for outer, inner in modes:
        np.testing.assert_allclose(outer(inner(function))(POINT), expected, rtol=1e-4)


def test_a_rule_outlasts_a_scan_around_it():
    def in_a_scan(point):
        return jax.lax.map(of_eikonal, point[None]).sum()

    np.testing.assert_allclose(jax.jacrev(jax.grad(in_a_scan))(POINT), reverse(reverse(of_eikonal))(POINT), rtol=1e-10)


def test_a_kink_that_the_parameters_move_gives_no_second_derivative():
    def gradient(integrand):
        return lambda theta: integral_tangent(integrand, jnp.array([2.0]), theta, jnp.float64(1))

    theta = jnp.float64(0.7)
    assert jax.grad(gradient(lambda x, theta: 1 + theta**2 * jnp.maximum(x, 1)))(theta) == approx(5)
    assert np.isnan(jax.grad(gradient(lambda x, theta: jnp.maximum(theta * x, 1)))(theta))


def test_other_fields_of_an_equilibrium_have_no_second_derivative():
    def total_cost(point):
        return assignment.solve(replace(roads(), demand=roads().demand * point), tolerance=1e-13).total_cost

    for outer, inner in ALL_MODES[1:]:
        with pytest.raises(NotImplementedError, match=r"Only its `objective`.*finite differences"):
            outer(inner(total_cost))(POINT)
    assert np.isnan(forward(forward(total_cost))(POINT)).all()


@slow
def test_forward_mode_of_a_simulation_is_the_transpose_of_its_adjoint():
    np.testing.assert_allclose(forward(of_ctm)(POINT), reverse(of_ctm)(POINT), rtol=1e-10)


@slow
def test_the_best_objective_of_ctm_has_a_gradient_and_its_advice_has_none():
    def solved(scale):
        return ctm.solve(replace(freeway(), demand=scale * freeway().demand), tolerance=1e-9, bound="free-flow")

    expected = slope(lambda scale: solved(scale).objective, 0.93, 1e-3)
    gradient, solution = jax.grad(lambda scale: ((own := solved(scale)).objective, own), has_aux=True)(0.93)
    assert gradient == approx(expected, rel=2e-3)
    # The advice lies on a kink, so the gradient at that advice alone is not the answer.
    at_advice = jax.grad(lambda s: ctm.objective(replace(freeway(), demand=s * freeway().demand), solution.shares))
    assert at_advice(0.93) != approx(expected, rel=0.05)
    assert solution.objective < solution.initial_objective
    for field in "advice", "marginal_cost":
        with pytest.raises(NotImplementedError, match=r"cannot be differentiated.*`ctm\."):
            jax.grad(lambda scale, field=field: getattr(solved(scale), field)[0, 0, 0])(0.93)
    with pytest.raises(NotImplementedError, match="differentiated twice"):
        jax.grad(jax.grad(lambda scale: solved(scale).objective))(0.93)


@slow
def test_a_profile_is_a_field():
    built = rush_hour()
    group = pdue.Group(built._layout.setup.doors.exits[0], demand=400.0, profile=[[0, 0.2], [0.3, 0.7], [0.6, 0.1]])
    options = {"horizon": 2, "speed": 20.0, "top_speed": 24.0, "jam_density": 1000, "snapshots": 20}
    other = pdue.Problem.build(built.grid, [group], congestion=built.congestion, **options)
    assert other.profile.tolist() == [[0.2, 0.7, 0.1]]
    assert pdue.solve(replace(built, profile=other.profile)).objective == approx(pdue.solve(other).objective)
    trips = jax.grad(lambda profile: pdue.solve(replace(built, profile=profile)).trips)(built.profile)
    np.testing.assert_allclose(trips, 400 * 0.25 * built.is_open.sum() * np.array([[0.15, 0.3, 0.15]]))
