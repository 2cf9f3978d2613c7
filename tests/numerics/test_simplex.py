import numpy as np

from jaxtraffic.numerics import simplex

RANDOM = np.random.default_rng(0)
EXISTS = np.arange(7)[:, None] < RANDOM.integers(1, 8, 200)


def test_the_projection_meets_the_conditions_of_a_nearest_point():
    point = RANDOM.normal(size=EXISTS.shape)
    shares = np.asarray(simplex.project(point, EXISTS, 0.0))
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    assert shares.min() == np.abs(shares[~EXISTS]).max() == 0
    pull = np.where(EXISTS, point - shares, -np.inf)
    np.testing.assert_allclose(np.where(shares > 0, pull - pull.max(axis=0), 0), 0, atol=1e-14)


def test_the_projected_gradient_is_where_a_short_projected_step_goes():
    point = np.asarray(simplex.project(RANDOM.normal(size=EXISTS.shape), EXISTS, 1e-3))
    gradient = 5 + RANDOM.normal(size=EXISTS.shape)
    moved = (point - simplex.project(point - 1e-6 * gradient, EXISTS, 0.0)) / 1e-6
    np.testing.assert_allclose(simplex.project_gradient(gradient, point, EXISTS), moved, atol=1e-8)
