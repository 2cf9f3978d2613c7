"""The command `jaxtraffic run`."""

import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxtraffic.cli import solving
from jaxtraffic.cli.cluster import Cluster
from jaxtraffic.cli.terminal import progress_bar, say, show_table
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.errors import InputError, located
from jaxtraffic.io.checkpoints.archive import require_no_other_file
from jaxtraffic.io.checkpoints.checkpointer import Checkpoints
from jaxtraffic.io.folders.inputs import inputs_of
from jaxtraffic.io.folders.ownership import read_record, require_replaceable
from jaxtraffic.io.models import model_named
from jaxtraffic.io.pieces import drain
from jaxtraffic.io.results.reading import RESULT_FILE, SUMMARY_FILE, open_lazily
from jaxtraffic.io.results.solutions import scenario_report
from jaxtraffic.io.results.writing import save_report
from jaxtraffic.io.scenarios.loading import Scenario, load
from jaxtraffic.io.signals import deferred_signals

CHECKPOINT_FILE = "checkpoint.npz"
# These entries of a summary are printed where it has them, in these formats.
_SHOWN = {
    "normal_objective": ".10g",
    "incident_cost": ".6g",
    "initial_objective": ".10g",
    "objective": ".10g",
    "saving": ".6g",
    "baseline_gap": ".2e",
    "lower_bound": ".10g",
    "gap": ".2e",
    "residual": ".2e",
    "deterministic_gap": ".2e",
    "total_cost": ".8g",
    "total_travel_time": ".8g",
    "network_total_cost": ".8g",
    "total_cost_error": "+.1%",
    "mean_trip_error": ".1%",
    "free_flow_trip_error": ".1%",
    "price_of_anarchy": ".6g",
    "trips": ".8g",
    "peak_density": ".6g",
    "peak_waiting": ".6g",
    "peak_inflow": ".6g",
    "clearance_time": ".6g",
    "assigned_trips": ".8g",
    "intrazonal_trips": ".8g",
    "dropped_trips": ".8g",
    "forgone_trips": ".8g",
    "remaining_vehicles": ".6g",
    "total_queue_delay": ".6g",
    "grid_change": ".2%",
    "seconds": ".1f",
}
_BASELINES = {
    "equal": "an equal split among the paths, which may flatter the advice",
    "shortest": "the shortest paths",
    "equilibrium": "a user equilibrium without the incidents",
    "given": "the trips' own shares",
}


def run_scenario(
    source: str,
    overrides: Mapping[str, Any],
    options: solving.SolveOptions,
    dry_run: bool,
    start_from: Path | None,
    cluster: Cluster | None,
    warnings: list[str],
) -> bool:
    """Solve a scenario, write its result, print its summary, and then draw it. Returns whether the solver converged."""
    solving.configure_jax()
    hardware = solving.hardware_of(options.devices, options.wide, cluster)
    solving.configure_jax_for_one_solve(hardware)
    scenario = load(source, overrides)
    folder = solving.output_folder(options.out, scenario.name)
    inputs = inputs_of(scenario.problem)
    hardware.check_on_leader(lambda: _require_free_names(scenario, folder, options.plots))
    start = _start(scenario, start_from)
    checkpoint = folder / CHECKPOINT_FILE
    checkpoints = Checkpoints(checkpoint, every=options.checkpoint_every, resume=options.resume)
    if dry_run or not options.quiet:
        for sentence in getattr(getattr(scenario.problem, "network", None), "description", ()):
            say(sentence, aside=not dry_run)
    started = time.perf_counter()  # The estimate of the memory already plans the solve.
    about_run = _announce(scenario, hardware, cluster, options.quiet, dry_run)
    if dry_run:
        return True
    if hardware.is_leader:
        solving.prepare_checkpoint(checkpoint, options.resume, options.quiet)

    is_silent = options.quiet or not hardware.is_leader
    with (
        progress_bar(scenario.model, is_silent) as bar,
        solving.advising_resume(checkpoint),
        solving.importing_meanwhile(bar, options.plots) as progress,
    ):
        solution = scenario.solve(devices=hardware, checkpoints=checkpoints, progress=progress, **start)
    # A signal is too late now. Its exit status would have a scheduler run a finished job again.
    with deferred_signals() as signals:
        report = scenario_report(scenario, solution, about_run | {"seconds": time.perf_counter() - started}, warnings)
        try:
            if hardware.is_leader:
                save_report(report, folder, inputs, rescues=True)
                solving.remove_checkpoint(checkpoint, report.summary["converged"])
        finally:
            if cluster:
                drain(variable.values for variable in report.streamed.values())
                hardware.max_over_processes(0)  # The others wait here, with no time limit, until the files are whole.
                jax.distributed.shutdown()  # Otherwise they would wait for the figures, and time out.
        if not options.quiet:
            say(f"{scenario.name}: {report.summary['message']}")
            show_table(_shown_rows(report.summary), "  ")
        is_stopped = bool(signals)
        signals.clear()
    if hardware.is_leader:
        figures = _draw(folder, inputs, is_stopped) if options.plots else []
        written = [SUMMARY_FILE, RESULT_FILE, *report.tables, *figures]
        _warn_of_earlier_files(folder, written)
        if not options.quiet:
            say(f"Wrote {', '.join(written)} to {folder}")
    return report.summary["converged"]


