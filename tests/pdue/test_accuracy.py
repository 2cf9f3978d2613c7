"""The scheme against references that share no code with it."""

from dataclasses import replace

import numpy as np
import pytest

from jaxtraffic import pdue
from jaxtraffic.grid import Disc, Grid
from tests.pdue.towns import JAM, PAPERS, PROFILE, SPEED, free_flow_cost, papers_profile, town


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.slow
def test_the_free_flow_cost_converges_to_that_of_straight_lines():
    rim = 4 + 4j + np.exp(2j * np.pi * np.arange(720) / 720)
    errors = []
    for spacing in 0.25, 0.125, 0.0625:
        problem = town(spacing=spacing)
        x, y = problem.grid.coordinates()
        ways = rim - (x + 1j * y)[problem.is_open][:, None]
        exact = (np.abs(ways) / (SPEED * papers_profile(np.angle(ways)))).min(axis=1)
        errors.append(np.abs(free_flow_cost(problem) - exact).mean() / exact.mean())
    assert errors[-1] < 0.03
    assert orders(errors).min() > 0.8


def radial_cost(demand, inner, outer, horizon, rings=2000):
    """By Godunov's scheme in the radius, where all drive straight in."""
    edges = np.linspace(inner, outer, rings + 1)
    areas, density, cost = np.pi * np.diff(edges**2), np.zeros(rings), 0.0
    step = 0.9 * (edges[1] - edges[0]) / SPEED
    for time in np.arange(step / 2, horizon, step):
        sent, taken = (SPEED * (rho := clip(density, JAM / 2)) * (1 - rho / JAM) for clip in (np.minimum, np.maximum))
        flow = 2 * np.pi * edges[:-1] * np.minimum(sent, np.append(np.inf, taken[:-1]))
        density += step * (np.diff(flow, append=0) / areas + demand * np.interp(time, *np.transpose(PROFILE)))
        cost += step * density @ areas
    assert density @ areas < 1e-6
    return cost


@pytest.mark.slow
def test_a_radial_city_converges_to_the_solution_in_one_dimension():
    exact, errors = radial_cost(900.0, 1.0, 5.0, 3.0, rings=800), []
    for cells in 18, 36, 72:
        x, y = Grid.of_cells((10, 10), 10 / cells, corner=(-5, -5)).coordinates()
        grid = Grid.of_cells((10, 10), 10 / cells, corner=(-5, -5), mask=np.hypot(x, y) <= 5)
        group = pdue.Group(Disc(0, 0, 1), 900.0, PROFILE)
        problem = pdue.Problem.build(
            grid, [group], horizon=3.0, speed=SPEED, jam_density=JAM, dtype="float32", **PAPERS
        )
        # As many trips as the ring has, which the cells cover only roughly.
        scale = 24 * np.pi / (problem.is_open.sum() * grid.spacing**2)
        solution = pdue.solve(replace(problem, demand=float(scale) * problem.demand))
        assert solution.arrivals.max() == pytest.approx(2 * np.pi * SPEED * JAM / 4, rel=0.01)
        errors.append(abs(float(solution.objective) / exact - 1))
    assert errors[-1] < 0.03
    assert orders(errors).min() > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxtraffic.grid.refinement.GridChangeWarning")
def test_the_cost_along_trajectories_converges_to_the_potential():
    """The viscosity of Lax–Friedrichs blurs the potential far more than the trajectories, so this uses upwind."""
    errors, starts = [], np.array([(x, y) for x in range(12) for y in range(9) if np.hypot(x - 3.5, y - 3.5) > 2]) + 0.5
    for spacing in 1.0, 0.25:
        problem = town(spacing=spacing, scheme="upwind")
        solution = pdue.solve(problem, tolerance=1e-4)
        cells = np.floor(starts / spacing).astype(int)
        vehicles = solution.trajectories((cells + 0.5) * spacing, departure=problem.times[8])
        np.testing.assert_allclose(vehicles.cost, vehicles.arrival - problem.times[8], rtol=1e-3)
        assert (np.hypot(*(np.asarray(vehicles.position[:, -1]) - 4).T) < 1 + 2 * spacing).all()
        errors.append(float(np.abs(vehicles.cost / solution.potential[8, 0, *cells.T] - 1).mean()))
    assert errors[-1] < 0.07
    assert orders(errors)[0] / 2 > 0.75
