import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import wardrop
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.grid import Box, Grid
from jaxtraffic.grid.refinement import GridChangeWarning
from jaxtraffic.wardrop.coarsening import coarsen, prolong
from jaxtraffic.wardrop.discretisation import discretise
from jaxtraffic.wardrop.methods.admm import method, start


def river(cells):
    return jaxtraffic.load("river-bridge", {"grid.spacing": 1 / cells}).problem


def town(spacing=0.02):
    """Its sides are no multiples of a block, and its cost holds an array over the nodes that is NaN in the wall."""
    grid = Grid.build((1.22, 0.86), spacing, obstacles=[Box(0.5, 0, 0.6, 0.6)])
    weight = np.where(grid.mask, 1 + grid.coordinates()[0], np.nan)
    return wardrop.Problem.build(
        grid, [(0.1, 0.1), (0.2, 0.8)], [(1.1, 0.2)] * 2, [1.0, 0.5], cost=lambda i, _: weight * jnp.sqrt(i)
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_the_iterations_do_not_grow_with_the_grid():
    coarse, fine = (wardrop.solve(river(cells), method="admm") for cells in (100, 400))
    assert fine.iterations <= coarse.iterations <= 80
    assert fine.lower_bound <= 0.99884327 <= fine.objective  # the optimum by L-BFGS, to a gap of 2e-8
    assert 0 < fine.grid_change < 0.05  # This grid is large enough to start from a coarser one.


def test_a_coarser_grid_keeps_the_demand_the_passages_and_the_cost():
    fine = discretise(town(), OSHER_SETHIAN, 1e-6, Hardware())
    coarse = jax.jit(coarsen)(fine)
    assert coarse.mask.shape == (16, 11)
    assert np.asarray(coarse.mask).repeat(4, 0).repeat(4, 1)[:62, :44][np.asarray(fine.mask)].all()
    np.testing.assert_allclose(np.maximum(coarse.net_demand, 0).sum(axis=(1, 2)), [1.0, 0.5])
    cost = np.asarray(coarse.cost(4 * jnp.ones(coarse.mask.shape)))
    np.testing.assert_allclose(cost[:, -1], 2 * (1 + 0.08 * np.arange(16)))
    assert np.isfinite(cost).all()


def test_a_linear_field_is_prolonged_exactly_between_the_centres_of_the_blocks():
    i, j = np.indices((12, 8))
    centres = (2 * i + 3 * j).reshape(3, 4, 2, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(prolong(jnp.asarray(centres), (12, 8))[2:-2, 2:-2], (2 * i + 3 * j)[2:-2, 2:-2])


@pytest.mark.slow
def test_a_start_from_a_coarser_grid_lowers_the_first_gap_and_keeps_the_answer_on_several_devices(monkeypatch):
    expected = wardrop.solve(town(0.01))
    # The kernels hold this number, but no other test divides this grid among devices.
    monkeypatch.setattr(start, "MIN_NODES_TO_COARSEN", 10_000)
    with pytest.warns(GridChangeWarning, match="4 times the spacing"):
        found = wardrop.solve(town(0.01), devices=3)
    (as_far,) = expected.history["gap"][expected.history["iteration"] == found.history["iteration"][0]]
    assert found.history["gap"][0] < as_far / 2
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-6)
    assert expected.grid_change is None
    assert found.grid_change == pytest.approx(0.061, abs=0.005)


def test_certificates_are_further_apart_where_they_cost_more_and_as_the_solve_goes_on():
    def cost(cells, wide):
        problem = river(cells)
        hardware = Hardware(None, wide)
        return method.certificate_cost(jax.eval_shape(lambda: discretise(problem, OSHER_SETHIAN, 1e-6, hardware)))

    narrow, wide = cost(100, False), cost(100, True)
    assert method.iterations_to_certificate(narrow, 0) == 20 < method.iterations_to_certificate(wide, 0)
    for done in 400, 4000:
        assert narrow / 0.15 < method.iterations_to_certificate(narrow, done) < done / 4
