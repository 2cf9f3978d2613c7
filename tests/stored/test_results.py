"""Scenarios, results and checkpoints of format version 1, which all later releases must open. Never write them anew."""

import json
import shutil

import pytest

import jaxtraffic
from jaxtraffic.io.models import model_named
from jaxtraffic.io.scenarios.schema import validate_settings
from jaxtraffic.plot.drawing import result_drawings, save_figures
from tests.stored.cases import STORED

NAMES = ["wardrop", "pdue", "assignment", "logit", "ctm"]


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_result_opens_with_its_scenario_and_can_be_drawn(name, tmp_path):
    result = jaxtraffic.open_result(STORED / f"{name}.nc")
    assert (result.format_version, result.history_objective.values[-1]) == (1, pytest.approx(result.objective))
    assert validate_settings(model_named(result.model).settings, json.loads(result.scenario)).model == result.model
    assert "convergence.png" in save_figures(result_drawings(result), tmp_path)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "logit" else pytest.mark.slow) for name in NAMES]
)
def test_a_stored_checkpoint_goes_on_to_the_stored_answer(name, tmp_path):
    checkpoints, steps = jaxtraffic.Checkpoints(shutil.copy(STORED / f"{name}.npz", tmp_path), resume=True), []
    scenario = jaxtraffic.load(STORED / f"{name}.toml", {"scheme": "lax-friedrichs"} if name == "pdue" else {})
    solution = scenario.solve(checkpoints=checkpoints, progress=steps.append)
    assert steps[0].iterations > (100 if name == "wardrop" else 2)
    assert solution.objective == pytest.approx(jaxtraffic.open_result(STORED / f"{name}.nc").objective, rel=1e-5)


@pytest.mark.slow
def test_a_cost_that_was_changed_between_the_samples_of_a_stored_checkpoint_gets_its_own_answer(tmp_path):
    checkpoints = jaxtraffic.Checkpoints(shutil.copy(STORED / "wardrop.npz", tmp_path), resume=True)
    cost = "1 + sqrt(intensity) + 0.1 * maximum(1 - abs(intensity - 7.5), 0)"
    scenario = jaxtraffic.load(STORED / "wardrop.toml", {"cost": cost, "solver.tolerance": 1e-8})
    solution, expected = scenario.solve(checkpoints=checkpoints), scenario.solve()
    assert solution.objective == pytest.approx(float(expected.objective), rel=2e-8)
    assert solution.objective != pytest.approx(jaxtraffic.open_result(STORED / "wardrop.nc").objective, rel=1e-4)
