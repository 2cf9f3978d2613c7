"""Trips that are spread at their origins, and maps that start at the destinations."""

from dataclasses import replace

import numpy as np
import pytest

from jaxtraffic import InputError, check_gradient, wardrop
from jaxtraffic.core.fields import layout_of
from jaxtraffic.grid import AnyOf, Box, Disc, Grid
from jaxtraffic.wardrop import District
from jaxtraffic.wardrop.build import build_layout
from jaxtraffic.wardrop.validation import error_orders
from tests.wardrop.audit import audit
from tests.wardrop.test_areas import BPR, bpr
from tests.wardrop.towns import CELLS, build

# These are the mean distances between two points of a unit square, and of two that share a side.
WITHIN, BETWEEN = (2 + 2**0.5 + 5 * np.arcsinh(1)) / 15, 1.088138


def nearly_free(intensity, _):
    return 1 + 1e-9 * intensity


def two_squares(cells, cost=nearly_free):
    """Each node stands for a cell of the squares, so no node lies on an edge."""
    grid = Grid.of_cells((2, 1), 1 / cells)
    west, east = District(Box(0, 0, 1, 1)), District(Box(1, 0, 2, 1))
    return wardrop.Problem.build(grid, [west, west], [west, east], [0.5, 0.5], cost=cost)


@pytest.mark.slow
def test_the_costs_between_squares_converge_to_their_mean_distances():
    coarse, fine = (np.asarray(wardrop.solve(two_squares(cells)).od_cost) for cells in (12, 48))
    errors = np.abs([coarse / [WITHIN, BETWEEN] - 1, fine / [WITHIN, BETWEEN] - 1])
    assert errors[1].max() < 0.03
    assert errors[1].max() < errors[0].max() / 2


@pytest.mark.slow
@pytest.mark.optimised
def test_a_bpr_objective_between_districts_converges():
    problems = [two_squares(cells, bpr) for cells in (12, 24, 48)]
    assert error_orders(problems[0]) == (1, 2)
    first, second = np.diff([float(wardrop.solve(problem, tolerance=1e-5).objective) for problem in problems])
    assert 0 < second / first < 0.65


@pytest.mark.slow
def test_wongs_monocentric_city_has_its_closed_form():
    """Homes fill a ring evenly and all drive to its centre, so the intensity at r is that of all homes beyond r."""
    r = np.linspace(0.2, 1, 100_001)
    intensity = (1 - r**2) / (0.96 * 2 * np.pi * r)
    cost_from = np.cumsum(bpr(intensity, None)) * (r[1] - r[0])
    x, y = Grid.build((2, 2), 0.01).coordinates()
    radius = np.hypot(x - 1, y - 1)
    grid = Grid.build((2, 2), 0.01, mask=radius <= 1)
    problem = wardrop.Problem.build(grid, [1.0 * (radius > 0.200001)], [AnyOf([Disc(1, 1, 0.2)])], [1.0], cost=bpr)
    solution = wardrop.solve(problem)
    assert problem.is_reversed.tolist() == [True]
    assert solution.total_cost == pytest.approx(np.average(cost_from, weights=r), rel=0.02)
    ring = (radius > 0.4) & (radius <= 1)
    np.testing.assert_allclose(solution.distance[0][ring], np.interp(radius[ring], r, cost_from), rtol=0.04)
    assert solution.flux[0, 0, 50, 100] > 0 > solution.flux[0, 0, 150, 100]


def spread_town():
    grid = Grid.build((1, 1), 1 / CELLS, obstacles=[Box(0, 0.5, 0.6, 0.5)])
    x, y = grid.coordinates()
    north = District(Box(0, 0.7, 0.3, 1))
    return build(grid, [north, north, x * (y < 0.4)], [north, Box(0.6, 0, 1, 0.3), (0.9, 0.9)], [0.1, 0.3, 0.2], **BPR)


@pytest.mark.slow
def test_the_certificate_and_the_derivatives_of_spread_trips():
    problem = spread_town()
    assert problem.is_reversed.tolist() == [False, False, True]
    audit(wardrop.solve(problem))

    def solved(demand):
        solution = wardrop.solve(replace(problem, demand=demand), tolerance=1e-9)
        return solution.objective, solution.od_cost, solution.intensity, solution.flux

    report = check_gradient(solved, problem.demand, step=1e-5)
    assert report, report


POINTS = [(0.1 * k, 0.1) for k in range(1, 10)]
HOMES = District(Box(0, 0.4, 1, 1))


@pytest.mark.parametrize(
    ("origins", "destinations", "options", "reversed_maps"),
    [
        (POINTS, [(0.5, 0.9)] * 9, {}, [True]),
        (POINTS[:4], [(0.5, 0.9)] * 4, {}, [False] * 4),
        (POINTS, [(0.5, 0.9)] * 9, {"maps_from": "origins"}, [False] * 9),
        ([HOMES], POINTS[:1], {}, [True]),
        ([HOMES] * 9, POINTS, {"points": 3}, [False] * 3),
        ([HOMES], [Disc(0.5, 0.1, 0.1)], {}, [True]),
        ([Disc(0.5, 0.1, 0.1)], [HOMES], {}, [False]),
        ([HOMES, POINTS[0]], [POINTS[0], HOMES], {}, [True, False]),
        ([*POINTS, HOMES], [AnyOf([(0, 1), (1, 1)]) for _ in range(10)], {"maps_from": "origins"}, [True]),
    ],
)
def test_maps_start_on_the_side_that_needs_fewer(origins, destinations, options, reversed_maps):
    layout, _ = build_layout(Grid.build((1, 1), 0.05), origins, destinations, len(origins), **options)
    assert layout.is_reversed.tolist() == reversed_maps
    np.testing.assert_allclose(np.bincount(layout.leg_trip, layout.leg_share), 1)


def test_a_district_on_both_sides_of_a_wall_has_a_point_on_each():
    grid = Grid.build((1, 1), 0.05, obstacles=[Box(0, 0.5, 0.9, 0.5)])
    layout, _ = build_layout(grid, [District(Box(0.1, 0.35, 0.3, 0.55))], [HOMES], 1, "origins", points=1)
    assert dict(zip(layout.origins[:, 1].tolist(), layout.leg_share.round(9), strict=True)) == {8: 0.75, 11: 0.25}


def test_the_layout_grows_with_the_pairs_and_the_nodes_and_not_with_their_product():
    grid = Grid.of_cells((20, 20), 0.2)
    districts = [District(Box(i, j, i + 1, j + 1)) for i in range(20) for j in range(20)]
    origins, destinations = (
        [districts[k] for k in own] for own in np.random.default_rng(0).integers(400, size=(2, 10**5))
    )
    layout, _ = build_layout(grid, origins, destinations, 10**5, points=1)
    assert (len(layout.origins), len(layout.end_node), len(layout.leg_trip)) == (400, 100**2, 10**5)


def test_an_origin_that_is_partly_cut_off_is_refused():
    grid = Grid.build((1, 1), 1 / CELLS, obstacles=[Box(0, 0.5, 1, 0.5)])
    for destination in (0.5, 0.9), HOMES, AnyOf([(0.5, 0.9)]):
        with pytest.raises(InputError, match=r"trip 1: the origin .* cannot reach"):
            build(grid, [District(Box(0.1, 0.45, 0.3, 0.9))], [destination], [1.0])
    assert layout_of(build(grid, [HOMES], [AnyOf([(0.5, 0.9), (0.5, 0.1)])], [1.0])).facilities is not None
