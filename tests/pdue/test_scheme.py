from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import pdue
from jaxtraffic.pdue import relaxation, scheme
from jaxtraffic.pdue.adjoint import sweep_transposed
from jaxtraffic.pdue.fitting import directions_of
from jaxtraffic.pdue.marching import potential_of, with_start
from jaxtraffic.pdue.steering import AngleTable, Ellipses
from tests.pdue.towns import city_of, crowding, lopsided, papers_profile, random_field, star, town, twin_town

CASES = {
    "ellipses": town,
    "two groups, by the table": twin_town,
    "discomfort": lambda: town(direction=None, discomfort=crowding, parameters=0.05),
    "discomfort, by the table": lambda: twin_town(discomfort=crowding, parameters=0.05),
}


@pytest.mark.parametrize("case", CASES)
def test_the_potentials_step_is_the_transpose_of_the_conservation_laws(case):
    city = city_of(CASES[case]())
    density = random_field(city, 0, 0.8 / len(city.reaches))
    potential, nothing = city.terminal + random_field(city, 1, 0.1), 0 * density
    now = scheme.conditions(city, density)
    velocity = city.mesh.steering.velocity(*scheme.fall_of(city, potential), now.toll)

    def step_and_cost(density):
        after, arrived = scheme.conservation_step(city, density, now, velocity, nothing)
        rate = 1 if now.toll is None else 1 + now.toll * now.speed * velocity.speed
        return after, (density * rate).sum() + (arrived * city.cells.inner(city.entry)).sum()

    (transposed,) = jax.vjp(step_and_cost, density)[1]((potential, 1.0))
    followed = scheme.potential_step(city, potential, now, velocity)
    np.testing.assert_allclose(followed, transposed * city.reaches, rtol=1e-12)
    # The best directions are those that were followed, but where drivers wait for the discomfort to pass.
    is_steep = np.hypot(*scheme.fall_of(city, potential)) > (0 if now.toll is None else 1)
    assert is_steep.sum() > 0.8 * city.reaches.sum()
    np.testing.assert_allclose(scheme.potential_step(city, potential, now)[is_steep], followed[is_steep], rtol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_step_conserves_vehicles_and_keeps_them_positive_however_they_steer(case):
    city = city_of(CASES[case]())
    density = random_field(city, 2, 1) ** 8 / len(city.reaches)
    now = scheme.conditions(city, density)
    velocity = city.mesh.steering.velocity(*scheme.fall_of(city, random_field(city, 3, 100)), now.toll)
    after, arrived = scheme.conservation_step(city, density, now, velocity, city.source)
    np.testing.assert_allclose(after.sum(axis=1) + arrived.sum(axis=1), (density + city.source).sum(axis=1), rtol=1e-13)
    assert (after >= city.source).all()
    assert not (after * (1 - city.reaches)).any()


def test_the_blur_conserves_mass_and_damps_the_finest_waves():
    city = city_of(twin_town())
    city = replace(city, mesh=replace(city.mesh, blur_stages=5))
    noise = random_field(city, 4, 1)
    blurred = scheme.blurred(city, noise)
    np.testing.assert_allclose(blurred.sum(axis=1), noise.sum(axis=1), rtol=1e-12)
    assert blurred[city.reaches > 0].std() < 0.25 * noise[city.reaches > 0].std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profile", "kind", "error"),
    [
        (None, Ellipses, 1e-6),
        (papers_profile, Ellipses, 1e-3),
        (lambda angle: papers_profile(angle - 0.5), Ellipses, 1e-3),
        (lambda angle: 0.3 * np.cos(angle) + np.sqrt(1 - 0.09 * np.sin(angle) ** 2), Ellipses, 1e-3),
        (lopsided, AngleTable, 1e-4),
        (star, AngleTable, 2e-2),
    ],
)
def test_the_steering_gains_as_much_as_the_best_of_all_directions(profile, kind, error):
    directions = directions_of(profile, has_discomfort=False, wants_table=False)
    assert isinstance(directions.steering, kind)
    fall, angles = np.random.default_rng(5).uniform(-np.pi, np.pi, 500), np.linspace(-np.pi, np.pi, 20001)
    best = 3 * ((1 if profile is None else profile(angles)) * np.cos(fall[:, None] - angles)).max(axis=1)
    px, py, steering = 3 * jnp.cos(fall), 3 * jnp.sin(fall), jax.device_put(directions.steering)
    velocity = steering.velocity(px, py, None)
    for gain in steering.gain(px, py, None), px * velocity.x + py * velocity.y:
        assert np.abs(gain / best - 1).max() <= min(error, 1.02 * directions.error + 2e-5)


def test_a_discomfort_turns_drivers_to_the_shorter_way():
    steering = jax.device_put(directions_of(papers_profile, has_discomfort=True, wants_table=False).steering)
    fall, angles = np.linspace(-3, 3, 41), np.linspace(-np.pi, np.pi, 20001)
    for toll in 0.5, 2.0, 6.0:
        best = (papers_profile(angles) * (3 * np.cos(fall[:, None] - angles) - toll)).max(axis=1)
        gain = steering.gain(3 * jnp.cos(fall), 3 * jnp.sin(fall), jnp.full(len(fall), toll))
        np.testing.assert_allclose(gain, best, atol=0.015 * (3 + toll))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ellipses", "discomfort, by the table"])
def test_the_transposed_sweep_equals_autodiff(case):
    city, density, potential = pdue.solve(CASES[case](), tolerance=1e-11)._kernel_fields()
    city = replace(city, terminal=potential[-1])
    cotangent = np.random.default_rng(6).normal(size=density[1:].shape) * city.reaches[None]

    def swept(later):
        return relaxation.sweep(city, later, potential_of(city, with_start(city, later)))[0]

    expected = jax.jit(lambda: jax.vjp(swept, density[1:])[1](cotangent)[0])() * city.reaches[None]
    found = jax.jit(sweep_transposed)(city, density, potential, cotangent) * city.reaches[None]
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
