import math
from dataclasses import replace
from itertools import islice

import pytest

import jaxtraffic
from jaxtraffic.assignment import verification
from jaxtraffic.cli import checking
from jaxtraffic.io import assignment, wardrop
from tests.cli.test_commands import command
from tests.stored.cases import STORED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "tables"),
    [
        (["one-pair"], 2),
        (["braess"], 2),
        (["ten-cell-incident"], 1),
        ([STORED / "pdue.toml"], 2),
        ([STORED / "pdue.toml", "--set", "scheme=lax-friedrichs"], 2),
    ],
    ids=["wardrop", "assignment", "ctm", "upwind", "lax-friedrichs"],
)
def test_the_checks_hold_for_each_model(arguments, tables, monkeypatch):
    monkeypatch.setattr(wardrop, "_CHECKED_CELLS", 100)
    done = command("check", *arguments)
    assert done.exit_code == 0, done.output
    assert done.stdout.count("finite differences  ok") == tables
    assert done.stdout.count("jax.grad            ok") == 1
    assert ("smaller copy" in done.stdout) == (arguments == ["one-pair"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one-pair", "two-bridges"])
def test_a_large_city_is_checked_on_a_smaller_copy(name):
    scenario = jaxtraffic.load(name)
    copy = checking._small_copy(scenario, name, {})
    assert math.prod(copy.problem.grid.shape) < 1300 < math.prod(scenario.problem.grid.shape)


def test_an_adjoint_that_is_slightly_wrong_fails_them(monkeypatch):
    right = verification.total_cost_and_flows
    monkeypatch.setattr(
        verification, "total_cost_and_flows", lambda *given: (right(*given)[0], 1.00001 * right(*given)[1])
    )
    # Only the first check is of the loading.
    first_check = replace(assignment.MODEL, verify=lambda *given: islice(verification.verify(*given), 1))
    monkeypatch.setattr(assignment, "MODEL", first_check)
    done = command("check", "braess")
    assert done.exit_code == 3
    assert "jax.grad            wrong" in done.stdout
