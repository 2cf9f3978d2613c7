"""Recompute a solution's certificate from its arrays, with nothing of the solver."""

import jax
import numpy as np
import pytest
from scipy.optimize.elementwise import find_root

from jaxtraffic.core.fields import layout_of
from tests.wardrop.towns import antiderivative, law


def audit(solution):
    solution = jax.device_get(solution)
    problem, h = solution.problem, solution.problem.grid.spacing
    mask, p, trips = problem.grid.mask, problem.parameters, layout_of(problem)
    balance = np.zeros(solution.distance.shape)
    volumes = np.asarray(problem.demand)[trips.leg_trip] * trips.leg_share
    for origin, place, volume in zip(trips.leg_origin, trips.leg_place, volumes, strict=True):
        balance[origin, *trips.nodes_of(place).T] += volume * trips.end_share[trips.end_place == place]
        balance[origin, *problem.origins[origin]] -= volume

    # The flux meets the demand, keeps out of walls, and has the intensity and the objective that are claimed.
    east, north = np.moveaxis(solution.flux * np.where(problem.is_reversed, -1, 1)[:, None, None, None], 1, 0)
    entering = np.array([np.roll(east, 1, axis=1), -east, np.roll(north, 1, axis=2), -north])
    np.testing.assert_allclose(h * entering.sum(axis=0), balance, rtol=0, atol=1e-11 * volumes.sum())
    assert not entering[:, :, ~mask].any()
    entering = np.maximum(entering, 0)
    parts = entering if solution.stencil == "osher-sethian" else entering[::2] + entering[1::2]
    intensity = np.linalg.norm(parts, axis=0).sum(axis=0)
    np.testing.assert_allclose(solution.intensity, intensity, rtol=1e-12)
    assert solution.objective == pytest.approx(h**2 * antiderivative(intensity, p).sum(), rel=1e-9)

    # The distances are feasible for the metric, so that with H* they give the lower bound that is claimed.
    metric = np.where(mask, solution.metric, p["free"])
    for distance in np.asarray(solution.distance):
        ringed, reached = np.pad(distance, 1, constant_values=np.inf), np.isfinite(distance)
        others = ringed[:-2, 1:-1], ringed[2:, 1:-1], ringed[1:-1, :-2], ringed[1:-1, 2:]
        steepness = norm([distance[reached] - other[reached] for other in others], solution.stencil)
        assert np.all(steepness <= h * metric[reached] + 1e-13 * distance[reached].max())
    total_cost = np.sum(balance * np.where(balance > 0, solution.distance, 0))
    assert solution.total_cost == pytest.approx(total_cost, rel=1e-12)
    assert np.dot(solution.od_cost, problem.demand) == pytest.approx(total_cost, rel=1e-12)

    def excess(intensity, metric, weight):
        return np.asarray(law(intensity, p | {"weight": weight})) - metric

    top = min(2 * volumes.sum() / h, p["capacity"] * (1 - 1e-12))
    inverse = find_root(excess, (0.0, top), args=(metric, p["weight"])).x
    conjugate = np.where(metric > p["free"], inverse * metric - antiderivative(inverse, p), 0)
    assert solution.lower_bound == pytest.approx(total_cost - h**2 * conjugate.sum(), rel=1e-9)

    assert solution.lower_bound <= solution.objective * (1 + 1e-13)
    assert solution.gap == pytest.approx(1 - solution.lower_bound / solution.objective, abs=1e-12)
    assert solution.converged == (solution.gap <= solution.tolerance)


def norm(slopes, stencil):
    slopes = np.maximum(slopes, 0)
    kept = slopes if stencil == "osher-sethian" else [slopes[:2].max(axis=0), slopes[2:].max(axis=0)]
    return np.linalg.norm(kept, axis=0)
