"""Every method and scheme resumes from a checkpoint of each released format. Never write these files anew."""

import json
import re
import shutil
import tomllib

import pytest

from jaxtraffic import Checkpoints, InputError
from jaxtraffic.core import loop
from jaxtraffic.wardrop.methods.admm import method as admm
from tests.stored.cases import CASES, FORMER_DEFAULTS, STORED, solve_case

QUICK = ("assignment-frank-wolfe", "assignment-msa", "wardrop-subgradient")
# The two checkpoints of a case follow one another, so that they share its kernels.
CHECKPOINTS = [
    pytest.param(folder, name, marks=() if name in QUICK else pytest.mark.slow)
    for name in CASES["format_4"]
    for folder in CASES
    if name in CASES[folder]
]


@pytest.mark.filterwarnings("ignore:the cost grows at least linearly")
@pytest.mark.parametrize(("folder", "name"), CHECKPOINTS)
def test_a_stored_checkpoint_takes_the_step_that_came_next_and_reaches_the_same_objective(
    folder, name, tmp_path, monkeypatch
):
    monkeypatch.setattr(loop, "_CHUNK_GROWTH", 1)
    path = shutil.copy(STORED / folder / f"{name}.npz", tmp_path)
    if folder == "methods":  # Their steps of ADMM had a certificate after every block of iterations.
        monkeypatch.setattr(admm, "iterations_to_certificate", lambda *_: admm.BLOCK_ITERATIONS)
    admm._advance.clear_cache()
    steps = []
    solution = solve_case(
        name, FORMER_DEFAULTS.get(name), checkpoints=Checkpoints(path, resume=True), progress=steps.append
    )
    admm._advance.clear_cache()

    expected = json.loads((STORED / folder / "expected.json").read_text())[name]
    assert (steps[0].method, steps[0].iterations) == (expected["method"], expected["iterations"])
    assert steps[0].value == pytest.approx(expected["value"], rel=1e-2, abs=1e-12)
    assert solution.converged
    assert solution.objective == pytest.approx(expected["objective"], rel=1e-5)


@pytest.mark.parametrize(
    ("folder", "name"), [("methods", "pdue-msa"), ("format_4", "pdue-reactive"), ("format_4", "ctm-incident")]
)
def test_a_checkpoint_whose_default_has_changed_is_refused_with_the_keys_that_resume_it(folder, name, tmp_path):
    with pytest.raises(InputError, match="different scenario") as refusal:
        solve_case(name, checkpoints=Checkpoints(shutil.copy(STORED / folder / f"{name}.npz", tmp_path), resume=True))
    settings = re.search("To resume it, set (.*), except", str(refusal.value))[1]
    assert tomllib.loads(settings.replace(" and ", "\n")) == FORMER_DEFAULTS[name]
