import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic.pdue.direction_profile import fit_profile
from jaxtraffic.pdue.scheme.directions import AngleTable, EllipseSum
from tests.pdue.towns import lopsided, papers_profile, star

ANGLES = np.linspace(-np.pi, np.pi, 20001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profile", "kind", "error"),
    [
        (None, EllipseSum, 1e-6),
        (papers_profile, EllipseSum, 1e-3),
        (lambda angle: papers_profile(angle - 0.5), EllipseSum, 1e-3),
        (lambda angle: 0.3 * np.cos(angle) + np.sqrt(1 - 0.09 * np.sin(angle) ** 2), EllipseSum, 1e-3),
        (lopsided, AngleTable, 1e-4),
        (star, AngleTable, 2e-2),
    ],
)
def test_the_support_function_and_its_velocity_match_the_best_of_all_directions(profile, kind, error):
    fitted = fit_profile(profile, has_discomfort=False, wants_table=False)
    assert isinstance(fitted.directions, kind)
    descent = np.random.default_rng(5).uniform(-np.pi, np.pi, 500)
    best = 3 * ((1 if profile is None else profile(ANGLES)) * np.cos(descent[:, None] - ANGLES)).max(axis=1)
    px = 3 * jnp.cos(descent)
    py = 3 * jnp.sin(descent)
    directions = jax.device_put(fitted.directions)
    velocity = directions.velocity(px, py, None)
    for support in directions.support(px, py, None), px * velocity.x + py * velocity.y:
        assert np.abs(support / best - 1).max() <= min(error, 1.02 * fitted.error + 2e-5)


def test_a_discomfort_turns_drivers_to_the_shorter_way():
    directions = jax.device_put(fit_profile(papers_profile, has_discomfort=True, wants_table=False).directions)
    descent = np.linspace(-3, 3, 41)
    for discomfort in 0.5, 2.0, 6.0:
        best = (papers_profile(ANGLES) * (3 * np.cos(descent[:, None] - ANGLES) - discomfort)).max(axis=1)
        support = directions.support(3 * jnp.cos(descent), 3 * jnp.sin(descent), jnp.full(len(descent), discomfort))
        np.testing.assert_allclose(support, best, atol=0.015 * (3 + discomfort))
