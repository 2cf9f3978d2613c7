"""A field that is declared once has its shape check, its range check, its fingerprint and its derivative."""

import shutil
from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import Checkpoints, InputError, assignment
from jaxtraffic.assignment import discretisation, sensitivity, solution
from jaxtraffic.core.fields import NON_NEGATIVE, array_field, function_field, problem_class
from jaxtraffic.io.checkpoints.checkpointer import CheckpointsToTheEnd
from tests.stored.cases import STORED


@problem_class
class WithDelay(assignment.Problem):
    delay: jax.Array = array_field("link", NON_NEGATIVE, default=0.0)


@pytest.fixture
def problem(monkeypatch):
    """The stored logit problem with a new field, which the solver adds to the links' costs."""
    usual = discretisation.coefficients_of

    def with_delay(problem, masks):
        return usual(problem, masks)._replace(fixed_cost=problem.fixed_cost + getattr(problem, "delay", 0))

    for module in discretisation, sensitivity, solution:
        monkeypatch.setattr(module, "coefficients_of", with_delay)
    return extended(WithDelay)


def extended(problem_class, scenario="logit", **more):
    stored = jaxtraffic.load(STORED / f"{scenario}.toml").problem
    return problem_class(**{field.name: getattr(stored, field.name) for field in fields(stored)}, **more)


def test_its_shape_and_range_are_checked(problem):
    with pytest.raises(InputError, match=r"delay has the shape \(2,\).*each of the 5 links"):
        assignment.solve(replace(problem, delay=np.ones(2)))
    with pytest.raises(InputError, match=r"delay is -0\.1 .*link 3.*Give 0 or more"):
        assignment.solve(replace(problem, delay=np.array([0, 0, -0.1, 0, 0])))


def test_an_older_checkpoint_resumes_only_while_the_field_has_its_default(problem, tmp_path):
    checkpoints = Checkpoints(shutil.copy(STORED / "logit.npz", tmp_path), resume=True)
    # The choice is sampled at the cost of a typical link, which the delay changes too.
    with pytest.raises(InputError, match=r"it differs in choice, delay\. "):
        assignment.solve(replace(problem, delay=0.1), checkpoints=checkpoints)
    steps = []
    assignment.solve(problem, checkpoints=checkpoints, progress=steps.append)
    assert steps[0].iterations > 2


@pytest.mark.usefixtures("problem")
def test_a_deterministic_checkpoint_names_the_new_field_alone(tmp_path):
    checkpoints = Checkpoints(shutil.copy(STORED / "assignment.npz", tmp_path), resume=True)
    with pytest.raises(InputError, match=r"it differs in delay\. "):
        assignment.solve(extended(WithDelay, "assignment", delay=0.1), checkpoints=checkpoints)


def test_it_has_a_derivative(problem):
    def total_cost(delay):
        return assignment.solve(replace(problem, delay=delay), tolerance=1e-13).total_cost

    delay = jnp.full(5, 0.2)
    direction = jnp.arange(5.0)
    difference = (total_cost(delay + 1e-5 * direction) - total_cost(delay - 1e-5 * direction)) / 2e-5
    assert difference > 1
    assert jax.grad(total_cost)(delay) @ direction == pytest.approx(float(difference), rel=1e-6)


def test_a_value_that_is_no_array_is_refused_by_name(problem):
    with pytest.raises(InputError, match=r"delay is 'long'\. Give a number"):
        assignment.solve(replace(problem, delay="long"))


def test_a_field_that_the_derivative_rule_does_not_read_has_no_silent_derivative():
    @problem_class
    class WithUnreadDelay(assignment.Problem):
        delay: jax.Array = array_field("link", NON_NEGATIVE, default=0.0)

    problem = extended(WithUnreadDelay)
    with pytest.raises(TypeError, match="the derivative by the field delay would be 0"):
        jax.grad(lambda delay: assignment.solve(replace(problem, delay=delay)).total_cost)(jnp.ones(5))


def test_a_field_that_is_not_declared_is_refused():
    with pytest.raises(TypeError, match="the field delay of Undeclared is not declared"):

        @problem_class
        class Undeclared(assignment.Problem):
            delay: float = 0.0


def test_a_new_function_is_in_the_fingerprint(tmp_path):
    @problem_class
    class WithFunction(assignment.Problem):
        emissions: object = function_field("emissions", "lambda flow, _: flow", lambda own: (own.fixed_cost, None))

    def solve(emissions):
        checkpoints = CheckpointsToTheEnd(tmp_path / "c.npz", resume=True)
        return assignment.solve(extended(WithFunction, emissions=emissions), checkpoints=checkpoints)

    assert solve(lambda flow, _: flow).iterations == solve(lambda volume, _: volume).iterations
    with pytest.raises(InputError, match=r"it differs in emissions\. "):
        solve(lambda flow, _: 2 * flow)
