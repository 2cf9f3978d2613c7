"""`jaxtraffic run`."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxtraffic.cli.runtime import configure_jax, output_folder
from jaxtraffic.cli.terminal import progress_bar, say, show_table
from jaxtraffic.io.results import RESULT_FILE, SUMMARY_FILE
from jaxtraffic.io.saving import full_report, save
from jaxtraffic.io.scenario import load
from jaxtraffic.plot.saving import result_figures, save_figures

# The entries of a summary that are printed where it has them, with their formats.
_SHOWN = {
    "initial_objective": ".10g",
    "objective": ".10g",
    "saving": ".6g",
    "lower_bound": ".10g",
    "gap": ".2e",
    "residual": ".2e",
    "deterministic_gap": ".2e",
    "total_cost": ".8g",
    "total_travel_time": ".8g",
    "price_of_anarchy": ".6g",
    "trips": ".8g",
    "peak_density": ".6g",
    "peak_inflow": ".6g",
    "assigned_trips": ".8g",
    "intrazonal_trips": ".8g",
    "dropped_trips": ".8g",
    "forgone_trips": ".8g",
    "remaining_vehicles": ".6g",
    "seconds": ".1f",
}


def run_scenario(
    source: str, overrides: Mapping[str, Any], out: Path | None, warnings: list[str], *, plots: bool, quiet: bool
) -> bool:
    """Solve and write. Returns whether the solver converged."""
    configure_jax()
    scenario = load(source, overrides)
    folder = output_folder(out, scenario.name)
    started = time.perf_counter()
    with progress_bar(scenario.model, quiet) as progress:
        solution = scenario.solve(progress=progress)
    report = full_report(scenario, solution, time.perf_counter() - started, warnings)

    left_over = [name for name in _earlier_tables(folder) if name not in report.tables and (folder / name).exists()]
    save(report, folder)
    if left_over:
        say(f"warning: {', '.join(left_over)} in {folder} is from an earlier run.", aside=True)
    figures = save_figures(result_figures(report.dataset), folder) if plots else []
    if not plots and (folder / "convergence.png").exists():  # every model draws this one
        say(f"warning: the figures in {folder} show an earlier run. Redraw them: jaxtraffic plot {folder}", aside=True)

    if not quiet:
        say(f"{scenario.name}: {solution.message}")
        shown = [(key, report.summary.get(key), style) for key, style in _SHOWN.items()]
        show_table(
            [(key.replace("_", " "), format(value, style)) for key, value, style in shown if value is not None], "  "
        )
        say(f"Wrote {', '.join([SUMMARY_FILE, RESULT_FILE, *report.tables, *figures])} to {folder}")
    return solution.converged


def _earlier_tables(folder: Path) -> list[str]:
    try:
        return [str(name) for name in json.loads((folder / SUMMARY_FILE).read_bytes())["tables"]]
    except (OSError, ValueError, KeyError, TypeError):  # no earlier result, or a file that is not ours
        return []
