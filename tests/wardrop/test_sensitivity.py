from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import ConvergenceWarning, InputError, check_gradient, wardrop
from jaxtraffic.checking.perturbation import perturb, random_factors
from tests.wardrop.towns import random_town, river

FIELDS = "objective", "total_cost", "od_cost", "metric", "intensity", "flux", "distance"


def total_cost(scale, problem, **options):
    return wardrop.solve(replace(problem, demand=scale * problem.demand), **options).total_cost


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(river, id="root"),
        pytest.param(lambda: river(free=1.0), id="free flow", marks=pytest.mark.slow),
        pytest.param(lambda: river(free=1.0, capacity=30.0, toll=0.3), id="saturating", marks=pytest.mark.slow),
        pytest.param(lambda: random_town(1), id="random", marks=pytest.mark.slow),
    ],
)
def test_every_field_by_every_number_against_differences(build):
    problem = build()
    given = {"demand": problem.demand, "parameters": problem.parameters, "spacing": problem.grid.spacing}

    def solved(factors):
        varied = perturb(given, factors)
        found = wardrop.solve(
            replace(problem, grid=replace(problem.grid, spacing=varied.pop("spacing")), **varied), tolerance=1e-9
        )
        return [getattr(found, name) for name in FIELDS]

    report = check_gradient(solved, random_factors(given, np.random.default_rng(0)), step=1e-5)
    assert report, report


@pytest.mark.slow
def test_a_root_law_grows_as_the_power_three_halves_under_jit_and_vmap_too():
    scales = jnp.array([1.0, 4.0])
    costs, slopes = jax.jit(jax.vmap(jax.value_and_grad(total_cost), (0, None)))(scales, river())
    np.testing.assert_allclose(slopes, 1.5 * costs / scales, rtol=1e-3)


@pytest.mark.slow
def test_no_traffic_and_nan_on_obstacles_leave_the_gradient_finite():
    problem = river(free=1.0, weight=0.1, demand=(1.0, 0, 0, 0))
    weight = np.where(problem.grid.mask, problem.parameters["weight"], np.nan)

    def cost(demand, parameters):
        found = wardrop.solve(replace(problem, demand=demand, parameters=parameters))
        return found.objective + found.total_cost, found

    gradient, found = jax.grad(cost, (0, 1), has_aux=True)(problem.demand, problem.parameters | {"weight": weight})
    assert (found.intensity[problem.grid.mask] == 0).any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert (gradient[0] > 0).all()


def test_a_trip_with_no_demand_raises_the_costs_where_there_was_no_traffic():
    problem = river(free=1.0, weight=0.1, power=1.0, demand=(1.0, 0, 0, 0))

    def costs(volume):
        return wardrop.solve(replace(problem, demand=problem.demand.at[3].set(volume)), tolerance=1e-9).od_cost.sum()

    assert float(jax.grad(costs)(0.0)) == pytest.approx(float(costs(1e-4) - costs(0.0)) / 1e-4, rel=2e-3)


@pytest.mark.slow
def test_a_gradient_at_the_default_tolerance_is_right_in_float32():
    def gradient(dtype, **options):
        problem = river(free=1.0, weight=0.15 / 3**4, power=4.0, toll=0.1)
        problem = jax.tree.map(
            lambda leaf: np.asarray(leaf, dtype) if np.asarray(leaf).dtype == float else leaf, problem
        )

        def crowding(parameters):
            found = wardrop.solve(replace(problem, parameters=problem.parameters | parameters), **options)
            return (found.intensity**2).sum()

        return jax.grad(crowding)({name: problem.parameters[name] for name in ("free", "toll", "weight")})

    single, double = gradient(np.float32), gradient(np.float64, tolerance=1e-9)
    for name, exact in double.items():
        assert np.linalg.norm(single[name] - exact) <= 0.03 * np.linalg.norm(exact)


@pytest.mark.slow
def test_what_has_no_derivative_gives_no_number():
    with pytest.warns(ConvergenceWarning):
        assert np.isnan(jax.grad(total_cost)(1.0, river(), max_iterations=20))
    with pytest.raises(InputError, match="lies on a kink"):
        jax.grad(total_cost)(1.0, river(), stencil="rouy-tourin", tolerance=1e-2)
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.grad(jax.grad(total_cost))(1.0, river())
