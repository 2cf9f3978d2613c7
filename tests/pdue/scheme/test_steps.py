"""One step of the conservation law, of the Hamilton–Jacobi equation and of the smoothing filter."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic.pdue.scheme.conditions import conditions_of, optimal_velocity
from jaxtraffic.pdue.scheme.conservation_law import conservation_step
from jaxtraffic.pdue.scheme.differences import central_gradient
from jaxtraffic.pdue.scheme.hamilton_jacobi import hamilton_jacobi_step
from jaxtraffic.pdue.scheme.smoothing import smooth
from tests.pdue.towns import crowding, discretised, random_field, town, twin_town

CASES = {
    "ellipses": town,
    "two groups, by the table": twin_town,
    "discomfort": lambda: town(direction=None, discomfort=crowding, parameters=0.05),
    "discomfort, by the table": lambda: twin_town(discomfort=crowding, parameters=0.05),
}


@pytest.mark.parametrize("case", CASES)
def test_the_potentials_step_is_the_transpose_of_the_conservation_laws(case):
    discrete = discretised(CASES[case]())
    density = random_field(discrete, 0, 0.8 / len(discrete.reachable))
    potential = discrete.terminal_potential + random_field(discrete, 1, 0.1)
    conditions = conditions_of(discrete, density)
    gradient = central_gradient(discrete, potential)
    velocity = optimal_velocity(discrete, gradient, conditions)

    def step_and_cost(density):
        after, arrived = conservation_step(discrete, density, conditions, velocity, 0 * density)
        rate = 1 if conditions.discomfort is None else 1 + conditions.discomfort * conditions.speed * velocity.speed
        return after, (density * rate).sum() + (arrived * discrete.grid.inner(discrete.entry_cost)).sum()

    (transposed,) = jax.vjp(step_and_cost, density)[1]((potential, 1.0))
    followed = hamilton_jacobi_step(discrete, potential, conditions, velocity)
    mismatch = "The numerical Hamiltonian is not the flux's pair: see `Scheme`. This does not concern the adjoint."
    np.testing.assert_allclose(followed, transposed * discrete.reachable, rtol=1e-12, err_msg=mismatch)
    # The best directions are those that were followed, except where drivers wait for the discomfort to pass.
    is_steep = np.hypot(*gradient) > (0 if conditions.discomfort is None else 1)
    assert is_steep.sum() > 0.8 * discrete.reachable.sum()
    best = hamilton_jacobi_step(discrete, potential, conditions)
    np.testing.assert_allclose(best[is_steep], followed[is_steep], rtol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_step_conserves_vehicles_and_keeps_them_positive_for_any_directions(case):
    discrete = discretised(CASES[case]())
    density = random_field(discrete, 2, 1) ** 8 / len(discrete.reachable)
    conditions = conditions_of(discrete, density)
    velocity = optimal_velocity(discrete, central_gradient(discrete, random_field(discrete, 3, 100)), conditions)
    after, arrived = conservation_step(discrete, density, conditions, velocity, discrete.source)
    before = (density + discrete.source).sum(axis=1)
    np.testing.assert_allclose(after.sum(axis=1) + arrived.sum(axis=1), before, rtol=1e-13)
    assert (after >= discrete.source).all()
    assert not (after * (1 - discrete.reachable)).any()


def test_the_smoothing_conserves_mass_and_damps_the_finest_waves():
    discrete = discretised(twin_town())
    discrete = replace(discrete, level=replace(discrete.level, smoothing_stages=5))
    noise = random_field(discrete, 4, 1)
    smoothed = smooth(discrete, noise)
    np.testing.assert_allclose(smoothed.sum(axis=1), noise.sum(axis=1), rtol=1e-12)
    assert smoothed[discrete.reachable > 0].std() < 0.25 * noise[discrete.reachable > 0].std()
