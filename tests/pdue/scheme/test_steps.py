"""One step of each march, its hand-derived transpose and the smoothing filter, in each kind of scheme."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic.core.fields import check_fields, layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.pdue.discretisation import discretise
from jaxtraffic.pdue.scheme.adjoint import conservation_step_transposed, hamilton_jacobi_step_transposed
from jaxtraffic.pdue.scheme.conservation_law import Traffic, conservation_step, follow_slopes, set_out
from jaxtraffic.pdue.scheme.hamilton_jacobi import hamilton_jacobi_step
from jaxtraffic.pdue.scheme.interface import conditions_and_choice, conditions_of, cost_rate, on_inner_cells, scheme_of
from jaxtraffic.pdue.scheme.smoothing import smooth
from tests.pdue.own_schemes import CellTransmission, GlobalLaxFriedrichs
from tests.pdue.towns import corridor, crowding, town, twin_town, two_humps

DISCOMFORT = {"discomfort": crowding, "parameters": 0.05}
CASES = {
    "Lax–Friedrichs": town,
    "Lax–Friedrichs, everything": partial(twin_town, congestion=two_humps, **DISCOMFORT),
    "upwind": partial(town, scheme="upwind"),
    "upwind, discomfort": partial(town, scheme="upwind", direction=None, **DISCOMFORT),
    "upwind, two maxima": partial(town, scheme="upwind", congestion=two_humps),
    "upwind, by the table": partial(twin_town, scheme="upwind", **DISCOMFORT),
    "own": partial(twin_town, scheme=CellTransmission(), **DISCOMFORT),
    "own, transposed by hand": partial(twin_town, scheme=GlobalLaxFriedrichs(), congestion=two_humps, **DISCOMFORT),
    "corridor": partial(corridor, "a slow stretch"),
    "corridor with a drift": partial(corridor, "a slow stretch", direction=lambda angle: 1 + 0.2 * np.cos(angle)),
}


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


UPWIND = ["upwind", "upwind, two maxima", *slow("upwind, discomfort", "upwind, by the table")]
MONOTONE = [*UPWIND, "Lax–Friedrichs", *slow("Lax–Friedrichs, everything", "own")]


@cache
def discretised(case, devices=None):
    problem = check_fields(CASES[case]())
    level = layout_of(problem).finest
    return jax.jit(discretise)(without_layout(problem), level, level.is_open, Hardware.of(devices))


def stored(discrete, values):
    """Return an array [nx, ny] or [group, nx, ny] as the kernels hold it, with 0 where there is no way."""
    grid = discrete.grid
    padded = np.pad(values * np.asarray(discrete.level.reachable), [(0, 0), (1, grid.rows - grid.nx - 1), (0, 1)])
    return padded.reshape(len(padded), -1)


def random_field(discrete, seed, top):
    return stored(discrete, np.random.default_rng(seed).uniform(0, top, discrete.level.reachable.shape))


def tilted(discrete, along_x, along_y):
    x, y = np.indices(discrete.level.is_open.shape)
    return stored(discrete, along_x * x + along_y * y)


@jax.jit
def step(discrete, density, potential, demand_factor=0.0):
    slopes = scheme_of(discrete).slopes(discrete, potential)
    moved, arrived, _ = follow_slopes(discrete, Traffic(density, 0 * density), slopes)
    return set_out(discrete, moved, jnp.full(len(density), demand_factor)), discrete.grid.pad(arrived)


@jax.jit
def three_steps(discrete, density, potential):
    """Return the transposed step of the density, and the potential's step for the chosen and for the best way."""
    inner = discrete.grid.inner
    conditions, choice = conditions_and_choice(discrete, density, potential)

    def step_and_cost(density):
        after, arrived = conservation_step(discrete, density, conditions, choice)
        rate = cost_rate(on_inner_cells(discrete, conditions), scheme_of(discrete).direction_factor(discrete, choice))
        return after, (inner(density) * rate + arrived * inner(discrete.entry_cost)).sum()

    (transposed,) = jax.vjp(step_and_cost, density)[1]((potential, 1.0))
    steps = (hamilton_jacobi_step(discrete, potential, conditions, way) for way in (choice, None))
    return transposed * discrete.reachable, *steps


def smooth_traffic(discrete):
    """The potential is so steep that nobody waits for the discomfort to pass."""
    density = random_field(discrete, 0, 0.4 / len(discrete.reachable)) + tilted(discrete, 0.004, 0.005)
    return density, tilted(discrete, 9, 7) + random_field(discrete, 1, 0.1)


@pytest.mark.parametrize("case", MONOTONE)
def test_the_potentials_step_is_the_transpose_of_the_conservation_laws(case):
    discrete = discretised(case)
    transposed, followed, best = three_steps(discrete, *smooth_traffic(discrete))
    np.testing.assert_allclose(followed, transposed, rtol=1e-12)
    np.testing.assert_allclose(best, followed, rtol=1e-6)


@pytest.mark.parametrize("case", MONOTONE)
def test_a_step_conserves_vehicles_and_keeps_them_positive_for_any_directions(case):
    discrete = discretised(case)
    source, reachable = jax.device_get((discrete.source, discrete.reachable))
    density = random_field(discrete, 2, 1) ** 8 / len(reachable)
    (on_road, waiting), arrived = jax.device_get(step(discrete, density, random_field(discrete, 3, 100), 1.0))
    after = on_road + waiting
    np.testing.assert_allclose((after + arrived).sum(axis=1), (density + source).sum(axis=1), rtol=1e-13)
    assert (after >= source).all()
    assert min(on_road.min(), waiting.min()) >= 0
    assert not (after * (1 - reachable)).any()


