import json
from contextlib import contextmanager

import pytest

from jaxtraffic.cli import refining
from tests.cli.test_assignment import table
from tests.cli.test_commands import command, contents
from tests.stored.cases import STORED

# Example 4.1 in the continuum, by high-order finite elements.
CONTINUUM = 0.720797
DIVERGING = "one-pair", "--set=cost=1 + intensity**2", "--set=grid.spacing=0.25", "--set=solver.method=admm"


@pytest.mark.slow
def test_example_4_1_extrapolates_to_its_continuum_value(tmp_path):
    done = command("refine", "one-pair", "--set=grid.spacing=0.025", "--out", tmp_path)
    assert done.exit_code == 0
    study = json.loads((tmp_path / "refine.json").read_text())
    assert [level["nodes"] for level in study["levels"]] == [[41, 41], [81, 81], [161, 161]]
    error = abs(study["extrapolated_objective"] - CONTINUUM)
    assert error < 1e-3
    assert error < study["error_estimate"] < 5e-3
    assert study["observed_order"] == pytest.approx(0.5, abs=0.05)
    assert f"{study['extrapolated_objective']:.7g}" in done.stdout
    assert (tmp_path / "refine.png").exists()
    assert "the assumed order" not in done.stdout
    # With g = √i the cost of the one unit of trips is ∫ i g(i), which is 3/2 of the objective.
    (cost,), (estimate,) = study["extrapolated_trip_costs"], study["trip_cost_error_estimates"]
    assert abs(cost - 1.5 * CONTINUUM) < min(estimate, 2e-3)
    assert float(*table(tmp_path / "refine.csv")["extrapolated_cost"]) == pytest.approx(cost)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "spacing"), [(DIVERGING, 0.25), ([STORED / "pdue.toml"], 1)], ids=["wardrop", "pdue"]
)
def test_an_interrupted_study_resumes_without_solving_its_finished_grid_again(scenario, spacing, tmp_path, monkeypatch):
    arguments = "refine", *scenario, "--no-plots", "--out"
    assert command(*arguments, tmp_path / "whole").exit_code == 0
    steps = {}

    @contextmanager
    def progress_bar(title, quiet):
        if len(steps) == 1 and interrupts:
            raise KeyboardInterrupt
        yield steps.setdefault(title, []).append

    monkeypatch.setattr(refining, "progress_bar", progress_bar)
    interrupts = True
    stopped = command(*arguments, tmp_path / "parts")
    assert (stopped.exit_code, "--resume" in stopped.stderr) == (130, True)
    assert steps.pop(f"spacing {spacing}")
    interrupts = False
    assert command(*arguments, tmp_path / "parts", "--resume").exit_code == 0
    assert [bool(taken) for taken in steps.values()] == [False, True, True]
    assert contents(tmp_path / "parts") == contents(tmp_path / "whole")


@pytest.mark.slow
def test_a_diverging_objective_is_not_extrapolated(tmp_path):
    done = command("refine", *DIVERGING, "--out", tmp_path)
    study = json.loads((tmp_path / "refine.json").read_text())
    assert (done.exit_code, study["extrapolated_objective"], study["error_estimate"]) == (0, None, None)
    assert study["observed_order"] < 0
    assert "diverges" in done.stdout


def test_a_study_that_will_not_fit_is_refused_before_it_starts(tmp_path):
    done = command("refine", "one-pair", "--levels", 12, "--out", tmp_path)
    assert (done.exit_code, "GB of memory" in done.stderr, "iteration" in done.stderr) == (2, True, False)


@pytest.mark.parametrize(("order", "is_doubtful"), [(0.9, False), (0.23, True), (2.6, True), (None, True)])
def test_a_study_that_does_not_show_the_assumed_order_says_so(order, is_doubtful, capsys):
    level = {"spacing": 1.0, "nodes": [3, 3], "objective": 1.0, "gap": 0.0, "converged": True, "trip_costs": [1.0]}
    figures = {"extrapolated_objective": 1.0, "error_estimate": 0.1, "assumed_orders": [1, 2], "model": "wardrop"}
    by_trip = {"extrapolated_trip_costs": [1.0], "trip_cost_error_estimates": [0.1]}
    refining._show({"levels": [level], "observed_order": order, **figures, **by_trip})
    assert ("do not converge at the assumed order" in capsys.readouterr().out) == is_doubtful
