from dataclasses import replace

import pytest

from jaxtraffic import Scenario
from jaxtraffic.assignment import Logit
from jaxtraffic.cli import selftest
from tests.cli.test_commands import command


@pytest.fixture
def one_case(monkeypatch):
    monkeypatch.setattr(selftest, "_CASES", [case for case in selftest._CASES if "logit" in case.title])


@pytest.mark.slow
def test_it_runs_on_all_devices_gives_the_times_and_says_that_there_is_no_gpu(one_case):
    done = command("selftest")
    assert done.exit_code == 0
    assert "on 4 × cpu" in done.stdout
    assert "sees no GPU" in done.stdout
    *_, first, again, cpu_first, cpu_again, difference, verdict = done.stdout.splitlines()[-2].split()
    assert min(map(float, (first, again, cpu_first, cpu_again))) > 0
    assert (float(difference) < 1e-12, verdict) == (True, "agrees")


@pytest.mark.slow
def test_devices_that_converge_to_another_answer_fail_it(one_case, monkeypatch):
    solve = Scenario.solve

    def solve_wrongly(scenario, devices):
        choice = Logit(scenario.problem.choice.beta * (1 + 1e-4 * devices.is_wide))
        return solve(replace(scenario, problem=replace(scenario.problem, choice=choice)), devices=devices)

    monkeypatch.setattr(Scenario, "solve", solve_wrongly)
    done = command("selftest", "--devices", 4)
    assert (done.exit_code, "differs in objective" in done.stdout) == (3, True)