@pytest.mark.parametrize("case", UPWIND)
def test_the_upwind_flux_fills_no_cell_beyond_the_jam_density(case):
    """A tilted potential drives a dense traffic against the walls and into a corner, where it jams."""
    discrete = discretised(case)
    density = random_field(discrete, 2, 1 / len(discrete.reachable))
    peaks = []
    for _ in range(60):
        density = np.asarray(step(discrete, density, tilted(discrete, 50, 35), 0.0)[0].density)
        peaks.append(density.sum(axis=0).max())
    assert peaks[-1] > 0.99
    assert max(peaks) <= 1


@jax.jit
def transposes(discrete, density, potential, bar):
    """Return the cotangents of both steps by hand and by JAX, the arrivals, and the demand of the sinks."""
    conditions = conditions_of(discrete, density)
    slopes = scheme_of(discrete).slopes(discrete, potential)

    def moved(density, slopes):
        traffic, arrived, _ = follow_slopes(discrete, Traffic(density, 0 * density), slopes)
        return traffic.density, discrete.grid.pad(arrived)

    _, transposed, arrived = jax.vjp(moved, density, slopes, has_aux=True)
    by_jax = transposed(bar), jax.vjp(partial(hamilton_jacobi_step, discrete), potential, conditions)[1](bar)
    by_hand = (
        conservation_step_transposed(discrete, density, slopes, arrived, bar),
        hamilton_jacobi_step_transposed(discrete, potential, conditions, bar),
    )
    masked = jax.tree.map(lambda field: discrete.grid.unflatten(field * discrete.reachable), (by_hand, by_jax))
    return *masked, arrived, discrete.sink * conditions.exit_speed * density


def assert_same_leaves(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)


def rough_transposes(case, devices=None, lowered_by=0.0):
    """Random directions lead traffic away from its centre, whose sink is then short of vehicles."""
    discrete = discretised(case, devices)
    discrete = replace(discrete, sink=8 * discrete.sink)
    density = (random_field(discrete, 2, 0.9) ** 4 - stored(discrete, lowered_by)) / len(discrete.reachable)
    return jax.device_get(transposes(discrete, density, random_field(discrete, 3, 100), random_field(discrete, 4, 1)))


@pytest.mark.parametrize(
    "case",
    [
        *("Lax–Friedrichs", "upwind", "own, transposed by hand"),
        *slow("Lax–Friedrichs, everything", "upwind, discomfort", "upwind, by the table", "own"),
    ],
)
def test_the_transposed_steps_equal_autodiff(case):
    by_hand, by_jax, arrived, demand = rough_transposes(case)
    assert ((arrived < 0.99 * demand) & (arrived > 0)).any()
    assert_same_leaves(by_hand, by_jax)


def test_and_so_they_do_where_a_density_is_negative():
    """An iterate of Anderson's method may be."""
    by_hand, by_jax, arrived, demand = rough_transposes("Lax–Friedrichs", lowered_by=0.2)
    assert ((arrived < 0.99 * demand) & (arrived == 0)).any()
    assert (arrived < 0).any()
    assert_same_leaves(by_hand, by_jax)


@pytest.mark.slow
def test_a_users_scheme_has_the_same_transposes_on_several_devices():
    assert_same_leaves(rough_transposes("own", devices=3)[0], rough_transposes("own")[0])


@pytest.mark.slow
def test_the_papers_scheme_as_a_user_writes_it_takes_the_steps_of_the_built_in_one():
    built_in, own = map(discretised, ("Lax–Friedrichs, everything", "own, transposed by hand"))
    traffic = smooth_traffic(own)
    assert_same_leaves(step(own, *traffic, 1.0), step(built_in, *traffic, 1.0))
    assert_same_leaves(three_steps(own, *traffic), three_steps(built_in, *traffic))


@pytest.mark.parametrize("case", ["corridor", *slow("corridor with a drift")])
def test_the_upwind_step_is_transposed_rightly_where_neighbours_are_exactly_level(case):
    """Traffic runs along a corridor, so nothing varies across it. The positive parts of the drops then all tie."""
    discrete = discretised(case)
    density, potential = stored(discrete, 0.3), tilted(discrete, 12.5, 0)
    change, later_bar = (random_field(discrete, seed, 1) for seed in (0, 1))
    ahead, behind = (step(discrete, density, potential + size * change)[0].density for size in (1e-6, -1e-6))
    arrived = step(discrete, density, potential)[1]
    _, potential_bar = jax.jit(conservation_step_transposed)(discrete, density, potential, arrived, later_bar)
    assert np.vdot(potential_bar, change) == pytest.approx(
        np.vdot(np.subtract(ahead, behind), later_bar) / 2e-6, rel=1e-4
    )


@pytest.mark.parametrize("case", ["Lax–Friedrichs", "own, transposed by hand"], ids=["isotropic", "across the flow"])
def test_the_smoothing_conserves_mass_is_symmetric_and_damps_the_finest_waves(case):
    discrete = discretised(case)
    discrete = replace(discrete, level=replace(discrete.level, smoothing_stages=5))
    noise, other = (random_field(discrete, seed, 1) for seed in (4, 5))
    potential = tilted(discrete, 9, 7) + random_field(discrete, 1, 10)
    filtered, other_filtered = (np.asarray(jax.jit(smooth)(discrete, potential, own)) for own in (noise, other))
    np.testing.assert_allclose(filtered.sum(axis=1), noise.sum(axis=1), rtol=1e-12)
    assert np.vdot(filtered, other) == pytest.approx(np.vdot(noise, other_filtered), rel=1e-12)
    assert filtered[noise > 0].std() < 0.25 * noise[noise > 0].std()
