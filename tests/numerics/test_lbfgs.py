import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.numerics.lbfgs import Lbfgs


def test_it_descends_a_curved_valley_and_then_says_that_it_has_stalled():
    rosenbrock = jax.value_and_grad(lambda p: 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2)
    advance = jax.jit(lambda optimizer: optimizer.update(*rosenbrock(optimizer.trial)))
    optimizer = Lbfgs.init(jnp.array([-1.2, 1.0]))
    for _ in range(300):
        optimizer = advance(optimizer)
    np.testing.assert_allclose(optimizer.point, 1, atol=1e-8)
    assert optimizer.is_stalled
