import jax
import numpy as np

from jaxtraffic.grid.poisson import solve_poisson


def test_it_inverts_the_laplacian_with_no_flux_through_the_edge():
    exact = np.random.default_rng(0).normal(size=(23, 14))
    ringed = np.pad(exact, 1, mode="edge")
    source = 4 * exact - ringed[:-2, 1:-1] - ringed[2:, 1:-1] - ringed[1:-1, :-2] - ringed[1:-1, 2:]
    np.testing.assert_allclose(jax.jit(solve_poisson)(source + 3), exact - exact.mean(), atol=1e-13)
