"""Dense crowds in a hall of 8 m × 3 m: the queues at their origins, and the flow that the scheme carries."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import ConvergenceWarning, InputWarning, pdue
from jaxtraffic.grid import Box, Grid
from jaxtraffic.pdue.congestion import CongestionLaw

SPACING, WIDTH, SPEED, JAM = 0.25, 3.0, 1.4, 5.6
CAPACITY = SPEED * JAM / 4
EXIT = Box(7.5, 0, 8, WIDTH)
X, Y = Grid.of_cells((8, WIDTH), SPACING).coordinates()
RUSH = [[0, 1], [12, 1]]


def hall(*groups, door=WIDTH, walls=(), **options):
    """The exit is at the east end, behind a door in the middle of the wall."""
    walls = [Box(7.5, 0, 8, 1.5 - door / 2), Box(7.5, 1.5 + door / 2, 8, WIDTH)] if door < WIDTH else walls
    grid = Grid.of_cells((8, WIDTH), SPACING, obstacles=walls)
    return pdue.Problem.build(grid, groups, horizon=50, speed=SPEED, jam_density=JAM, snapshots=84, **options)


def overfull(depth, **options):
    """For 12 s, people set out at twice the capacity of the hall, from a strip of that depth at its west end."""
    return hall(pdue.Group(EXIT, 2 * CAPACITY / depth * (depth > X), RUSH), **options)


def evacuation(density=3.0, **options):
    return hall(pdue.Group(EXIT, 0, RUSH, initial_density=density * (X < 4)), **options)


def godunov_cost(depth, cells=600):
    """Return the total time in `overfull`, by Godunov's scheme with a point queue in each cell of the strip."""
    length = 7.5 / cells
    step = 0.9 * length / SPEED
    source = 2 * CAPACITY / depth * (np.arange(cells) < round(depth / length))
    density, waiting, cost = np.zeros(cells), np.zeros(cells), 0.0
    for time in np.arange(0, 50, step):
        sent, taken = (SPEED * (rho := clip(density, JAM / 2)) * (1 - rho / JAM) for clip in (np.minimum, np.maximum))
        density -= step / length * np.diff(np.minimum(sent, np.append(taken[1:], np.inf)), prepend=0)
        waiting += source * np.clip(12 - time, 0, step)
        entering = np.minimum(waiting, JAM - density)
        density, waiting = density + entering, waiting - entering
        cost += step * length * WIDTH * (density + waiting).sum()
    return cost


@pytest.mark.parametrize("depth", [0.25, 2.0])
def test_demand_that_does_not_fit_waits_and_pays_for_it(depth):
    solution = pdue.solve(overfull(depth))
    assert solution.density.max() <= JAM
    assert solution.waiting.max() > JAM / 2
    assert not solution.waiting[:, :, depth < X].any()
    present = (solution.density + solution.waiting).sum(axis=(1, 2, 3)) * SPACING**2
    gained = solution.problem.time_step * (solution.departures - solution.arrivals).reshape(len(present) - 1, -1)
    np.testing.assert_allclose(np.diff(present), gained.sum(axis=1), atol=1e-10)
    assert solution.total_cost == pytest.approx(godunov_cost(depth), rel=0.03)  # This allows for the grid's error.
    assert solution.history["objective"][-2] == pytest.approx(float(solution.total_cost), rel=0.005)


def test_a_trajectory_waits_its_turn_at_the_origin():
    """By the time t, 2 Q t have come and Q t have entered. So the person who comes then waits for t more."""
    solution = pdue.solve(overfull(0.25))
    departures = np.arange(0.25, 12, 0.5)
    people = solution.trajectories([[0.125, 1.3]] * len(departures), departures)
    has_moved = np.asarray(people.position[..., 0]) > 0.125
    np.testing.assert_allclose(people.time[has_moved.argmax(axis=1)], 2 * departures, atol=1.2)
    np.testing.assert_allclose(people.cost, people.arrival - departures)
    assert people.cost.mean() == pytest.approx(float(solution.mean_cost[0]), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "method"), [({"scheme": "lax-friedrichs"}, "auto"), ({"information": "reactive"}, "auto"), ({}, "msa")]
)
@pytest.mark.filterwarnings("ignore::jaxtraffic.grid.refinement.GridWarning")
def test_demand_waits_in_every_scheme_and_method(options, method):
    solution = pdue.solve(overfull(0.25, **options), method=method, tolerance=1e-4)
    assert solution.density.max() <= JAM
    assert solution.mass_error < 1e-12
    present = (solution.density + solution.waiting).sum(axis=(1, 2, 3)) * SPACING**2
    assert solution.waiting.max() > JAM
    assert solution.total_cost == pytest.approx(np.trapezoid(present, solution.problem.times), rel=0.005)


def test_demand_sets_out_only_while_the_law_lets_traffic_move():
    def limit(stop):
        law = CongestionLaw.of(lambda density, stop: 1 - density / stop, None, stop, jnp.array(1.0), (1, 1), jnp.ravel)
        return law.entry_limit

    assert limit(1.0) == 0.95
    share = (1 + np.sqrt(0.95)) / 2  # Here 4 ρ (1 − ρ) is 0.05.
    assert jax.jit(jax.value_and_grad(limit))(0.5) == pytest.approx((0.5 * share, share), rel=1e-3)


