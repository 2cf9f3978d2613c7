"""Laws that are finite at their capacity."""

from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import InputError, check_gradient, wardrop
from jaxtraffic.grid import Box, Disc, Grid
from tests.wardrop.conic import conic_optimum

CAPACITY = 10.0


def greenshields(intensity, p):
    return 2 * p["free"] / (1 + jnp.sqrt(1 - intensity / p["capacity"]))


def greenshields_antiderivative(intensity):
    root = np.sqrt(1 - intensity / CAPACITY)
    return 4 * CAPACITY * (1 - root + np.log((1 + root) / 2))


def optimum_by_clarabel(problem):
    """This H is not conic, so it is replaced by its tangents, which are laid ever closer around the last optimum."""
    points = np.zeros((0, problem.grid.mask.sum()))
    intensity = np.full(points.shape[1], CAPACITY / 2)
    for spread in 5, 1, 0.2, 0.04:
        points = np.vstack([points, np.clip(intensity + spread * np.linspace(-1, 1, 11)[:, None], 0, CAPACITY)])
        slopes = np.asarray(greenshields(points, {"free": 1.0, "capacity": CAPACITY}))
        tangents = list(zip(slopes, greenshields_antiderivative(points) - slopes * points, strict=True))
        optimum, intensity = conic_optimum(
            problem, lambda i, lines=tangents: cp.maximum(*(cp.multiply(a, i) + b for a, b in lines)), CAPACITY
        )
    return optimum


def hard_limit(intensity, p):
    return jnp.where(intensity <= p[1], 1 + p[0] * intensity, jnp.inf)


def two_bridges(volume=0.8, cost=greenshields, parameters=None, far_bank=0.8, **options):
    """The near bridge is one node, which passes 0.5 at the capacity."""
    grid = Grid.build((1, 1), 0.05, obstacles=[Box(0.5, 0, 0.5, 0.15), Box(0.5, 0.25, 0.5, far_bank)])
    parameters = {"free": 1.0, "capacity": CAPACITY} if parameters is None else parameters
    return wardrop.Problem.build(
        grid, [Disc(0.2, 0.2, 0.05)], [Disc(0.8, 0.2, 0.1)], [volume], cost=cost, parameters=parameters, **options
    )


def test_a_full_bridge_has_a_certificate_and_a_queue():
    solution = wardrop.solve(two_bridges())
    mask = solution.problem.grid.mask
    assert solution.gap <= 1e-6
    assert CAPACITY * (1 - 1e-5) < solution.intensity[10, 4] <= solution.intensity.max() <= CAPACITY
    assert solution.objective == pytest.approx(
        0.05**2 * greenshields_antiderivative(np.asarray(solution.intensity)).sum(), rel=1e-8
    )
    # There is a delay only where the road is full, and the metric is the law's cost plus that delay.
    assert solution.queue_delay[10, 4] > 5
    assert solution.intensity[solution.queue_delay > 1e-3].min() > CAPACITY * (1 - 1e-5)
    driving = greenshields(solution.intensity, solution.problem.parameters)
    np.testing.assert_allclose((solution.metric - solution.queue_delay)[mask], driving[mask], rtol=3e-3)


@pytest.mark.slow
def test_the_full_bridge_against_clarabel():
    solution = wardrop.solve(two_bridges(), tolerance=1e-8)
    assert solution.objective == pytest.approx(optimum_by_clarabel(solution.problem), rel=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("tolerance", [1e-6, 1e-8])
def test_a_long_bridge_whose_nodes_are_all_nearly_full_converges(tolerance):
    grid = Grid.build((1, 1), 0.01, obstacles=[Box(0.45, 0, 0.55, 0.18), Box(0.45, 0.22, 0.55, 0.8)])
    options = {"cost": greenshields, "parameters": {"free": 1.0, "capacity": CAPACITY}}
    problem = wardrop.Problem.build(grid, [Disc(0.2, 0.2, 0.1)], [Disc(0.8, 0.2, 0.1)], [0.8], **options)
    solution = wardrop.solve(problem, tolerance=tolerance, max_iterations=2000)
    assert solution.gap <= tolerance
    assert (solution.intensity > 0.999 * CAPACITY).sum() > 30


def test_a_bridge_with_room_has_no_queue():
    assert not wardrop.solve(two_bridges(volume=0.3)).queue_delay.any()


def test_more_trips_than_all_bridges_can_carry_are_refused():
    with pytest.raises(InputError, match="exceed the capacity of some passage"):
        wardrop.solve(two_bridges(volume=1.2, far_bank=0.95))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"stencil": "rouy-tourin", "tolerance": 1e-5, "devices": 2, "wide": True},
        {"method": "lbfgs", "tolerance": 1e-3},
    ],
    ids=str,
)
def test_other_ways_to_solve_it_find_the_queue(options):
    solution = wardrop.solve(two_bridges(), **options)
    assert solution.intensity.max() <= CAPACITY
    assert solution.queue_delay.max() > 5


@pytest.mark.slow
def test_in_float32_under_jit():
    solution = jax.jit(wardrop.solve)(two_bridges(dtype="float32"))
    assert solution.converged
    assert solution.objective == pytest.approx(float(wardrop.solve(two_bridges()).objective), rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("cost", "parameters"),
    [
        (greenshields, {"free": np.float64(1), "capacity": CAPACITY + np.indices((21, 21))[0] / 20}),
        (hard_limit, np.array([0.1, CAPACITY])),
    ],
    ids=["greenshields", "a hard limit"],
)
def test_derivatives_by_the_demand_and_the_capacity_against_differences(cost, parameters):
    """The field of capacities rises along the bridge, since two full nodes in series would be a kink in each."""
    problem = two_bridges(cost=cost, parameters=parameters)

    def solved(point):
        demand, parameters = point
        solution = wardrop.solve(replace(problem, demand=demand, parameters=parameters), tolerance=1e-11)
        return solution.objective, solution.od_cost, solution.intensity, solution.queue_delay.sum(axis=0)

    report = check_gradient(solved, (problem.demand, parameters), step=1e-4, tolerance=1e-4)
    assert report, report
