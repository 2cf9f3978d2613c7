"""Write a solution as `summary.json`, `result.nc` and tables."""

import csv
import json
import math
import platform
import re
from collections.abc import Collection, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtraffic._version import __version__
from jaxtraffic.core.outcome import Outcome, Status
from jaxtraffic.io import pieces
from jaxtraffic.io.geo.cf import add_cf_attributes
from jaxtraffic.io.folders.inputs import listed_inputs
from jaxtraffic.io.models import Report, model_named
from jaxtraffic.io.results.netcdf import write_netcdf
from jaxtraffic.io.results.reading import RESULT_FILE, SUMMARY_FILE, as_attribute
from jaxtraffic.io.scenarios.loading import Scenario
from jaxtraffic.io.folders.staging import staged
from jaxtraffic.io.versions import FORMAT_VERSION


def scenario_report(
    scenario: Scenario, solution: Outcome, about_run: Mapping[str, Any], warnings: Sequence[str]
) -> Report:
    """Return the `full_report` of a scenario's solution, which stores the scenario with its defaults filled in."""
    settings: Any = scenario._settings
    report = full_report(scenario.model, scenario.name, solution, dict(settings), about_run, warnings)
    resolved = settings.model_dump(mode="json", exclude_none=True, by_alias=True)
    resolved["solver"] |= {
        key: report.summary[key] for key in type(settings.solver).model_fields if key in report.summary
    }
    report.dataset.attrs["scenario"] = json.dumps(resolved)
    return report


def full_report(
    model: str,
    name: str,
    solution: Outcome,
    sections: Mapping[str, Any],
    about_run: Mapping[str, Any],
    warnings: Sequence[str],
) -> Report:
    """Return the model's report, with the entries that all models share added to it.

    `sections` holds a scenario's table [units], and its table [output] if the model has one. Only arrays of more than
    one piece remain streams. If the solution is on several hosts, all must call this.
    """
    of_model = model_named(model).report(solution, *(sections[key] for key in ("units", "output") if key in sections))
    summary = to_json_types(
        {
            "format_version": FORMAT_VERSION,
            "model": model,
            "name": name,
            "converged": solution.converged,
            "status": Status(int(solution.status)).name.lower(),
            "message": solution.message,
            "objective": solution.objective,
            "gap": solution.gap,
            **of_model.summary,
            "criterion": solution.criterion,
            "criterion_value": solution.criterion_value,
            "tolerance": solution.tolerance,
            "method": solution.method,
            "precision": solution.objective.dtype.name,
            "iterations": solution.iterations,
            **about_run,
            "peak_device_bytes": (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
            "warnings": list(warnings),
            "tables": list(of_model.tables),
            "versions": {
                "jaxtraffic": __version__,
                "python": platform.python_version(),
                **{package: version(package) for package in ("jax", "jaxlib", "optax", "numpy")},
            },
        }
    )
    is_written = ~np.isnan(solution.history["iteration"])  # Under a trace the columns end in NaN.
    history = {f"history_{key}": ("history", np.asarray(own)[is_written]) for key, own in solution.history.items()}
    streamed = {name: own for name, own in of_model.streamed.items() if own.values.nbytes > pieces.PIECE_BYTES}
    small = {
        name: own._replace(values=own.values.read()) for name, own in of_model.streamed.items() if name not in streamed
    }
    dataset = of_model.dataset.assign(small | history)
    dataset.attrs = {key: as_attribute(value) for key, value in summary.items() if value is not None}
    dataset.attrs["scenario"] = json.dumps(
        {"format_version": FORMAT_VERSION, "model": model, "units": sections["units"].model_dump()}
    )
    add_cf_attributes(dataset, streamed, of_model.crs)
    return Report(summary, dataset, of_model.tables, streamed, of_model.crs)


def save_report(report: Report, folder: Path, inputs: Collection[Path] = (), rescues: bool = False) -> None:
    """Write a report's files into the folder. The other arguments are those of `staged`."""
    listed = listed_inputs(inputs, folder)
    with staged(folder, inputs, last=SUMMARY_FILE, rescues=rescues) as scratch:
        write_netcdf(scratch / RESULT_FILE, report.dataset.assign_attrs(inputs=as_attribute(listed)), report.streamed)
        for name, columns in report.tables.items():
            write_table(scratch / name, columns)
        write_json(scratch / SUMMARY_FILE, report.summary | {"inputs": listed})


def write_table(path: Path, columns: Mapping[str, NDArray]) -> None:
    """Write columns as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def escape(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"(?![+-][0-9.]+$)[=+@\t\r-]", cell) else cell

    cells = [
        column.tolist() if column.dtype.kind in "fi" else map(escape, column.tolist()) for column in columns.values()
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(escape, columns))
        writer.writerows(zip(*cells, strict=True))


def write_json(path: Path, content: Any) -> None:
    """Write content that may hold arrays as JSON."""
    path.write_text(json.dumps(to_json_types(content), indent=2, allow_nan=False) + "\n", encoding="utf-8")


def to_json_types(value: Any) -> Any:
    """Return the value with lists in place of arrays, and None in place of numbers that are not finite."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
