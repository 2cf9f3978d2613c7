"""The loading of a scenario file into a problem."""

import copy
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtraffic.core.precision import HOW_TO_GET_FLOAT64
from jaxtraffic.errors import InputError, located, suggestion
from jaxtraffic.examples import example_names, example_text
from jaxtraffic.io.folders.inputs import noting_inputs, set_inputs
from jaxtraffic.io.models import MODEL_NAMES, model_named
from jaxtraffic.io.scenarios.schema import Settings, SolverSection, validate_settings
from jaxtraffic.io.tables.text import read_text
from jaxtraffic.io.versions import require_known_version

_FOLDER_SCENARIO = 'model = "assignment"\nnetwork = "."'


@dataclass(frozen=True, eq=False)
class Scenario:
    """A problem with the options for its solver, as `load` gives it.

    Attributes:
        name: The example's name, or the file's without its suffix.
        model: The name of the model.
        problem: What that model's `solve` takes.
    """

    name: str
    model: str
    problem: Any = field(repr=False)
    _settings: Settings = field(repr=False)

    def solve(self, **options: Any) -> Any:
        """Call the model's `solve` on `problem`, with the options under [solver] unless `options` has others."""
        return model_named(self.model).solve(self.problem, **(self._options | options))

    @property
    def _options(self) -> dict[str, Any]:
        return self._settings.solver.model_dump(exclude={"precision"}, exclude_none=True)


def load(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario, check it and build its problem.

    Args:
        source: The path of a TOML file, the name of a built-in example, or a TNTP or GMNS folder to assign.
        overrides: Values that replace the file's, by dotted key: `{"grid.spacing": 0.005, "trips.0.volume": 2}`.

    Raises:
        InputError: With the file, the line or key, the cause and the remedy.
    """
    with noting_inputs() as paths:
        scenario = _read(source, overrides or {})
    set_inputs(scenario.problem, paths)
    return scenario


def _read(source: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Scenario:
    name, folder, document = read_document(source)
    with located(source):
        for key, value in overrides.items():
            _override(document, key, value)
        require_known_version(document.get("format_version", 1))
        if not isinstance(document.get("model"), str):
            raise InputError(f'the scenario names no model. Put a line such as model = "{MODEL_NAMES[0]}" at its top.')
        model = model_named(document["model"])
        settings = validate_settings(model.settings, document)
        return Scenario(name, settings.model, model.build(settings, folder, _dtype(settings.solver)), settings)


def read_document(source: str | os.PathLike[str]) -> tuple[str, Path, dict[str, Any]]:
    """Return a scenario's name, the folder that its paths start from, and its keys."""
    name, folder, text = _find(source)
    try:
        return name, folder, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: this is not valid TOML: {error}. Text, formulas and paths go in quotes.") from None


def _find(source: str | os.PathLike[str]) -> tuple[str, Path, str]:
    """Return the scenario's name, the folder that its paths start from, and its text."""
    path = Path(source)
    if source in example_names() and not path.is_file():
        return path.name, Path(), example_text(path.name)
    if not path.exists():
        nearby = [str(file) for file in path.parent.glob("*.toml")]
        raise InputError(
            f"{source} is not a file, a folder or an example. {suggestion(str(source), [*nearby, *example_names()])}"
        )
    if path.is_dir():
        return path.resolve().name, path, _FOLDER_SCENARIO
    if path.suffix.lower() in (".tntp", ".csv"):
        raise InputError(f"{source} is a table and not a scenario. To assign a network, give its folder: {path.parent}")
    return path.stem, path.parent, read_text(path)


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    holder: Any = document
    parts = key.split(".")
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder):
            index = int(part)
        elif not isinstance(holder, dict):
            above = ".".join(parts[:depth])
            raise InputError(
                f"cannot set {key}: {above} has no entry {part!r}. Set all of {above}; lists count from 0."
            )
        if depth == len(parts) - 1:
            holder[index] = (
                np.asarray(value).tolist()
                if isinstance(value, tuple | np.ndarray | np.generic)
                else copy.deepcopy(value)
            )
        else:
            holder = holder[index] if isinstance(holder, list) else holder.setdefault(index, {})


def _dtype(solver: SolverSection) -> np.dtype:
    """Return the scenario's dtype. The default gives way to JAX's setting, but one that is asked for does not."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(solver.precision))
    if dtype != solver.precision and "precision" in solver.model_fields_set:
        raise InputError(f"solver.precision is {solver.precision}, which JAX has turned off. {HOW_TO_GET_FLOAT64}")
    return dtype
