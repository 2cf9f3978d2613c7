"""Scenarios, results and checkpoints of format version 1, which all later releases must open. Never write them anew."""

import json
import shutil

import pytest

import jaxtraffic
from jaxtraffic.io.models import model_named
from jaxtraffic.io.schema import validate_settings
from jaxtraffic.plot.saving import result_figures, save_figures
from tests.stored.cases import STORED

NAMES = ["wardrop", "pdue", "assignment", "logit", "ctm"]


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_result_opens_with_its_scenario_and_can_be_drawn(name, tmp_path):
    result = jaxtraffic.open_result(STORED / f"{name}.nc")
    assert (result.format_version, result.history_objective.values[-1]) == (1, pytest.approx(result.objective))
    assert validate_settings(model_named(result.model).settings, json.loads(result.scenario)).model == result.model
    assert "convergence.png" in save_figures(result_figures(result), tmp_path)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "logit" else pytest.mark.slow) for name in NAMES]
)
def test_a_stored_checkpoint_goes_on_to_the_stored_answer(name, tmp_path):
    checkpoints, steps = jaxtraffic.Checkpoints(shutil.copy(STORED / f"{name}.npz", tmp_path), resume=True), []
    scenario = jaxtraffic.load(STORED / f"{name}.toml")
    solution = scenario.solve(checkpoints=checkpoints, progress=steps.append)
    assert steps[0].iterations > (100 if name == "wardrop" else 2)
    assert solution.objective == pytest.approx(jaxtraffic.open_result(STORED / f"{name}.nc").objective, rel=1e-5)
