"""Every key in the fingerprint of a stored checkpoint refuses a problem that differs in what the key stands for."""

import json
import re
import shutil
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import optax
import pytest

import jaxtraffic
from jaxtraffic import Checkpoints, InputError, InputWarning
from tests.stored.cases import STORED

CHECKPOINTS = {
    "wardrop": "wardrop.npz",
    "pdue": "methods/pdue-msa.npz",
    "logit": "logit.npz",
    "ctm": "ctm.npz",
}
STORED_WITH = {"pdue": {"scheme": "lax-friedrichs", "solver.method": "msa", "groups.0.demand": 1200}}

# For each key of the fingerprint, the keys to change in the scenario. One that starts with a dot is a field to replace
# in the problem, and "options" are those of `solve`.
CHANGES = {
    "wardrop": {
        "method": {"solver.method": "admm"},
        "stencil": {"solver.stencil": "rouy-tourin"},
        "precision": {"solver.precision": "float32", "solver.tolerance": 1e-3},
        "grid": {"obstacles.0.box": [0.5, 0, 0.5, 0.375]},
        "list of trips": {"trips.1.destination": [0.875, 0.625]},
        "demand": {"trips.0.volume": 2.001},
        "cost": {"cost": "1 + 1.001 * sqrt(intensity)"},
    },
    "pdue": {
        "method": {"solver.method": "anderson"},
        "precision": {"solver.precision": "float64"},
        "grid": {"obstacles": [{"box": [4, 0, 5, 1]}]},
        "destination": {"groups.0.destination.box": [1, 0, 2, 2]},
        "horizon or snapshots": {"snapshots": 6},
        "time step or profile": {"groups.0.profile": [[0, 0], [0.4, 1], [1, 0]]},
        "direction": {"speed.direction": "(cos(2 * angle) + 5) / 6"},
        "congestion or discomfort": {"speed.discomfort": "1e-9 * rho**2"},
        "demand": {"groups.0.demand": 1201},
        "speed": {"speed.free": 19, "speed.top": 20},
        "entry_cost": {"groups.0.entry_cost": 0.1},
        "initial_density": {"groups.0.initial_density": 1},
        "jam_density": {"speed.jam_density": 1001},
        "value_of_time": {"value_of_time": 2},
        "parameters": {".parameters": {"unused": 1.0}},
    },
    "logit": {
        "method": {"solver.method": "msa"},
        "precision": {"solver.precision": "float32"},
        "principle": {"principle": "system"},
        "by_destination": {"choice": {}, "solver.method": "frank-wolfe", "solver.by_destination": True},
        "network": {"links.2.from": "C", "links.2.to": "B"},
        "list of trips": {"trips.0.origin": "B"},
        "demand": {"trips.0.volume": 40.001},
        "cost": {"links.0.capacity": 10.001},
        "fixed cost": {".fixed_cost": np.array([0, 0, 0.1, 0, 0])},
        "kind of choice": {"choice": {"kind": "probit", "sigma": 1.0}},
        "choice": {"choice.beta": 1.001},
        "travel_share": {"travel_share": "exp(-cost / 60)"},
    },
    "ctm": {
        "method": {"options": {"method": optax.adam(0.1)}},
        "precision": {"solver.precision": "float32"},
        "starts": {"solver.starts": 2},
        "seed": {"solver.seed": 1},
        "network": {"links.2.length": 3},
        "set of paths": {"trips.0.paths": [["=in", "detour"], ["=in", "$main_"]]},
        "set of origins or turns": {"trips.0.origin": "B", "trips.0.paths": [["$main_"], ["detour"]]},
        "time_step": {"time_step": 0.5},
        "fifo_buffers": {"fifo_buffers": 2},
        "demand": {"trips.0.flow": [9, 9, 8]},
        "shares": {"trips.0.shares": [0.9, 0.1]},
        "controlled_share": {".controlled_share": 0.5},
        "background": {"background": [{"origin": "B", "flow": [1]}], "splits": [{"origin": "B", "to": {"detour": 1}}]},
        "splits": {"background": [{"origin": "B", "flow": [1]}], "splits": [{"origin": "B", "to": {"detour": 1}}]},
        "capacity": {".capacity": 5.0},
        "speed": {".speed": 0.9},
        "wave_speed": {".wave_speed": 0.9},
        "jam_density": {".jam_density": 30.0},
        "priority": {".priority": 1.0},
        "initial_density": {"links.2.initial_density": 1},
        "origin_capacity": {".origin_capacity": 8.0},
        "origin_priority": {".origin_priority": 1.0},
        "parameters": {".parameters": 1.0},
        "cost": {".terminal_cost": lambda traffic, _: 1.0},
    },
}


def refused_keys(checkpoint, scenario, changes, tmp_path):
    keys = STORED_WITH.get(scenario, {}) | {key: value for key, value in changes.items() if not key.startswith(".")}
    fields = {key[1:]: value for key, value in changes.items() if key.startswith(".")}
    options = keys.pop("options", {})
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        loaded = jaxtraffic.load(STORED / f"{scenario}.toml", keys)
    loaded = replace(loaded, problem=replace(loaded.problem, **fields))
    with pytest.raises(InputError, match="different scenario") as refusal:
        loaded.solve(checkpoints=Checkpoints(shutil.copy(STORED / checkpoint, tmp_path), resume=True), **options)
    return re.search(r"it differs in (.*?)\. ", str(refusal.value))[1].split(", ")


@pytest.mark.parametrize("scenario", CHANGES)
def test_there_is_a_change_for_every_stored_key(scenario):
    header = json.loads(zipfile.ZipFile(STORED / CHECKPOINTS[scenario]).read("header.json"))
    assert set(header["identity"]) == {"model", *CHANGES[scenario]}


@pytest.mark.parametrize(
    ("scenario", "key"),
    [  # The samples of ctm are simulations, which most changes compile anew.
        pytest.param(scenario, key, marks=[pytest.mark.slow] * (scenario == "ctm"))
        for scenario in CHANGES
        for key in CHANGES[scenario]
    ],
)
def test_a_changed_problem_is_refused_by_the_name_of_the_key(scenario, key, tmp_path):
    assert key in refused_keys(CHECKPOINTS[scenario], scenario, CHANGES[scenario][key], tmp_path)


@pytest.mark.parametrize("scenario", CHANGES)
def test_a_checkpoint_of_another_model_is_refused(scenario, tmp_path):
    assert refused_keys("logit.npz" if scenario == "ctm" else "ctm.npz", scenario, {}, tmp_path) == ["model"]
