import jax
import numpy as np
import pytest

from jaxtraffic import eikonal
from tests.eikonal.terrain import MASK, SOURCES, SPACING, rough_metric


def test_geodesics_converge_to_the_arcs_of_a_linear_speed():
    def error(cells):
        _, y = np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2, indexing="ij")
        distance = eikonal.distance(1 / (0.25 + y), [[cells // 8, cells // 4]], 1 / cells)[0]
        path = np.asarray(eikonal.geodesics(distance, [[0.875, 0.25]], 1 / cells)[0])
        np.testing.assert_allclose(path[[0, -1]], [[0.875, 0.25], [0.125, 0.25]], atol=1e-14)
        return np.abs(np.hypot(path[:, 0] - 0.5, path[:, 1] + 0.25) - np.hypot(0.375, 0.5)).max()

    coarse, fine = error(32), error(128)
    assert fine < 0.01
    assert fine < coarse / 2


@pytest.mark.parametrize("seed", range(4))
def test_every_path_arrives_and_keeps_out_of_walls(seed):
    distance = eikonal.distance(rough_metric(seed), SOURCES, SPACING, mask=MASK)[0]
    paths = np.asarray(eikonal.geodesics(distance, SPACING * np.argwhere(MASK), SPACING)) / SPACING
    np.testing.assert_allclose(paths[:, -1], np.broadcast_to(SOURCES[0], paths[:, -1].shape), atol=1e-12)
    start, end = paths[:, :-1].reshape(-1, 2), paths[:, 1:].reshape(-1, 2)
    middles = ((start + end) / 2)[np.abs(end - start).min(axis=1) > 1e-9]
    assert MASK[tuple(np.rint(middles).astype(int).T)].all()


def test_a_path_is_as_long_as_it_needs_or_else_nan():
    mask = np.ones((21, 21), bool)
    mask[1::4, :-1] = mask[3::4, 1:] = False
    distance = eikonal.distance(np.ones(mask.shape), [[0, 0]], mask=mask)[0]
    far, in_wall, off_grid = np.asarray(eikonal.geodesics(distance, [[20, 20], [1, 1], [30, 0]]))
    assert 11 * 19 < np.linalg.norm(np.diff(far, axis=0), axis=1).sum() <= 240  # eleven corridors, with corners cut
    assert np.isnan(in_wall).all()
    assert np.isnan(off_grid).all()
    assert np.isnan(jax.jit(lambda distance: eikonal.geodesics(distance, [[20, 20]]))(distance)).all()
