"""Every function that a user can pass is seen as it is now, has derivatives, and is compiled only once."""

import shutil
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxtraffic import Checkpoints, InputError, assignment, ctm, pdue, wardrop
from jaxtraffic.io.checkpoints import checkpointer as checkpoints
from jaxtraffic.numerics.traced_function import trace_function
from tests.own_code.towns import (
    approx,
    city,
    closing_over,
    crowding,
    freeway,
    law,
    logit,
    no_compilation,
    roads,
    roots_with_congestion,
    rush_hour,
    slope,
    slowing,
)

slow = pytest.mark.slow
X = jnp.linspace(0.5, 2, 4)
TIMES = np.array([2.0, 6.0, 3.0, 3.5, 50.0, np.inf])


def link_cost(flow, weight):
    return TIMES + weight * flow**2


def from_a_table(table):
    """The table has a value for each link only by chance."""
    return lambda flow, _: link_cost(flow, table[5] - table[0])


# Each takes a function of two arguments, and has the function to give it, with two values of its second argument.
USES = {
    "wardrop's cost": (lambda f: wardrop.solve(replace(city(), cost=f), tolerance=1e-10).total_cost, law, (0.5, 0.6)),
    "assignment's cost": (
        lambda f: assignment.solve(replace(roads(), cost=f), tolerance=1e-13).total_cost,
        link_cost,
        (0.02, 0.05),
    ),
    "the travel share": (
        lambda f: assignment.solve(replace(roads(), travel_share=f), tolerance=1e-13).total_cost,
        lambda cost, rate: jnp.exp(-rate * cost),
        (0.02, 0.05),
    ),
    "the expected minimum": (
        lambda f: assignment.solve(replace(roads(), choice=assignment.ExpectedMinimum(f)), tolerance=1e-13).total_cost,
        logit,
        (0.7, 1.5),
    ),
    "pdue's congestion": (roots_with_congestion, slowing, (1100.0, 1500.0)),
    "ctm's costs": (lambda f: ctm.objective(replace(freeway(), running_cost=f, terminal_cost=f)), crowding, (0.1, 0.3)),
}
QUICK = ("assignment's cost", "ctm's costs")


@pytest.mark.parametrize("name", [pytest.param(name, marks=() if name in QUICK else slow) for name in USES])
@pytest.mark.usefixtures("lasting_kernels")
def test_what_a_function_closes_over_has_its_present_value_and_a_derivative(name):
    use, function, (first, second) = USES[name]

    def with_value(value):
        return use(closing_over(function, value))

    held = np.array([first])

    def reading(argument, _):
        return function(argument, variable)

    variable = first
    before = float(use(reading))
    with no_compilation():
        variable = second
        after = float(use(reading))
        assert float(use(lambda argument, _: function(argument, second))) == after
        assert float(use(partial(lambda argument, _, value: function(argument, value), value=first))) == before
    assert abs(after / before - 1) > 1e-3

    def reading_an_array(argument, _):
        return function(argument, held[0])

    assert use(reading_an_array) == before
    held[0] = second
    assert use(reading_an_array) == after
    assert jax.grad(with_value)(first) == approx(slope(with_value, first, 1e-4 * first), rel=1e-4)


class Quadratic(eqx.Module):
    weight: jax.Array
    name: str = "a field that is no array"

    def __call__(self, flow, _):
        return link_cost(flow, self.weight)


def test_an_equinox_module_is_a_cost_with_a_gradient_wherever_it_is_passed():
    def total(problem):
        return assignment.solve(problem, tolerance=1e-13).total_cost

    model = Quadratic(jnp.float64(0.02))
    expected = slope(lambda weight: total(replace(roads(), cost=Quadratic(jnp.float64(weight)))), 0.02, 1e-7)
    assert eqx.filter_grad(lambda model: total(replace(roads(), cost=model)))(model).weight == approx(expected)
    assert jax.grad(total)(replace(roads(), cost=model)).cost.weight == approx(expected)


