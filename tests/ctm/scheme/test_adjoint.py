from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import ctm
from jaxtraffic.numerics.jaxprs import custom_rules
from tests.ctm.towns import random_problem, random_shares

gradient_of = jax.jit(jax.grad(ctm.objective))


def running(traffic, weights):
    """Uses all that there is to use, and not linearly."""
    on_roads = weights @ (traffic.vehicles**2 + jnp.sin(traffic.time) * traffic.outflow + traffic.background)
    return on_roads + (traffic.queue**2).sum() / 50 + traffic.departures @ jnp.arange(len(traffic.departures))


def terminal(traffic, weights):
    return 9 * jnp.tanh(weights * traffic.vehicles).sum() + traffic.queue.sum()


def with_own_costs(problem):
    weights = jnp.linspace(0.5, 1.5, len(problem.cell_link))
    return replace(problem, running_cost=running, terminal_cost=terminal, parameters=weights)


@pytest.mark.parametrize(
    ("seed", "buffers", "change"),
    [(1, 1, None), (2, 4, with_own_costs)],
)
def test_the_adjoint_equals_autodiff_for_every_number_of_the_problem(seed, buffers, change):
    problem = random_problem(seed, buffers)
    problem = replace(change(problem) if change else problem, shares=random_shares(problem), speed=0.97 * problem.speed)
    by_hand = gradient_of(problem)

    def plain(problem):
        traffic = ctm.plain_simulate(problem)
        steps = jax.tree.map(lambda rows: rows[:-1], traffic)
        if change is None:
            return problem.time_step * (steps.vehicles.sum() + steps.queue.sum())
        last = jax.tree.map(lambda rows: rows[-1], traffic)
        running_cost = jax.vmap(running, (0, None))(steps, problem.parameters).sum()
        return problem.time_step * running_cost + terminal(last, problem.parameters)

    assert custom_rules(jax.make_jaxpr(ctm.objective)(problem).jaxpr)
    assert not custom_rules(jax.make_jaxpr(plain)(problem).jaxpr)
    automatic = jax.jit(jax.grad(plain))(problem)
    for (name, ours), theirs in zip(jax.tree.leaves_with_path(by_hand), jax.tree.leaves(automatic), strict=True):
        assert np.abs(theirs).max() > 0 or name[0].name == "controlled_share"
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max(), err_msg=str(name))


def one_sided(problem, shares, places, step=1e-7):
    moved = np.tile(shares, (len(places), 1, 1, 1))
    moved[np.arange(len(places)), *np.transpose(places)] += step
    return (np.array([ctm.objective(problem, own) for own in moved]) - float(ctm.objective(problem, shares))) / step


def test_unused_paths_have_their_true_marginal_costs():
    """In heavy traffic with no background, so that some of these paths cross empty cells and others jams."""
    problem = random_problem(1, 1)
    problem = replace(
        problem,
        background=0 * problem.background,
        initial_density=0 * problem.initial_density,
        demand=0.6 * problem.demand,
    )
    shares = np.zeros(problem.shares.shape)
    shares[..., 0] = 1
    unused = np.argwhere((shares == 0) & (problem.shares > 0))
    gradient = np.asarray(gradient_of(replace(problem, shares=shares)).shares)[tuple(unused.T)]
    differences = one_sided(problem, shares, unused)
    # A trickle towards a link that is full holds up all who share its cell: there the cost jumps, and has no slope.
    has_slope = np.abs(differences) < 1e4
    noise = 16 * np.spacing(float(ctm.objective(problem, shares))) / 1e-7
    assert has_slope.sum() > 30
    np.testing.assert_allclose(gradient[has_slope], differences[has_slope], rtol=1e-5, atol=noise)


def test_at_ties_the_gradient_is_that_of_one_more_vehicle():
    """Link 3 runs exactly at its capacity, so one vehicle more would queue and one fewer would not."""
    problem = jaxtraffic.load(
        "ten-cell", {"trips.0.flow": [6, 6, 6], "links.2.capacity": 9, "links.2.jam_density": 18}
    ).problem
    shares = np.tile([1.0, 0, 0], (3, 1, 1))
    assert one_sided(problem, shares, [(0, 0, 0)]) > one_sided(problem, shares, [(0, 0, 0)], -1e-7) + 10
    places = np.argwhere(shares >= 0)
    np.testing.assert_allclose(
        jax.jit(jax.grad(ctm.objective, 1))(problem, shares).ravel(), one_sided(problem, shares, places), rtol=1e-5
    )


@pytest.mark.slow
def test_the_memory_of_a_gradient_grows_no_faster_than_the_steps():
    def memory(horizon):
        problem = jaxtraffic.load("corridor", {"horizon": horizon}).problem
        return (
            jax.jit(jax.grad(ctm.objective, 1))
            .lower(problem, problem.shares)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(800) < 8.5 * memory(100)
