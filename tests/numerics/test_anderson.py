import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraffic.numerics.anderson import Anderson


def test_it_finds_a_fixed_point_that_repels_the_plain_iteration():
    rng = np.random.default_rng(0)
    basis, _ = np.linalg.qr(rng.normal(size=(30, 30)))
    matrix, shift = basis * np.linspace(-3, 0.8, 30) @ basis.T, rng.normal(size=30)

    def step(_, state):
        point, anderson = state
        return anderson.update(point, matrix @ point + shift, 1.0)

    found, _ = lax.fori_loop(0, 80, step, (jnp.zeros(30), Anderson.init(jnp.zeros(30), 10)))
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(30) - matrix, shift), atol=1e-8)