def test_a_solution_holds_the_users_function_unless_that_closes_over_a_tracer():
    def solved(weight):
        solution = assignment.solve(replace(roads(), cost=lambda flow, _: link_cost(flow, weight)))
        return solution.objective, solution

    given = replace(roads(), cost=Quadratic(0.02))
    assert assignment.solve(given).problem.cost is given.cost
    _, solution = jax.grad(solved, has_aux=True)(0.02)
    assert assignment.solve(solution.problem).objective == approx(solution.objective)


@slow
def test_a_solution_of_pdue_keeps_the_law_with_which_it_was_solved():
    jam = 1100.0
    solution = pdue.solve(replace(rush_hour(), congestion=lambda density, _: slowing(density, jam)))
    velocity = solution.velocity()
    jam = 5000.0
    np.testing.assert_array_equal(solution.velocity(), velocity)


@slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda method: wardrop.solve(city(), method=method, tolerance=1e-2),
        lambda method: ctm.solve(freeway(), method=method),
    ],
    ids=["wardrop", "ctm"],
)
@pytest.mark.usefixtures("lasting_kernels")
def test_an_optimiser_is_known_by_what_it_computes(solve):
    optimizer = optax.adam(lambda _: rate)
    rate = 0.05
    first = solve(method=optimizer).history["objective"]
    with no_compilation():
        rate = 0.03
        second = solve(method=optimizer).history["objective"]
        np.testing.assert_array_equal(solve(method=optax.adam(lambda _: 0.03)).history["objective"], second)
    assert not np.array_equal(first, second)


def test_a_checkpoint_tells_functions_apart_that_differ_anywhere(tmp_path, monkeypatch):
    def solve(cost):
        stored = checkpoints.CheckpointsToTheEnd(tmp_path / "checkpoint.npz", resume=True)
        return assignment.solve(replace(roads(), cost=cost), checkpoints=stored)

    def with_a_bump(flow, _):
        return link_cost(flow, 0.02) + 1e-3 * jnp.maximum(1 - abs(flow - 7.3), 0)

    solve(lambda flow, _: link_cost(flow, 0.02))
    assert solve(lambda volume, _: link_cost(volume, 0.02)).converged
    for other in with_a_bump, lambda flow, _: link_cost(flow, 0.0201):
        with pytest.raises(InputError, match=r"it differs in cost\. "):
            solve(other)
    monkeypatch.setitem(checkpoints._VERSIONS, "jaxtraffic", "a later one")
    assert solve(lambda flow, _: link_cost(flow, 0.02)).converged
    with pytest.raises(InputError, match=r"it differs in cost\. "):
        solve(with_a_bump)
    monkeypatch.setitem(checkpoints._VERSIONS, "jax", "a later one")
    with pytest.raises(InputError, match=r"it differs in cost\. "):
        solve(lambda flow, _: link_cost(flow, 0.0201))


