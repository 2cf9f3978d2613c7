"""The two marches on their own."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import InputError, check_gradient, pdue
from tests.pdue.towns import solved_town, town

MARCHES = {
    "density": (pdue.march_density, pdue.plain_march_density, "potential"),
    "potential": (pdue.march_potential, pdue.plain_march_potential, "density"),
}


@pytest.mark.parametrize("scheme", ["lax-friedrichs", pytest.param("upwind", marks=pytest.mark.slow)])
def test_an_equilibrium_is_a_fixed_point_of_the_two(scheme):
    solution = solved_town(scheme)
    np.testing.assert_allclose(pdue.march_density(solution.problem, solution.potential), solution.density, atol=1e-8)
    np.testing.assert_allclose(pdue.march_potential(solution.problem, solution.density), solution.potential, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", MARCHES)
def test_the_adjoint_equals_autodiff_of_the_plain_twin_and_forward_mode(name):
    solution = solved_town()
    fast, plain, given = MARCHES[name]
    problem = solution.problem
    is_open = problem.is_open[None, None]
    random = np.random.default_rng(0)
    weights = random.normal(size=solution.density.shape)
    field = jnp.where(is_open, getattr(solution, given), 0) * random.uniform(0.99, 1.01, weights.shape)
    point = field, 0.99 * problem.speed, problem.demand

    def weighted(march):
        def function(field, speed, demand):
            return jnp.sum(weights * jnp.where(is_open, march(replace(problem, speed=speed, demand=demand), field), 0))

        return function

    found, expected = (jax.grad(weighted(march), (0, 1, 2))(*point) for march in (fast, plain))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())
    along_point = sum(jnp.vdot(*pair) for pair in zip(found, point, strict=True))
    assert jax.jvp(weighted(fast), point, point)[1] == pytest.approx(float(along_point), rel=1e-8)
    function, reference = (lambda point, own=own: weighted(own)(*point) for own in (fast, plain))
    check = check_gradient(function, point, reference=reference).checks[0]
    assert (check.name, check.verdict) == ("jax.grad", "ok")  # The twin holds no rule that would be cause to skip it.


def test_bad_input_is_refused_or_gives_nan():
    problem = town()
    density = np.zeros((41, 1, 24, 18))
    with pytest.raises(InputError, match=r"which is \(41, 1, 24, 18\)"):
        pdue.march_potential(problem, density[1:])
    density[3, 0, 20, 2] = np.nan
    with pytest.raises(InputError, match=r"group 1: the density is nan at \(10.25, 1.25\) at time 0.3"):
        pdue.march_potential(problem, density)
    assert np.isnan(jax.jit(lambda density: pdue.march_potential(problem, density))(density)[..., 0, 0]).all()


@pytest.mark.slow
def test_the_plain_potential_is_nan_if_it_has_too_few_steps_to_settle():
    assert np.isnan(pdue.plain_march_potential(town(), np.zeros((41, 1, 24, 18)), steps=10)[..., 0, 0]).all()
