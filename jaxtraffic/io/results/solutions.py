"""Turn a solution from Python into a result, with no scenario file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.outcome import Outcome, Status
from jaxtraffic.errors import InputError, located
from jaxtraffic.io.folders.inputs import inputs_of
from jaxtraffic.io.models import Report, model_named
from jaxtraffic.io.pieces import drain
from jaxtraffic.io.results.saving import full_report, save_report
from jaxtraffic.io.scenarios.schema import validate_settings
from jaxtraffic.numerics.pytrees import is_traced

if TYPE_CHECKING:
    import xarray


def to_dataset(
    solution: Outcome, *, units: Mapping[str, str] | None = None, output: Mapping[str, Any] | None = None
) -> "xarray.Dataset":
    """Return a solution of any model as the labelled arrays that `result.nc` would hold, wholly in memory.

    Args:
        solution: From a model's `solve`.
        units: The words that label the arrays, with the keys of a scenario's table [units], as in {"length": "km"}.
        output: What to add or leave out, with the keys of the table [output] of `assignment` or `ctm`.
    """
    report = _report(solution, None, units, output)
    return report.dataset.assign(
        {name: own._replace(values=own.values.read()) for name, own in report.streamed.items()}
    )


def save(
    solution: Outcome,
    folder: str | os.PathLike[str],
    *,
    units: Mapping[str, str] | None = None,
    output: Mapping[str, Any] | None = None,
) -> None:
    """Write a solution's result, summary and tables into a folder, as `jaxtraffic run` does.

    `open_result` and `jaxtraffic plot` read the folder. A failure leaves any earlier result in it whole. If the
    solution is on several hosts, all their processes must call this.

    Args:
        solution: From a model's `solve`.
        folder: The folder to write to. It is made if it does not exist.
        units: The words that label the arrays, as in `to_dataset`.
        output: What to add or leave out, as in `to_dataset`.

    Raises:
        InputError: If a file would be replaced that jaxtraffic did not write, that has been changed since, or that the
            problem was loaded from. Nothing is written then.
    """
    folder = Path(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder for the result.")
    report = _report(solution, folder.resolve().name, units, output)
    hardware = Hardware.holding(solution.objective)
    try:
        if hardware.is_leader:
            save_report(report, folder, inputs_of(solution.problem))  # type: ignore[attr-defined]
    finally:
        if hardware.process_rank[1] > 1:
            drain(variable.values for variable in report.streamed.values())
            hardware.max_over_processes(0)  # The others wait here until the files are whole.


def _report(
    solution: Any, name: str | None, units: Mapping[str, str] | None, output: Mapping[str, Any] | None
) -> Report:
    if not isinstance(solution, Outcome):
        raise InputError(
            f"this is a {type(solution).__name__}, and not a solution. Give what a model's `solve` returns."
        )
    if is_traced(solution) or solution.status.ndim:
        raise InputError(
            "the solution is traced, or is a batch. Return it from `jit` or `grad` first, and take one of a batch with "
            "`jax.tree.map(lambda leaf: leaf[k], solutions)`."
        )
    if int(solution.status) in (Status.INVALID, Status.INFEASIBLE):
        raise InputError(f"the solution holds no numbers. {solution.message}")
    keys: Any = model_named(solution._model).settings.model_fields
    if output and "output" not in keys:
        raise InputError(f"a result of {solution._model} has no options for its output. Leave that argument out.")
    sections = {}
    for key, table in ("units", units), ("output", output):
        if key in keys:
            with located(key):
                sections[key] = validate_settings(keys[key].annotation, dict(table or {}))
    return full_report(solution._model, name or solution._model, solution, sections, {}, [])
