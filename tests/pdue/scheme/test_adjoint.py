"""The hand-derived adjoint against `jax.vjp` of the marches, for both schemes and for a user's own flux."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic.pdue.scheme.interface import conditions_of, conditions_and_choice
from jaxtraffic import pdue
from jaxtraffic.pdue.evaluation import density_map
from jaxtraffic.pdue.scheme.adjoint import conservation_step_transposed, density_map_transposed
from jaxtraffic.pdue.scheme.conservation_law import follow_slopes
from jaxtraffic.pdue.scheme.hamilton_jacobi import potential_of
from jaxtraffic.pdue.scheme.lax_friedrichs import LaxFriedrichs
from jaxtraffic.pdue.scheme.conservation_law import Traffic
from jaxtraffic.pdue.scheme.interface import SCHEMES
from jaxtraffic.pdue.verification import in_kernel_units
from tests.pdue.towns import corridor, crowding, discretised, random_field, town, twin_town


def nonlinear_flux(left, right, alpha):
    """This flux lets the density go negative, and depends on both sides in another way than Lax–Friedrichs does."""
    dissipation = alpha * (0.9 + 0.1 * jnp.tanh(left.density + 2 * right.density))
    return 0.52 * left.flux + 0.48 * right.flux - dissipation * (right.density - left.density) / 2


def off_centre_hamiltonian(hamiltonian, differences, alpha):
    west, east, south, north = differences
    dissipation = alpha[0] * (east - west) + alpha[1] * (north - south)
    return hamiltonian(0.52 * west + 0.48 * east, 0.47 * south + 0.53 * north) - dissipation / 2


def moved(discrete, density, slopes):
    traffic, arrived, _ = follow_slopes(discrete, Traffic(density, 0 * density), slopes)
    return traffic.density, arrived


@pytest.fixture(autouse=True)
def another_scheme(monkeypatch):
    monkeypatch.setitem(SCHEMES, "another", LaxFriedrichs(nonlinear_flux, off_centre_hamiltonian))


@pytest.mark.parametrize(
    ("scheme", "has_discomfort"),
    [
        *((scheme, False) for scheme in SCHEMES),
        pytest.param("another", False, marks=pytest.mark.slow),
        *(pytest.param(scheme, True, marks=pytest.mark.slow) for scheme in SCHEMES),
    ],
)
@pytest.mark.filterwarnings("ignore:.*over its capacity")
def test_the_transposed_density_map_equals_autodiff(scheme, has_discomfort):
    problem = twin_town(discomfort=crowding, parameters=0.05, scheme=scheme) if has_discomfort else town(scheme=scheme)
    x, y = problem.grid.coordinates()
    # One cell has far more demand than fits, so that the adjoint of the queues is checked too.
    overfull_demand = 4e4 if scheme == "upwind" else 8e4
    is_overfull = (x == x[-3, 0]) & (y == y[0, 2])
    problem = replace(
        problem, demand=jnp.where(is_overfull[None], overfull_demand / len(problem.demand), problem.demand)
    )
    discrete, traffic, potential = in_kernel_units(pdue.solve(problem, tolerance=1e-11))
    density = traffic.density
    assert traffic.waiting.max() > 0.1
    discrete = replace(discrete, terminal_potential=potential[-1])
    reachable = discrete.reachable[None]
    # Once the city is empty to the solver's tolerance, its densities lie on either side of the sink's kink at 0.
    has_traffic = (density[1:] * discrete.sink[None]).max(axis=2, keepdims=True).min(axis=1, keepdims=True) > 1e-6
    cotangent = np.random.default_rng(6).normal(size=density[1:].shape) * reachable * has_traffic
    assert has_traffic.sum() > 12

    def image(later):
        return density_map(discrete, later, potential_of(discrete, later))[0].density

    expected = jax.jit(lambda: jax.vjp(image, density[1:])[1](cotangent)[0])() * reachable
    found = jax.jit(density_map_transposed)(discrete, traffic, potential, cotangent) * reachable
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("name", [*SCHEMES, "another"])
def test_the_transposed_step_equals_autodiff_where_the_sink_is_short_of_vehicles(name):
    """Random directions lead traffic away from its centre, which no equilibrium of the other test does."""
    is_monotone = name != "another"
    scheme = SCHEMES[name]
    discrete = discretised(town(scheme=name))
    discrete = replace(discrete, sink=4 * discrete.sink)
    density = random_field(discrete, 2, 0.9)
    density = density**4 if is_monotone else density - 0.6 * discrete.reachable
    slopes = scheme.slopes(discrete, random_field(discrete, 3, 100))
    later_bar = random_field(discrete, 4, 1)

    def step(density, slopes):
        return moved(discrete, density, slopes)

    _, transposed, arrived = jax.vjp(step, density, slopes, has_aux=True)
    arrived = discrete.grid.pad(arrived)
    is_short = arrived < 0.99 * discrete.sink * conditions_of(discrete, density).exit_speed * density
    assert (is_short & (arrived > 0 if is_monotone else arrived == 0)).any()
    assert is_monotone or (arrived < 0).any()
    found = conservation_step_transposed(discrete, density, slopes, arrived, later_bar)
    for ours, expected in zip(jax.tree.leaves(found), jax.tree.leaves(transposed(later_bar)), strict=True):
        np.testing.assert_allclose(ours * discrete.reachable, expected * discrete.reachable, atol=1e-12)


@pytest.mark.parametrize("direction", [None, lambda angle: 1 + 0.2 * np.cos(angle)], ids=["symmetric", "with a drift"])
def test_the_upwind_step_is_transposed_rightly_where_neighbours_are_exactly_level(direction):
    """Traffic runs along a corridor, so nothing varies across it. The positive parts of the drops then all tie."""
    problem = corridor("a slow stretch", scheme="upwind", direction=direction)
    discrete = discretised(problem)
    density = 0.3 * discrete.reachable
    potential = discrete.grid.flatten(50 * problem.grid.coordinates()[0])[None] * discrete.reachable
    change, later_bar = (random_field(discrete, seed, 1) for seed in (0, 1))
    step = jax.jit(lambda potential: moved(discrete, density, potential))
    ahead, behind = (np.vdot(step(potential + size * change)[0], later_bar) for size in (1e-6, -1e-6))
    arrived = discrete.grid.pad(step(potential)[1])
    _, potential_bar = jax.jit(conservation_step_transposed)(discrete, density, potential, arrived, later_bar)
    assert np.vdot(potential_bar, change) == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)