def _shown_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    texts = {key: format(summary[key], style) for key, style in _SHOWN.items() if summary.get(key) is not None}
    if not summary.get("total_queue_delay"):
        texts.pop("total_queue_delay", None)
    if "baseline" in summary:
        texts["saving"] += f", against {_BASELINES[summary['baseline']]}"
    if "grid_change" in summary:
        texts.setdefault("grid_change", "unknown, since no coarser grid was used. `jaxtraffic refine` measures it.")
    return [(key.replace("_", " "), texts[key]) for key in _SHOWN if key in texts]


def _start(scenario: Scenario, earlier: Path | None) -> dict[str, Any]:
    """Return the solver's option `start` from an earlier result, or no option if there is none."""
    if earlier is None:
        return {}
    start = model_named(scenario.model).start
    if start is None:
        raise InputError(
            f"the model {scenario.model!r} has no grid, and cannot start from a result. Omit --start-from."
        )
    with open_lazily(earlier) as dataset, located(earlier):
        if dataset.attrs["model"] != scenario.model:
            raise InputError(f"this is a result of {dataset.attrs['model']}. Give one of {scenario.model}.")
        return {"start": start(dataset, scenario.problem)}


def _announce(
    scenario: Scenario, hardware: Hardware, cluster: Cluster | None, quiet: bool, dry_run: bool
) -> dict[str, Any]:
    """Say what the solve will take, or refuse it. Returns entries for the summary."""
    estimate = model_named(scenario.model).estimate_memory(scenario.problem, hardware, **scenario._options)
    estimate.require(hardware)
    needed = estimate.needed_bytes(hardware)
    platform = hardware.local_devices[0].platform
    if dry_run or not quiet:
        place = f"{hardware.device_count} {platform} device{'s' * (hardware.device_count > 1)}"
        each = " a host" * bool(cluster) if platform == "cpu" else " a device"
        say(
            f"{scenario.name}: {estimate.describe(1)}, on {place}. About {needed / 1e9:,.1f} GB of memory{each}, and a "
            f"sequential depth of {estimate.depth:,} operations.",
            aside=not dry_run,
        )
    return {
        "devices": hardware.device_count,
        "processes": cluster.processes if cluster else 1,
        "platform": platform,
        "wide": hardware.is_wide,
        "estimated_bytes": int(needed),
        "sequential_depth": estimate.depth,
    }


def _require_free_names(scenario: Scenario, folder: Path, plots: bool) -> None:
    """Refuse a run whose files would replace any of the user's."""
    outputs = model_named(scenario.model).outputs(scenario._settings, scenario.problem)
    names = [name for name in outputs if plots or name.endswith(".csv")]
    require_replaceable(folder, [*names, SUMMARY_FILE, RESULT_FILE], inputs_of(scenario.problem))
    require_no_other_file(folder / CHECKPOINT_FILE)


def _draw(folder: Path, inputs: Collection[Path], is_stopped: bool) -> list[str]:
    """Draw the figures and return their names. The result is stored already, so a refusal is only a warning."""
    try:
        if not is_stopped:
            from jaxtraffic.plot.drawing import result_drawings, save_figures

            with open_lazily(folder) as dataset:
                return save_figures(result_drawings(dataset), folder, inputs=inputs)
    except KeyboardInterrupt:
        pass
    except InputError as error:
        say(f"warning: no figures were drawn, since {error} Then draw them: jaxtraffic plot {folder}", aside=True)
        return []
    say(f"warning: stopped before the figures were drawn. Draw them: jaxtraffic plot {folder}", aside=True)
    return []


def _warn_of_earlier_files(folder: Path, written: Collection[str]) -> None:
    """Name the tables, figures and exports of an earlier result. They are not removed, as they may be in use."""
    names = sorted({name for name, _ in read_record(folder) if name not in written and not name.startswith("refine.")})
    if names:
        say(
            f"warning: an earlier run has left {', '.join(names)} in {folder}. Export it again, or use `jaxtraffic "
            "plot`, to renew exports or figures.",
            aside=True,
        )
