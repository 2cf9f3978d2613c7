"""Sources between nodes, and the second order, against closed forms and against the plain solver."""

import eikonalfm
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import InputError, eikonal
from tests.eikonal.terrain import MASK, SHAPE, SPACING, STENCILS, rough_metric

SCHEMES = [*((stencil, 1) for stencil in STENCILS), ("factored", 2)]


def half_plane(cells, source):
    """With the speed 1 + y, the distance is that of the hyperbolic half-plane. Return the metric and that distance."""
    x, y = np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2, indexing="ij")
    square = (x - source[0]) ** 2 + (y - source[1]) ** 2
    exact = 2 * jnp.arcsinh(jnp.sqrt(square / (4 * (1 + y) * (1 + source[1]))))
    return 1 / (1 + y), jnp.where(y <= 0.8, exact, jnp.nan)  # Arcs to the top corners would leave the square.


def mean_error(cells, source):
    metric, exact = half_plane(cells, np.divide(source, cells))
    found = eikonal.distance(metric, [source], 1 / cells, stencil="factored", order=2)[0]
    return np.nanmean(np.abs(found - exact))


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 0.4])
def test_the_second_order_is_reached_from_a_node_and_from_between_nodes(offset):
    coarse, fine = (mean_error(cells, [cells // 2 + offset, cells // 4 + offset]) for cells in (40, 160))
    assert np.log2(coarse / fine) / 2 > 1.85


def test_the_error_is_within_three_times_that_of_factored_fast_marching():
    metric, exact = half_plane(160, (0.5, 0.25))
    correction = eikonalfm.factored_fast_marching(1 / metric, (80, 40), (1 / 160, 1 / 160), 2)
    peer = correction * eikonalfm.distance(metric.shape, (1 / 160, 1 / 160), (80, 40), indexing="ij")
    assert mean_error(160, [80, 40]) < 3 * np.nanmean(np.abs(peer - exact))


def test_walls_and_a_rough_metric_leave_the_second_order_near_the_first():
    first, second = (
        eikonal.distance(rough_metric(1), [[2, 3]], SPACING, stencil="factored", order=order, mask=MASK)[0]
        for order in (1, 2)
    )
    np.testing.assert_allclose(second, first, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("stencil", "order"), SCHEMES)
def test_the_derivative_by_a_sources_position_is_that_of_the_closed_form(stencil, order):
    source = jnp.array([0.503, 0.259])
    metric, _ = half_plane(80, source)
    exact = jax.jacfwd(lambda source: half_plane(80, source)[1][10, 50])(source)

    def distance(source):
        return eikonal.distance(metric, 80 * source[None], 1 / 80, stencil=stencil, order=order)[0, 10, 50]

    np.testing.assert_allclose(jax.grad(distance)(source), exact, rtol=0.03)


@pytest.mark.parametrize(("stencil", "order"), [SCHEMES[0], SCHEMES[-1]])
def test_values_and_gradients_agree_with_the_plain_solver(stencil, order):
    weights = np.random.default_rng(3).normal(size=(2, *SHAPE))
    point = rough_metric(2), jnp.array([[2.3, 3.6], [5.2, 4.5]])  # The second is beside the wall.

    def value_and_gradient(function, **options):
        def weighted(metric, sources):
            maps = function(metric, sources, SPACING, stencil=stencil, order=order, mask=MASK, **options)
            return jnp.sum(weights * jnp.where(MASK[None], maps, 0))

        return jax.tree.leaves(jax.jit(jax.value_and_grad(weighted, (0, 1)))(*point))

    pairs = zip(
        value_and_gradient(eikonal.distance), value_and_gradient(eikonal.plain_distance, steps=1000), strict=True
    )
    for found, expected in pairs:
        assert np.abs(found - expected).max() <= 1e-10 * np.abs(expected).max()


def test_a_source_on_a_node_gives_that_nodes_map_and_none_crosses_a_diagonal_wall():
    mask = ~np.eye(*SHAPE, dtype=bool)
    sources = np.array([[12.0, 9.0], [4.8, 4.2]])
    maps = eikonal.distance(np.ones(SHAPE), sources, mask=mask)
    np.testing.assert_array_equal(maps, eikonal.distance(np.ones(SHAPE), [[12, 9], [5, 4]], mask=mask))
    assert np.isinf(maps[1, 4, 5])


def test_a_geodesic_ends_beside_a_source_between_nodes():
    (path,) = eikonal.geodesics(eikonal.distance(np.ones(SHAPE), [[2.3, 3.6], [1.0, 1.0]])[0], [[11.0, 8.0]])
    np.testing.assert_array_equal(path[-1], [2, 4])


@pytest.mark.parametrize("source", [[6.2, 4.0], [12.1, 3.0], [-0.1, 3.0], [np.nan, 3.0]])
def test_a_source_in_a_wall_or_off_the_grid_is_refused_or_gives_nan(source):
    def maps(sources):
        return eikonal.distance(np.ones(SHAPE), sources, mask=MASK)

    with pytest.raises(InputError, match=r"inside an obstacle|off the grid"):
        maps(np.array([source]))
    assert np.isnan(jax.jit(maps)(np.array([source]))[0, MASK]).all()


def test_only_the_factored_stencil_has_a_second_order():
    with pytest.raises(InputError, match="give stencil='factored'"):
        eikonal.distance(np.ones(SHAPE), [[1, 1]], order=2)