@slow
@pytest.mark.parametrize(
    ("model", "problem", "field", "function", "values"),
    [
        (
            assignment,
            lambda: replace(roads(), cost=from_a_table(jnp.linspace(0, 0.02, 6))),
            "cost",
            link_cost,
            (0.02, 0.05),
        ),
        (wardrop, city, "cost", law, (0.5, 0.8)),
        (
            pdue,
            lambda: replace(rush_hour(), congestion=slowing, parameters=1000.0),
            "congestion",
            slowing,
            (1000.0, 500.0),
        ),
        (ctm, lambda: replace(freeway(), running_cost=crowding, parameters=0.1), "running_cost", crowding, (0.1, 0.3)),
    ],
    ids=["assignment", "wardrop", "pdue", "ctm"],
)
def test_a_function_that_another_jax_may_have_traced_gets_its_own_answer(
    model, problem, field, function, values, tmp_path, monkeypatch
):
    def solve(value, path=None):
        stored = path and checkpoints.CheckpointsToTheEnd(shutil.copy(old, tmp_path / path), resume=True)
        return model.solve(replace(problem(), **{field: closing_over(function, value)}), checkpoints=stored)

    old = tmp_path / "old.npz"
    first = model.solve(problem(), checkpoints=checkpoints.CheckpointsToTheEnd(old))
    monkeypatch.setitem(checkpoints._VERSIONS, "jax", "a later one")
    same = solve(values[0], "same.npz")
    assert same.converged
    assert same.objective == approx(first.objective, rel=1e-4)
    assert same.iterations < first.iterations or model is ctm  # A descent always takes 20 iterations.
    changed, expected = solve(values[1], "changed.npz"), solve(values[1])
    assert changed.converged
    assert changed.objective == approx(expected.objective, rel=1e-3)
    assert changed.objective != approx(first.objective, rel=0.05)
    with pytest.raises(InputError, match="different scenario"):  # The new checkpoint is of the new function.
        model.solve(problem(), checkpoints=Checkpoints(tmp_path / "changed.npz", resume=True))


def programs(function):
    return trace_function(function, "cost", (X,)).programs


def test_functions_are_equal_if_and_only_if_they_compute_the_same():
    def with_rule(factor):
        function = jax.custom_jvp(jnp.sin)
        function.defjvp(lambda x, dx: (jnp.sin(*x), factor * dx[0]))
        return function

    def with_adjoint(factor):
        function = jax.custom_vjp(jnp.sin)
        function.defvjp(lambda x: (jnp.sin(x), None), lambda _, bar: (factor * bar,))
        return function

    def in_a_loop(function):
        return lambda x: jax.lax.while_loop(lambda x: x[0] > 1, lambda x: function(x - 1), x)

    assert programs(with_adjoint(1.0)) == programs(with_adjoint(1.0))
    assert programs(lambda x: 2.0 * jax.nn.softplus(x)) == programs(lambda y: jnp.array(3.0) * jax.nn.softplus(y))
    assert programs(with_rule(1.0)) == programs(with_rule(1.0))
    assert programs(in_a_loop(jax.nn.relu)) == programs(in_a_loop(jax.nn.relu))  # It has no reverse mode.
    different = [
        *(in_a_loop(with_rule(1.0)), in_a_loop(with_rule(2.0)), with_adjoint(1.0), with_adjoint(2.0)),
        *(jnp.sin, with_rule(1.0), with_rule(2.0), lambda x: x**2, lambda x: x**3, lambda x: x**0.5, lambda x: x**1.5),
        *(lambda x: x - X, lambda x: X - x, jax.jit(lambda x: x * X), jax.jit(lambda x: x * X[::-1])),
    ]
    assert len(set(map(programs, different))) == len(different)


def test_an_array_that_is_changed_in_place_later_does_not_reach_a_traced_function():
    held = np.ones(4)
    traced = trace_function(lambda x: held * x, "cost", (X,))
    held[:] = 2
    np.testing.assert_array_equal(traced(X), X)


@slow
def test_an_array_that_has_the_links_shape_by_chance_is_not_taken_for_one_of_theirs():
    def total(table):
        return assignment.solve(replace(roads(), cost=from_a_table(table)), tolerance=1e-13).total_cost

    table = jnp.linspace(0.01, 0.03, 6)
    assert jax.grad(total)(table)[5] == approx(slope(lambda last: total(table.at[5].set(last)), 0.03, 1e-7))


def test_refusals():
    with pytest.raises(InputError, match=r"cannot trace the cost.*jax\.numpy"):
        wardrop.solve(replace(city(), cost=lambda intensity, _: np.sqrt(intensity)))
    with pytest.raises(InputError, match="Build the problem outside"):
        jax.grad(
            lambda weight: wardrop.Problem.build(
                city().grid, [(0, 0)], [(1, 1)], [1.0], cost=lambda i, _: law(i, weight)
            )
        )(1.0)
