import numpy as np

from jaxtraffic.grid.poisson import Poisson


def laplacian(values):
    ringed = np.pad(values, 1, mode="edge")
    return 4 * values - ringed[:-2, 1:-1] - ringed[2:, 1:-1] - ringed[1:-1, :-2] - ringed[1:-1, 2:]


def test_corrections_reach_float64_precision():
    exact = np.random.default_rng(0).normal(size=(23, 14))
    exact -= exact.mean()
    poisson, found, errors = Poisson.of(*exact.shape), np.zeros_like(exact), []
    for _ in range(4):
        found += poisson.solve(laplacian(exact) - laplacian(found))
        errors.append(np.abs(found - found.mean() - exact).max())
    assert errors[0] < 1e-4
    assert errors[-1] < 1e-13
