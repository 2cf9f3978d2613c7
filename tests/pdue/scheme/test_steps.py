"""One step of the conservation law, of the Hamilton–Jacobi equation and of the smoothing filter, in each scheme."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic.pdue.scheme.interface import conditions_of, conditions_and_choice
from jaxtraffic.pdue.scheme.interface import cost_rate, on_inner_cells
from jaxtraffic.pdue.scheme.conservation_law import conservation_step, follow_slopes, set_out
from jaxtraffic.pdue.scheme.differences import central_gradient
from jaxtraffic.pdue.scheme.hamilton_jacobi import hamilton_jacobi_step
from jaxtraffic.pdue.scheme.conservation_law import Traffic
from jaxtraffic.pdue.scheme.smoothing import smooth
from jaxtraffic.pdue.scheme.interface import SCHEMES, scheme_of
from tests.pdue.towns import crowding, discretised, random_field, town, twin_town, two_humps

CASES = {
    "ellipses": town,
    "two groups, by the table": twin_town,
    "discomfort": partial(town, direction=None, discomfort=crowding, parameters=0.05),
    "discomfort, by the table": partial(twin_town, discomfort=crowding, parameters=0.05),
    "a flow with two maxima": partial(town, congestion=two_humps),
}


@pytest.fixture(scope="module", params=[(scheme, case) for scheme in SCHEMES for case in CASES], ids=", ".join)
def discrete(request):
    scheme, case = request.param
    return discretised(CASES[case](scheme=scheme))


def test_the_potentials_step_is_the_transpose_of_the_conservation_laws(discrete):
    density = random_field(discrete, 0, 0.8 / len(discrete.reachable))
    potential = discrete.terminal_potential + random_field(discrete, 1, 0.1)

    @jax.jit
    def three_steps(discrete):
        scheme = scheme_of(discrete)
        inner = discrete.grid.inner
        conditions = conditions_of(discrete, density)
        choice = scheme.choose(discrete, scheme.slopes(discrete, potential), conditions)

        def step_and_cost(density):
            after, arrived = conservation_step(discrete, density, conditions, choice)
            rate = cost_rate(on_inner_cells(discrete, conditions), scheme.direction_factor(discrete, choice))
            return after, (inner(density) * rate + arrived * inner(discrete.entry_cost)).sum()

        (transposed,) = jax.vjp(step_and_cost, density)[1]((potential, 1.0))
        return transposed, *(hamilton_jacobi_step(discrete, potential, conditions, way) for way in (choice, None))

    transposed, followed, best = three_steps(discrete)
    mismatch = "The numerical Hamiltonian is not the flux's pair: see `Scheme`. This does not concern the adjoint."
    np.testing.assert_allclose(followed, transposed * discrete.reachable, rtol=1e-12, err_msg=mismatch)
    # The best directions are those that were followed, except where drivers wait for the discomfort to pass.
    is_steep = np.hypot(*central_gradient(discrete, potential)) > (0 if discrete.law.discomfort_function is None else 1)
    assert is_steep.sum() > 0.8 * discrete.reachable.sum()
    np.testing.assert_allclose(best[is_steep], followed[is_steep], rtol=1e-6)


@jax.jit
def step(discrete, density, potential, demand_factor):
    slopes = scheme_of(discrete).slopes(discrete, potential)
    moved, arrived, _ = follow_slopes(discrete, Traffic(density, 0 * density), slopes)
    return set_out(discrete, moved, jnp.full(len(density), demand_factor)), arrived


def test_a_step_conserves_vehicles_and_keeps_them_positive_for_any_directions(discrete):
    density = random_field(discrete, 2, 1) ** 8 / len(discrete.reachable)
    (on_road, waiting), arrived = step(discrete, density, random_field(discrete, 3, 100), 1.0)
    after = on_road + waiting
    before = (density + discrete.source).sum(axis=1)
    np.testing.assert_allclose(after.sum(axis=1) + arrived.sum(axis=1), before, rtol=1e-13)
    assert (after >= discrete.source).all()
    assert min(on_road.min(), waiting.min()) >= 0
    assert not (after * (1 - discrete.reachable)).any()


@pytest.mark.parametrize("case", CASES)
def test_the_upwind_flux_fills_no_cell_beyond_the_jam_density(case):
    """A tilted potential drives a dense traffic against the walls and into a corner, where it jams."""
    problem = CASES[case](scheme="upwind")
    discrete = discretised(problem)
    density = random_field(discrete, 2, 1 / len(discrete.reachable))
    x, y = problem.grid.coordinates()
    potential = discrete.grid.flatten(100 * x + 70 * y)[None] * discrete.reachable
    peaks = []
    for _ in range(60):
        (density, _), _ = step(discrete, density, potential, 0.0)
        peaks.append(density.sum(axis=0).max())
    assert peaks[-1] > 0.99
    assert max(peaks) <= 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_smoothing_conserves_mass_is_symmetric_and_damps_the_finest_waves(scheme):
    discrete = discretised(twin_town(scheme=scheme))
    discrete = replace(discrete, level=replace(discrete.level, smoothing_stages=5))
    noise, other = (random_field(discrete, seed, 1) for seed in (4, 5))
    filtered = partial(jax.jit(smooth), discrete, discrete.terminal_potential)
    np.testing.assert_allclose(filtered(noise).sum(axis=1), noise.sum(axis=1), rtol=1e-12)
    assert np.vdot(filtered(noise), other) == pytest.approx(np.vdot(noise, filtered(other)), rel=1e-12)
    assert filtered(noise)[discrete.reachable > 0].std() < 0.25 * noise[discrete.reachable > 0].std()
