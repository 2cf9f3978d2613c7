"""A jam density, parameters of the laws, tolls and entry costs that vary in space, and the last two in time."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import InputError, check_gradient, pdue
from jaxtraffic.checking.perturbation import perturb, random_factors
from jaxtraffic.grid import AnyOf, Disc, Grid, Line
from tests.pdue.towns import JAM, PROFILE, SPEED, town

SCHEMES = ["lax-friedrichs", "upwind"]
EXIT = Line([(0, 0), (0, 1)])


def road(spacing, demand=1500.0, group=None, **options):
    """8 × 1, one cell of which is simulated across. Fields are given as functions of x."""
    grid = Grid.of_cells((8, spacing), spacing)
    x, _ = grid.coordinates()
    options = {name: own(x) if name in ("jam_density", "parameters") else own for name, own in options.items()}
    only = pdue.Group(EXIT, np.where(x > 5, demand, 0), PROFILE, **group or {})
    return pdue.Problem.build(grid, [only], **{"horizon": 5.0, "speed": SPEED, "jam_density": JAM} | options)


def godunov(jam_density, cells, horizon=5.0):
    """Return the total time on the road, per width, with the flux min(D, S) between cells of any jam density."""
    width = 8 / cells
    x = (np.arange(cells) + 0.5) * width
    jam, density, total = jam_density(x), np.zeros(cells), 0.0
    step = 0.9 * width / SPEED
    for time in np.arange(step / 2, horizon, step):
        sent, taken = (SPEED * (rho := clip(density, jam / 2)) * (1 - rho / jam) for clip in (np.minimum, np.maximum))
        flow = np.minimum(sent, np.append(np.inf, taken[:-1]))
        density += step * (np.diff(flow, append=0) / width + (x > 5) * 1500 * np.interp(time, *np.transpose(PROFILE)))
        total += step * density.sum() * width
    assert density.max() < 1e-6
    return total


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 0.2])
def test_a_drop_of_the_capacity_converges_to_godunovs_scheme(share):
    def jam_density(x):
        return JAM * np.where((x > 2) & (x < 3), share, 1)

    exact = 2 * godunov(jam_density, 1600) - godunov(jam_density, 800)  # This takes out its own first-order error.
    errors = []
    for spacing in 0.125, 0.03125:
        solution = pdue.solve(road(spacing, jam_density=jam_density))
        assert solution.arrivals.max() / spacing == pytest.approx(share * SPEED * JAM / 4, rel=0.01)
        assert (solution.density[:, 0] <= np.asarray(solution.problem.jam_density)[None]).all()
        errors.append(abs(float(solution.total_cost) / spacing / exact - 1))
    assert errors[1] < min(0.01, errors[0] / 2)  # At a sharp drop the order is about ⅔.


def greenshields(density, jam_density):
    return 1 - density / jam_density


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_field_of_one_value_is_that_value(scheme):
    alone = pdue.solve(town(scheme=scheme), tolerance=1e-9)
    field = np.where(alone.problem.is_open, JAM, np.nan)
    problem = town(scheme=scheme, jam_density=field, congestion=greenshields, parameters=field)
    np.testing.assert_allclose(pdue.solve(problem, tolerance=1e-9).density, alone.density, atol=1e-4 * JAM)


@pytest.mark.slow
def test_a_parameter_that_varies_moves_the_capacity():
    """The law ends at half of the jam density on one stretch."""
    problem = road(0.125, congestion=greenshields, parameters=lambda x: JAM * np.where((x > 2) & (x < 3), 0.5, 1))
    assert pdue.solve(problem).arrivals.max() / 0.125 == pytest.approx(SPEED * JAM / 8, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_charges_in_light_traffic_are_those_along_the_way(scheme):
    """One who sets out from x at t is at z at t + (x − z) / u, and pays the toll 0.1 t there and 0.3 t at the exit."""
    grid = Grid.of_cells((8, 1 / 16), 1 / 16)
    x, _ = grid.coordinates()
    charges = {"toll": lambda t: 0.1 * t * (x < 4), "group": {"entry_cost": lambda t: 0.3 * t}}
    solution = pdue.solve(road(1 / 16, demand=1e-3, horizon=2.0, value_of_time=2.0, scheme=scheme, **charges))

    def cost(x, t):
        return 2 * x / SPEED + 0.1 * 4 * (t + (x - 2) / SPEED) + 0.3 * (t + x / SPEED)

    time = solution.problem.times[20]
    np.testing.assert_allclose(solution.potential[20, 0][x > 5], cost(x, time)[x > 5], rtol=0.02)
    assert solution.mean_cost[0] == pytest.approx(cost(6.5, 11 / 18), rel=0.02)
    assert solution.total_travel_time / solution.trips == pytest.approx(6.5 / SPEED, rel=0.02)
    assert solution.trajectories([[6.5, 1 / 32]], 0.5).cost[0] == pytest.approx(cost(6.5, 0.5), rel=0.02)


def everything(scheme, information="predictive"):
    grid = Grid.of_cells((12, 9), 1.0)
    x, y = grid.coordinates()
    doors = AnyOf([Disc(4, 4, 1), Line([(0, 6), (0, 8)])], [0.05, 0.1])
    entrance = pdue.Entrance(Line([(12, 1), (12, 3)]), [[0.2, 0], [0.6, 3000], [1.2, 0]])
    group = pdue.Group(doors, 400 + 5 * x, PROFILE, entry_cost=lambda t: 0.02 * t + 0.003 * y, entrances=[entrance])
    return pdue.Problem.build(
        grid,
        [group],
        horizon=4.0,
        snapshots=10,
        speed=SPEED,
        top_speed=1.2 * SPEED,
        jam_density=JAM * np.where(x == 7.5, 0.55, 1 + 0.01 * y),
        congestion=lambda density, p: jnp.exp(-((density / p["scale"]) ** 2)),
        discomfort=lambda density, p: p["weight"] * (density / JAM) ** 2,
        parameters={"scale": JAM * np.where(x == 7.5, 0.3, 0.5 + 0.01 * x), "weight": 0.01 + 0.001 * y},
        toll=lambda t: 0.01 * (1 + np.sin(x + 2 * t)) + 0.001,
        scheme=scheme,
        information=information,
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*over its capacity")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_derivatives_by_every_field_against_differences(scheme):
    problem = everything(scheme)
    given = {
        name: getattr(problem, name) for name in ("jam_density", "parameters", "toll", "entry_cost", "entrance_flow")
    }

    def solved(factors):
        fields = perturb(given, factors)
        # The law scales with the jam density, as those of scenarios do. Otherwise that would have no effect.
        fields["parameters"]["scale"] *= (fields["jam_density"] + 1) / (problem.jam_density + 1)
        found = pdue.solve(replace(problem, **fields), tolerance=1e-12, max_iterations=1000)
        return found.total_cost, found.density, found.potential, found.exit_flow, found.clearance_time

    factors = random_factors(given, np.random.default_rng(0))
    report = check_gradient(solved, factors, tolerance=1e-4, step=2e-5)
    assert report, report


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_hand_derived_adjoints_equal_jax_grad_with_every_field(scheme):
    problem = everything(scheme)
    random = np.random.default_rng(1)
    shape = len(problem.times), *problem.demand.shape
    density = 0.5 * JAM * random.uniform(size=shape)
    potential = jnp.where(problem.is_open[None, None], pdue.march_potential(problem, density), 0)
    weights = random.normal(size=shape) * problem.is_open

    def gradient(march, given):
        return jax.grad(lambda own: (jnp.nan_to_num(march(problem, own), posinf=0) * weights).sum())(given)

    for fast, plain, given in (
        (pdue.march_density, pdue.plain_march_density, potential),
        (pdue.march_potential, pdue.plain_march_potential, density),
    ):
        expected = gradient(plain, given)
        np.testing.assert_allclose(gradient(fast, given), expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*over its capacity")
def test_devices_and_methods_agree_with_every_field():
    problem = everything("upwind")
    alone = pdue.solve(problem, tolerance=1e-8)
    assert alone.mass_error < 1e-12
    np.testing.assert_allclose(pdue.solve(problem, tolerance=1e-8, devices=2).exit_flow, alone.exit_flow, atol=0.1)
    assert pdue.solve(problem, method="msa", tolerance=1e-3).total_cost == pytest.approx(alone.total_cost, rel=0.01)
    reactive = pdue.solve(everything("upwind", "reactive"))
    assert reactive.mass_error < 1e-12
    assert reactive.total_cost == pytest.approx(alone.total_cost, rel=0.1)


def test_a_bad_field_is_refused_with_its_place():
    x, _ = Grid.of_cells((12, 9), 0.5).coordinates()
    with pytest.raises(InputError, match=r"the jam_density is 0 at \(11.25, 0.25\)"):
        town(jam_density=JAM * (x < 11))
    with pytest.raises(InputError, match=r"the toll is -1 at \(0.25, 0.25\) at time 2.1"):
        town(direction=None, toll=lambda t: -1.0 * (t > 2.05))
    with pytest.raises(InputError, match=r"the congestion law at \(11.25, 0.25\) is not positive"):
        town(congestion=greenshields, parameters=np.where(x < 11, JAM, -JAM))
    with pytest.raises(InputError, match="built with no toll"):
        pdue.solve(replace(town(), toll=1.0))
    with pytest.raises(InputError, match=r"toll has the shape \(3, 24, 18\).*\(41, 24, 18\).*or \(24, 18\)"):
        pdue.solve(replace(town(direction=None), toll=np.zeros((3, 24, 18))))
