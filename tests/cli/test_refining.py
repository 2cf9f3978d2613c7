import json

import pytest

from tests.cli.test_commands import command

# Example 4.1 in the continuum, by high-order finite elements.
CONTINUUM = 0.720797


@pytest.mark.slow
def test_example_4_1_extrapolates_to_its_continuum_value(tmp_path):
    done = command("refine", "one-pair", "--out", tmp_path)
    assert done.exit_code == 0
    study = json.loads((tmp_path / "refine.json").read_text())
    assert [level["nodes"] for level in study["levels"]] == [[101, 101], [201, 201], [401, 401]]
    error = abs(study["extrapolated_objective"] - CONTINUUM)
    assert error < 1e-3
    assert error < study["error_estimate"] < 5e-3
    assert study["observed_order"] == pytest.approx(0.5, abs=0.05)
    assert f"{study['extrapolated_objective']:.7g}" in done.stdout
    assert (tmp_path / "refine.png").exists()


@pytest.mark.slow
def test_a_diverging_objective_is_not_extrapolated(tmp_path):
    changes = ["--set", "cost=1 + intensity**2", "--set", "grid.spacing=0.25", "--set", "solver.method=admm"]
    done = command("refine", "one-pair", *changes, "--out", tmp_path)
    study = json.loads((tmp_path / "refine.json").read_text())
    assert (done.exit_code, study["extrapolated_objective"], study["error_estimate"]) == (0, None, None)
    assert study["observed_order"] < 0
    assert "diverges" in done.stdout


def test_a_study_that_will_not_fit_is_refused_before_it_starts(tmp_path):
    done = command("refine", "one-pair", "--levels", 12, "--out", tmp_path)
    assert (done.exit_code, "GB of memory" in done.stderr, "iteration" in done.stderr) == (2, True, False)
