from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import ConvergenceWarning, InputError, Status, check_gradient, wardrop
from jaxtraffic.checking.perturbation import perturb, random_factors
from tests.wardrop.towns import random_town, river

FIELDS = "objective", "total_cost", "od_cost", "metric", "intensity", "flux", "distance"


def total_cost(scale, problem, **options):
    return wardrop.solve(replace(problem, demand=scale * problem.demand), **options).total_cost


@pytest.mark.parametrize(
    ("build", "names"),
    [
        pytest.param(river, ["demand", "power", "spacing"], id="root"),
        pytest.param(
            lambda: river(free=1.0, capacity=30.0, toll=0.3),
            ["free", "capacity", "toll"],
            id="saturating",
            marks=[pytest.mark.slow, pytest.mark.optimised],
        ),
        pytest.param(
            lambda: random_town(1), ["demand", "weight"], id="random", marks=[pytest.mark.slow, pytest.mark.optimised]
        ),
    ],
)
def test_every_field_by_every_number_against_differences(build, names):
    problem = build()
    given = {"demand": problem.demand, "spacing": problem.grid.spacing, **problem.parameters}
    factors = random_factors(given, np.random.default_rng(0))

    def solved(chosen):
        zero = 0 * chosen[names[0]].sum()  # With this every number has a tangent, so the cases share their kernels.
        varied = perturb(given, {name: factor + zero for name, factor in (factors | chosen).items()})
        grid, demand = replace(problem.grid, spacing=varied.pop("spacing")), varied.pop("demand")
        found = wardrop.solve(replace(problem, grid=grid, demand=demand, parameters=varied), tolerance=1e-9)
        return [getattr(found, name) for name in FIELDS]

    report = check_gradient(solved, {name: factors[name] for name in names}, step=1e-5)
    assert report, report


@pytest.mark.slow
def test_under_jit_and_vmap_a_root_law_grows_as_the_power_three_halves_and_bad_input_has_a_status():
    problem, scales = river(), np.array([1.0, 4.0, 0.0, -1.0])

    def solved(scale):
        solution = wardrop.solve(replace(problem, demand=scale * problem.demand))
        return solution.total_cost, solution

    slopes, batch = jax.jit(jax.vmap(jax.grad(solved, has_aux=True)))(scales)
    assert batch.status.tolist() == [Status.CONVERGED] * 3 + [Status.INVALID]
    np.testing.assert_allclose(batch.objective[:3], wardrop.solve(problem).objective * np.array([1, 8, 0]), rtol=1e-6)
    np.testing.assert_allclose(slopes[:2], 1.5 * batch.total_cost[:2] / scales[:2], rtol=1e-3)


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


@pytest.mark.slow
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
