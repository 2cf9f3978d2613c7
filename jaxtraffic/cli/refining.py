"""The command `jaxtraffic refine`."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

from jaxtraffic.cli import solving
from jaxtraffic.cli.terminal import progress_bar, say, show_table
from jaxtraffic.errors import InputError, located
from jaxtraffic.grid.refinement import GridChangeWarning
from jaxtraffic.io.checkpoints.archive import require_no_other_file
from jaxtraffic.io.checkpoints.checkpointer import Checkpoints, CheckpointsToTheEnd
from jaxtraffic.io.folders.inputs import inputs_of
from jaxtraffic.io.folders.ownership import require_replaceable
from jaxtraffic.io.models import model_named
from jaxtraffic.io.results.studies import COSTS_FILE, STUDY_FILE, describe_level, make_study, save_study
from jaxtraffic.io.scenarios.loading import load

# The costs of at most this many trips are printed.
_SHOWN_TRIPS = 10
# The observed order confirms the assumed one if it is within this factor of it.
_ORDER_FACTOR = 2.0


def refine_scenario(source: str, overrides: Mapping[str, Any], count: int, options: solving.SolveOptions) -> bool:
    """Run a mesh study and write it. Returns whether every solve converged."""
    solving.configure_jax()
    hardware = solving.hardware_of(options.devices, options.wide)
    coarsest = load(source, overrides)
    model = model_named(coarsest.model)
    if model.error_orders is None:
        raise InputError(
            f"the model {coarsest.model!r} has no grid to refine. The gap that `run` reports is its whole error."
        )
    folder = solving.output_folder(options.out, coarsest.name)
    inputs = inputs_of(coarsest.problem)
    names = [STUDY_FILE, COSTS_FILE, *["refine.png"] * options.plots]
    require_replaceable(folder, names, inputs)
    paths = [folder / f"checkpoint-level-{number}.npz" for number in range(1, count + 1)]
    for path in paths:
        require_no_other_file(path)
    scenarios = [coarsest]
    # All are built before any is solved, and the finest first, so that one that will not fit is refused at once.
    for level in range(count - 1, 0, -1):
        spacing = coarsest.problem.grid.spacing / 2**level
        others = model.refined(coarsest.problem, 2**level) if model.refined else {}
        with located(f"at the spacing {spacing:g}"):
            scenarios.insert(1, load(source, {**overrides, **others, "grid.spacing": spacing}))
            model.estimate_memory(scenarios[1].problem, hardware).require(hardware)

    levels = []
    with solving.advising_resume(paths[0]), warnings.catch_warnings(action="ignore", category=GridChangeWarning):
        for path in paths:
            solving.prepare_checkpoint(path, options.resume, options.quiet or not path.exists())
        for scenario, path in zip(scenarios, paths, strict=True):
            # A finished grid leaves its last state, from which a resumed study has only to make the solution again.
            kind = Checkpoints if path == paths[-1] else CheckpointsToTheEnd
            checkpoints = kind(path, every=options.checkpoint_every, resume=options.resume)
            with progress_bar(f"spacing {scenario.problem.grid.spacing:g}", options.quiet) as progress:
                solve = partial(scenario.solve, devices=hardware, checkpoints=checkpoints, progress=progress)
                levels.append(describe_level(scenario, solve()))
    study = make_study(coarsest, levels)
    save_study(study, folder, inputs)
    for path in paths:
        solving.remove_checkpoint(path, study["converged"])
    if not options.quiet:
        _show(study)
    if options.plots:
        from jaxtraffic.plot.curves import refinement_figure
        from jaxtraffic.plot.drawing import save_figures

        save_figures({"refine": partial(refinement_figure, study)}, folder, inputs=inputs)
    if not options.quiet:
        say(f"Wrote {', '.join(names)} to {folder}")
    return study["converged"]


def _show(study: dict[str, Any]) -> None:
    rows = [("spacing", "nodes", "objective", "gap")]
    for level in study["levels"]:
        gap = ("none" if level["gap"] is None else f"{level['gap']:.1e}") + (
            "" if level["converged"] else ", not converged"
        )
        rows.append((f"{level['spacing']:g}", " × ".join(map(str, level["nodes"])), f"{level['objective']:.10g}", gap))
    show_table(rows)

    order = study["observed_order"]
    findings = [("observed order", "none: the objectives are not monotone" if order is None else f"{order:.2f}")]
    if study["assumed_orders"] is None:
        reason = "the objective diverges as the spacing shrinks"
        if order is not None and order <= 0:
            reason = "the changes grow from grid to grid, so the objective diverges or these grids are too coarse"
        findings.append(("extrapolated objective", f"none: {reason}"))
    else:
        terms = " and ".join(f"h^{power:g}" for power in study["assumed_orders"])
        findings.append(("extrapolated objective", f"{study['extrapolated_objective']:.7g}, from terms in {terms}"))
        findings.append(("error estimate", f"{study['error_estimate']:.1e}, of that extrapolation"))
        if limit := study["extrapolated_objective"]:
            findings.append(("error of the first grid", f"about {study['levels'][0]['objective'] / limit - 1:+.2%}"))
    show_table(findings)
    if study["assumed_orders"] is not None and not _is_near(order, study["assumed_orders"][0]):
        say(
            "The grids do not converge at the assumed order, so the true error may be larger than this estimate. Add "
            "levels, or put points and the edges of shapes on nodes of the coarsest grid."
        )

    if study["assumed_orders"] is not None:
        columns = (
            study["levels"][-1]["trip_costs"],
            study["extrapolated_trip_costs"],
            study["trip_cost_error_estimates"],
        )
        rows = [("trip", "cost on the finest grid", "extrapolated", "error estimate")]
        for number, (cost, limit, error) in enumerate(zip(*columns, strict=True), start=1):
            rows.append((str(number), f"{cost or 0:.7g}", f"{limit:.7g}", f"{error:.1e}"))
        show_table(rows[: 1 + _SHOWN_TRIPS])


def _is_near(observed: float | None, assumed: float) -> bool:
    return observed is not None and assumed / _ORDER_FACTOR <= observed <= assumed * _ORDER_FACTOR
