"""The other tests make XLA compile faster. Here each model is solved and differentiated with the options of a user."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxtraffic import assignment, ctm, pdue, wardrop
from tests.own_code.towns import approx, city, freeway, roads, rush_hour

PROGRAM = """
import json
from dataclasses import replace

import jax

jax.config.update("jax_enable_x64", True)

from jaxtraffic import ctm
from tests.core.test_default_compiler import MODELS
from tests.own_code.towns import slope

for model, problem, tolerance in MODELS:
    def total_cost(scale):
        scaled = replace(problem(), demand=scale * problem().demand)
        return ctm.objective(scaled) if model is ctm else model.solve(scaled, tolerance=tolerance).total_cost

    objective = model.solve(problem(), tolerance=tolerance).objective
    print(json.dumps([float(own) for own in (objective, jax.grad(total_cost)(0.93), slope(total_cost, 0.93))]))
"""
MODELS = [(wardrop, city, 1e-9), (pdue, rush_hour, 1e-11), (assignment, roads, 1e-13), (ctm, freeway, 1e-9)]


@pytest.mark.slow
def test_every_model_has_the_same_answer_and_a_gradient_that_agrees_with_differences():
    ours = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    program = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(program, capture_output=True, text=True, env=environment, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    for (model, problem, tolerance), line in zip(MODELS, done.stdout.splitlines(), strict=True):
        objective, gradient, differences = json.loads(line)
        assert objective == approx(model.solve(problem(), tolerance=tolerance).objective, rel=1e-8), model
        assert gradient > 0, model
        assert gradient == approx(differences, rel=1e-4), model
