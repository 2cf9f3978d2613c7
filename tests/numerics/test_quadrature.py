import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic.numerics.quadrature import integrate

UPPER = np.concatenate([[0, 1e-12, 1.0001, 4.99999], np.linspace(0.01, 4.9, 200)])


@pytest.mark.parametrize(
    ("function", "antiderivative"),
    [
        (jnp.sqrt, lambda x: 2 / 3 * x**1.5),
        (lambda x: x**0.1, lambda x: x**1.1 / 1.1),
        (lambda x: 1 + 0.15 * x**4, lambda x: x + 0.03 * x**5),
        (lambda x: jnp.exp(10 * x), lambda x: np.expm1(10 * x) / 10),
        (lambda x: 1 / (1 - x / 5), lambda x: -5 * np.log1p(-x / 5)),
        (lambda x: 1 + jnp.maximum(x - 1, 0), lambda x: x + np.maximum(x - 1, 0) ** 2 / 2),
    ],
    ids=["root", "low power", "BPR", "exponential", "pole", "kink"],
)
def test_meets_its_tolerance(function, antiderivative):
    np.testing.assert_allclose(integrate(function, jnp.asarray(UPPER), 1e-10), antiderivative(UPPER), rtol=1e-10)
