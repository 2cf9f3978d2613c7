import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraffic.numerics.anderson import Anderson
from jaxtraffic.numerics.hardware import Hardware


def test_it_finds_a_fixed_point_that_repels_the_plain_iteration():
    rng = np.random.default_rng(0)
    basis, _ = np.linalg.qr(rng.normal(size=(30, 30)))
    matrix, shift = basis * np.linspace(-3, 0.8, 30) @ basis.T, rng.normal(size=30)

    def step(_, state):
        point, anderson = state
        return anderson.stepped(point, matrix @ point + shift, 1.0)

    found, _ = lax.fori_loop(0, 80, step, (jnp.zeros(30), Anderson.empty(jnp.zeros(30), 10, Hardware())))
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(30) - matrix, shift), atol=1e-8)
