"""The content of a mesh study, with the objective and the costs of trips extrapolated to a spacing of 0."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from jaxtraffic.core.outcome import Outcome
from jaxtraffic.io.folders.staging import staged
from jaxtraffic.io.models import model_named
from jaxtraffic.io.results.writing import to_json_types, write_json, write_table
from jaxtraffic.io.scenarios.loading import Scenario
from jaxtraffic.io.versions import FORMAT_VERSION
from jaxtraffic.numerics.extrapolation import extrapolate, observed_order

STUDY_FILE = "refine.json"
COSTS_FILE = "refine.csv"


def describe_level(scenario: Scenario, solution: Outcome) -> dict[str, Any]:
    """Return the entry of a study for one grid."""
    trip_costs = model_named(scenario.model).trip_costs
    assert trip_costs is not None
    costs, accuracy = trip_costs(solution)
    grid = scenario.problem.grid
    figures = {key: getattr(solution, key) for key in ("gap", "criterion_value", "iterations", "converged")}
    return {"objective": float(solution.objective)} | to_json_types(
        {"spacing": grid.spacing, "nodes": grid.shape, **figures, "trip_costs": costs, "trip_cost_accuracy": accuracy}
    )


def make_study(scenario: Scenario, levels: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the content of refine.json. Nothing is extrapolated if the objective has no limit."""
    objectives = [level["objective"] for level in levels]
    error_orders = model_named(scenario.model).error_orders
    orders = error_orders(scenario.problem) if error_orders else None
    order = observed_order(objectives)
    if order is not None and order <= 0:
        orders = None
    # A gap above the criterion is no error of the solver's: it is what drivers lose in `pdue`'s own model.
    noise = max(abs(level["objective"]) * min(level["gap"] or 0, level["criterion_value"] or 0) for level in levels)
    limit, error = (None, None) if orders is None else extrapolate(objectives, orders, noise)

    trip_limits = trip_errors = None
    if orders is not None:
        accuracy = max(level["trip_cost_accuracy"] or 0 for level in levels)
        by_trip = [extrapolate(costs, orders, accuracy * costs.max()) for costs in _costs_by_trip(levels)]
        trip_limits, trip_errors = np.array(by_trip).T.tolist()
    return {
        "format_version": FORMAT_VERSION,
        "model": scenario.model,
        "name": scenario.name,
        "converged": all(level["converged"] for level in levels),
        "levels": levels,
        "observed_order": order,
        "assumed_orders": orders,
        "extrapolated_objective": limit,
        "error_estimate": error,
        "extrapolated_trip_costs": trip_limits,
        "trip_cost_error_estimates": trip_errors,
    }


def save_study(study: dict[str, Any], folder: Path, inputs: Collection[Path]) -> None:
    """Write the study, and a table of its costs with a row for each trip or group."""
    costs = _costs_by_trip(study["levels"])
    columns = {"trip": np.arange(1, len(costs) + 1)}
    columns |= {f"cost_at_{level['spacing']:g}": column for level, column in zip(study["levels"], costs.T, strict=True)}
    if study["assumed_orders"] is not None:
        columns["extrapolated_cost"] = np.array(study["extrapolated_trip_costs"])
        columns["error_estimate"] = np.array(study["trip_cost_error_estimates"])
    with staged(folder, inputs, last=STUDY_FILE, rescues=True) as scratch:
        write_table(scratch / COSTS_FILE, columns)
        write_json(scratch / STUDY_FILE, study)


def _costs_by_trip(levels: list[dict[str, Any]]) -> np.ndarray:
    return np.array([level["trip_costs"] for level in levels], float).T
