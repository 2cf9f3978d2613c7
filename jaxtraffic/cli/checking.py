"""The command `jaxtraffic check`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtraffic.cli.solving import configure_jax
from jaxtraffic.cli.terminal import say
from jaxtraffic.errors import InputError, InputWarning
from jaxtraffic.grid.refinement import GridWarning
from jaxtraffic.io.models import model_named
from jaxtraffic.io.scenarios.loading import Scenario, load


def check_scenario(source: str, overrides: Mapping[str, Any], seed: int) -> bool:
    """Print the checks of the model's derivatives. Returns whether all hold."""
    configure_jax()
    overrides = {**overrides, "solver.precision": "float64"}
    scenario = _small_copy(load(source, overrides), source, overrides)
    passed = True
    with warnings.catch_warnings(action="ignore", category=GridWarning):  # The grid's error is no adjoint's fault.
        for title, report in model_named(scenario.model).verify(scenario.problem, np.random.default_rng(seed)):
            say(f"{scenario.name}: {title}")
            for line in repr(report).splitlines():
                say(f"  {line}")
            passed &= report.passed
    say("All checks hold." if passed else "Some checks fail. If it is for a kink, try another --seed.")
    return passed


def _small_copy(scenario: Scenario, source: str, overrides: Mapping[str, Any]) -> Scenario:
    """Return the smallest version of the scenario that is valid, or the scenario itself."""
    smaller = model_named(scenario.model).smaller
    for changes in smaller(scenario._settings, scenario.problem) if smaller else ():
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                copy = load(source, {**overrides, **changes})
        except InputError:  # This grid is too coarse for a passage or a centre.
            continue
        say(f"On a smaller copy: {', '.join(f'{key} = {value}' for key, value in changes.items())}")
        return copy
    return scenario
