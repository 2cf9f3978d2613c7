"""Example 4.1 at 41 × 41, against the optima of the same discrete problems found by a conic solver."""

import numpy as np
import optax
import pytest

from jaxtraffic import ConvergenceWarning, InputError, Status, wardrop
from jaxtraffic.grid import Grid

pytestmark = pytest.mark.slow

OPTIMA = {"osher-sethian": 0.6464166372, "rouy-tourin": 0.6754424335}


@pytest.fixture(scope="module")
def problem():
    return wardrop.Problem.build(Grid.build((1, 1), 0.025), [(0.25, 0.5)], [(0.75, 0.5)], [1.0])


def assert_brackets_the_optimum(solution):
    assert solution.lower_bound - 3e-8 <= OPTIMA[solution.stencil] <= solution.objective + 3e-8


@pytest.mark.parametrize(
    ("method", "stencil", "tolerance"),
    [
        ("admm", "osher-sethian", 1e-8),
        ("lbfgs", "osher-sethian", 1e-8),
        ("adam", "osher-sethian", 1e-4),
        ("subgradient", "rouy-tourin", 1e-3),
        (optax.lbfgs(), "osher-sethian", 1e-6),
    ],
    ids=["admm", "lbfgs", "adam", "subgradient", "an optimiser with its own line search"],
)
def test_reaches_the_optimum(problem, method, stencil, tolerance):
    solution = wardrop.solve(problem, method=method, stencil=stencil, tolerance=tolerance)
    assert solution.converged
    assert solution.gap <= tolerance
    assert_brackets_the_optimum(solution)


def test_a_method_that_falls_short_says_so(problem):
    with pytest.warns(ConvergenceWarning):
        solution = wardrop.solve(problem, method="subgradient", stencil="rouy-tourin", max_iterations=50)
    assert not solution.converged
    assert solution.gap > 1e-3
    assert_brackets_the_optimum(solution)


def test_the_adjoint_state_method_descends_and_claims_no_certificate(problem):
    with pytest.raises(InputError, match="only the factored stencil"):
        wardrop.solve(problem, method="adjoint-state", stencil="rouy-tourin")
    solution = wardrop.solve(problem, method="adjoint-state", tolerance=1e-2)
    assert (solution.gap, solution.lower_bound, solution.status) == (None, None, Status.CONVERGED)
    assert (solution.criterion, solution.stencil) == ("gradient", "factored")
    assert solution.criterion_value <= 1e-2
    assert np.all(np.diff(solution.history["objective"][:20]) > 0)  # Armijo's steps
    np.testing.assert_allclose(0.025 * solution.flux[0, 0, 20].sum(), 1, rtol=0.03)  # what crosses x = ½
    # −J is a lower bound on the optimum of its own scheme, which is within the grid's error of the others'.
    assert 0.97 * OPTIMA["osher-sethian"] < solution.objective < 0.720797
    np.testing.assert_allclose(solution.metric, solution.metric[:, ::-1], atol=1e-6)