@pytest.mark.parametrize("scheme", ["upwind", pytest.param("lax-friedrichs", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings('ignore:.*Use scheme = "upwind"')
def test_the_flow_and_the_trajectories_carry_the_people_who_pass(scheme):
    solution = pdue.solve(evacuation(door=1.0, scheme=scheme))
    people = 3.0 * 4 * WIDTH
    assert solution.arrivals.max() == pytest.approx(CAPACITY * 1.0)
    eastwards = np.asarray(solution.density[:, 0] * solution.velocity()[:, 0, 0]).sum(axis=2) * SPACING
    np.testing.assert_allclose(np.trapezoid(eastwards, solution.problem.times, axis=0)[17:30], people, rtol=0.02)

    arrival = solution.trajectories(np.c_[X[X < 4], Y[X < 4]]).arrival
    assert arrival.mean() == pytest.approx(float(solution.mean_cost[0]), rel=0.05)
    if scheme == "upwind":
        arrived = np.cumsum(solution.arrivals) * solution.problem.time_step
        late = solution.problem.time_step * np.searchsorted(arrived, 0.9 * people)
        assert np.quantile(arrival, 0.9) == pytest.approx(float(late), rel=0.05)


def test_a_vehicle_on_a_ridge_of_the_potential_goes_round_the_pillar_and_one_in_the_centre_has_no_trip():
    problem = hall(pdue.Group(EXIT, 1e-3, RUSH), walls=[Box(0, 2.75, 8, WIDTH), Box(4, 0.75, 4.5, 2)])
    # There are as many vehicles as in the test of the queue, whose kernel then serves.
    cost = pdue.solve(problem).trajectories([[3.875, 1.375], [0, 0], [7.75, 1]] * 8, 30.0).cost
    np.testing.assert_allclose(SPEED * cost[:3], [0.64 + 3.5, 7.5, np.nan], rtol=0.06)


@pytest.mark.slow
def test_a_full_room_empties_through_a_narrow_door_with_no_warning():
    solution = pdue.solve(hall(pdue.Group(EXIT, 0, RUSH, initial_density=JAM * (X > 5)), door=0.5))
    people = JAM * 2.5 * WIDTH
    assert solution.total_cost == pytest.approx(people**2 / (2 * 0.5 * CAPACITY), rel=0.02)


@pytest.mark.slow
def test_two_crowds_that_block_one_another_are_called_a_gridlock():
    groups = pdue.Group(EXIT, 2.0 * (abs(X - 2) < 1), RUSH), pdue.Group(Box(0, 0, 0.5, 3), 2.0 * (abs(X - 6) < 1), RUSH)
    with pytest.warns((InputWarning, ConvergenceWarning)) as caught:
        pdue.solve(hall(*groups), max_iterations=20)
    assert any("gridlocked" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_derivative_with_respect_to_the_demand_is_right_or_else_nan_where_it_is_zero():
    problem = overfull(2.0, door=2.0)

    def functional(demand, power=lambda density: density**1.5):
        solution = pdue.solve(replace(problem, demand=demand), tolerance=1e-11)
        energy = (solution.density[:, :, None] * solution.velocity() ** 2).sum()
        return solution.total_cost + energy + (solution.density + solution.waiting + power(solution.density)).sum()

    right = jax.grad(functional)(problem.demand)
    at_start = functional(problem.demand)
    for cell in (0, 2, 3), (0, 20, 3):  # The first has a queue, and the second no demand.
        difference = (functional(problem.demand.at[cell].add(1e-6)) - at_start) / 1e-6
        assert right[cell] == pytest.approx(float(difference), rel=1e-3)

    found = jax.grad(functional)(problem.demand, lambda density: density * jnp.sqrt(density))
    is_zero = np.asarray(problem.demand == 0) & problem.is_open[None]
    assert np.isnan(found[is_zero]).all()
    np.testing.assert_allclose(found[~is_zero], right[~is_zero], rtol=1e-6)

    def marched(demand):
        density = pdue.march_density(replace(problem, demand=demand), np.zeros((85, 1, *X.shape)) - X)
        return (density * (1 + jnp.sqrt(density))).sum()

    np.testing.assert_array_equal(np.isnan(jax.grad(marched)(problem.demand)), is_zero)


@pytest.mark.slow
@pytest.mark.optimised
def test_gradients_in_float32_under_jit():
    def cost(point, problem, tolerance):
        slowing, crowd, inflow = point
        changes = {
            "speed": problem.speed * (1 - slowing * ((abs(X - 5) < 1) & (Y < 1.5))),
            "initial_density": crowd * problem.initial_density,
            "demand": inflow * (X < 2)[None],
            "entry_cost": 0.5 * (Y > 1.5)[None],
        }
        return pdue.solve(replace(problem, **changes), tolerance=tolerance, max_iterations=100).total_cost

    def difference(point, step):
        ahead, behind = (cost(np.maximum(point + sign * step, 0), evacuation(door=1.0), 1e-9) for sign in (1, -1))
        return float(ahead - behind)

    gradient = partial(jax.jit(jax.grad(cost)), problem=evacuation(door=1.0, dtype="float32"))
    full, empty = np.float32([[0.2, 1, 0.02], [0.2, 0, 0]])
    slowing, _, inflow = np.eye(3)
    # The hall empties long before the horizon, and the cotangents then come near to underflow.
    found = gradient(full, tolerance=1e-5)
    assert found[0] == pytest.approx(difference(full, 1e-3 * slowing) / 2e-3, rel=0.03)
    assert found[2] == pytest.approx(difference(full, 1e-3 * inflow) / 2e-3, rel=1e-3)
    # The first people pay the potential of the empty hall.
    assert gradient(empty, tolerance=1e-5)[2] == pytest.approx(difference(empty, 1e-7 * inflow) / 1e-7, rel=1e-3)
    assert np.isnan(gradient(full, tolerance=1e-12)).all()  # That solve cannot converge.
