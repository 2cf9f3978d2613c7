"""What is stored of an `assignment.Solution`: its arrays, and the CSV files that are made from them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtraffic import assignment
from jaxtraffic.core.fields import layout_of
from jaxtraffic.io.assignment.settings import AssignmentOutput
from jaxtraffic.io.models import Report, Variable, labelled
from jaxtraffic.io.network.contents import link_names, network_variables
from jaxtraffic.io.scenarios.schema import UnitsSection
from jaxtraffic.network import Network
from jaxtraffic.network.roads import notes_of

_CHOICE_KINDS = {type(None): "deterministic", assignment.Logit: "logit", assignment.Probit: "probit"}
Columns = dict[str, NDArray]

# A flow below this share of the largest is left out of a table that lists only those that are not 0, since a logit
# choice has no exact zeros.
_NEGLIGIBLE = 1e-12


def report(solution: assignment.Solution, units: UnitsSection, output: AssignmentOutput) -> Report:
    """Return the model's entries of the summary, its arrays and its tables."""
    import xarray  # It is imported here so that `load` does not wait for it.

    price_of_anarchy = solution.price_of_anarchy
    skims = solution.skims()
    paths = solution.paths() if output.paths else None
    selections = {name: solution.select_link(links) for name, links in output.selections.items()}
    solution = jax.device_get(_without_paths(solution))
    problem = solution.problem
    network = solution.problem.network
    users = solution.user_equilibrium
    cost = units.cost
    volume = units.volume

    variables = network_variables(network) | {
        "volume": labelled("link", solution.flow, "flow on the link", volume),
        "cost": labelled("link", solution.cost, "travel time with the toll and distance terms", cost),
        "travel_time": labelled("link", solution.travel_time, "travel time", cost),
        "marginal_toll": labelled("link", solution.marginal_toll, "cost that a traveller brings upon the others", cost),
        "o_zone_id": labelled("trip", problem.origins, "zone where the trip starts"),
        "d_zone_id": labelled("trip", problem.destinations, "zone where the trip ends"),
        "demand": labelled("trip", problem.demand, "volume that would travel", volume),
        "od_volume": labelled("trip", solution.od_flow, "volume on the network", volume),
        "od_cost": labelled("trip", solution.od_cost, "least cost, or expected least perceived cost", cost),
    }
    if "capacity" in network.columns and network.columns["capacity"].dtype.kind == "f":
        variables["capacity"] = labelled("link", network.columns["capacity"], "capacity of the link", volume)
    if users is not None:
        variables["user_volume"] = labelled("link", users.flow, "flow in the users' equilibrium", volume)
    if solution.destination_flow is not None:
        variables["destination_id"] = labelled("destination", solution.destinations, "id of the zone")
        variables["destination_volume"] = labelled(
            "link destination", solution.destination_flow, "flow on the link that is bound for the zone", volume
        )

    for name, unit in ("time", cost), ("distance", units.length), ("toll", None):
        if name in skims:
            variables[f"od_{name}"] = labelled("trip", skims[name], f"mean {name} of the routes that are taken", unit)
    variables |= _class_variables(solution, units) | _turn_variables(solution, units)
    variables |= _path_variables(paths, units) | _selection_variables(selections, units)

    layout = layout_of(problem)
    summary: dict[str, Any] = {
        "total_cost": solution.total_cost,
        "total_travel_time": solution.total_travel_time,
        "total_demand": problem.demand.sum(),
        "assigned_trips": solution.od_flow.sum(),
        "intrazonal_trips": problem.demand[~layout.is_routed & ~layout.is_unreachable].sum(),
        "dropped_trips": problem.demand[layout.is_unreachable].sum(),
        "forgone_trips": None
        if problem.travel_share is None
        else (problem.demand - solution.od_flow)[layout.is_routed].sum(),
        "deterministic_gap": solution.deterministic_gap,
        "price_of_anarchy": price_of_anarchy,
        "user_total_cost": None if users is None else users.total_cost,
        "principle": problem.principle,
        "choice": _CHOICE_KINDS.get(type(problem.choice), "expected minimum"),
        "nodes": len(network.node_id),
        "links": len(network.link_id),
    }
    if solution.class_flow is not None:
        summary["classes"] = list(problem.class_names)
    arrays = {name: np.asarray(variable.values) for name, variable in variables.items()}
    return Report(summary, xarray.Dataset(variables), _tables_of(network, arrays), crs=notes_of(network).crs)


def _without_paths(solution: assignment.Solution) -> assignment.Solution:
    users = solution.user_equilibrium
    return replace(solution, _paths=None, user_equilibrium=None if users is None else _without_paths(users))


def _class_variables(solution: assignment.Solution, units: UnitsSection) -> dict[str, Variable]:
    problem = solution.problem
    arcs = layout_of(problem).arcs
    if solution.class_flow is None or arcs is None:
        return {}
    return {
        "class_name": labelled("vehicle_class", np.array(problem.class_names), "name of the class"),
        "pce": labelled("vehicle_class", problem.pce, "passenger car equivalent"),
        "class_volume": labelled("vehicle_class link", solution.class_flow, "vehicles of the class", units.volume),
        "trip_class": labelled("trip", arcs.trip_class, "index of the trip's class"),
    }


def _turn_variables(solution: assignment.Solution, units: UnitsSection) -> dict[str, Variable]:
    turns = layout_of(solution.problem).turns
    if turns is None:
        return {}
    return {
        "turn_inbound": labelled("turn", turns.inbound, "index of the link by which the turn arrives"),
        "turn_outbound": labelled("turn", turns.outbound, "index of the link by which the turn leaves"),
        "turn_penalty": labelled("turn", solution.problem.turn_penalty, "delay of the turn", units.cost),
        "turn_volume": labelled("turn", solution.turn_flow, "vehicles that make the turn", units.volume),
    }


def _path_variables(paths: dict[str, NDArray] | None, units: UnitsSection) -> dict[str, Variable]:
    if paths is None:
        return {}
    counts = np.array([len(links) for links in paths["links"]], np.int32)
    links = np.concatenate([np.zeros(0, int), *paths["links"]]).astype(np.int32)
    return {
        "path_trip": labelled("path", paths["trip"], "index of the path's trip"),
        "path_volume": labelled("path", paths["flow"], "vehicles on the path, which are not unique", units.volume),
        "path_cost": labelled("path", paths["cost"], "cost of the path", units.cost),
        "path_link_count": labelled("path", counts, "number of the path's links"),
        "path_link": labelled("path_step", links, "indices of the links of all paths, end to end"),
    }


def _selection_variables(selections: dict[str, dict[str, NDArray]], units: UnitsSection) -> dict[str, Variable]:
    if not selections:
        return {}
    variables = {"selection_name": labelled("selection", np.array(list(selections)), "name of the set of links")}
    for key, name, dimensions, what in [
        ("od_flow", "selected_od_volume", "selection trip", "trips"),
        ("flow", "selected_volume", "selection link", "flow of the trips"),
        ("class_flow", "selected_class_volume", "selection vehicle_class link", "vehicles of the trips"),
    ]:
        if values := [own[key] for own in selections.values() if key in own]:
            variables[name] = labelled(dimensions, np.stack(values), f"{what} that take a selected link", units.volume)
    return variables


def _tables_of(network: Network, arrays: Mapping[str, NDArray]) -> dict[str, Columns]:
    """Return the columns of each file by its name, given the variables of the result."""
    ids = link_names(network)
    trips = {name: arrays[name] for name in ("o_zone_id", "d_zone_id")}
    if "trip_class" in arrays:
        trips["class"] = arrays["class_name"][arrays["trip_class"]]

    figures = ("volume", "cost", "travel_time", "marginal_toll", "capacity", "user_volume")
    links = ids | {name: arrays[name] for name in figures if name in arrays} | _by_class(arrays, "class_volume")
    links |= {name: own for name, own in network.columns.items() if own.dtype.kind != "f" and name not in links}
    skims = ("demand", "od_volume", "od_cost", "od_time", "od_distance", "od_toll")
    tables = {
        "links.csv": links,
        "skims.csv": trips | {name.removeprefix("od_"): arrays[name] for name in skims if name in arrays},
    }
    if "destination_volume" in arrays:
        link, destination = _not_negligible(arrays["destination_volume"])
        tables["destination_flows.csv"] = _rows(ids, link) | {
            "d_zone_id": arrays["destination_id"][destination],
            "volume": arrays["destination_volume"][link, destination],
        }
    if "turn_volume" in arrays:
        tables["turns.csv"] = {
            "node_id": ids["to_node_id"][arrays["turn_inbound"]],
            "ib_link_id": network.link_id[arrays["turn_inbound"]],
            "ob_link_id": network.link_id[arrays["turn_outbound"]],
            "penalty": arrays["turn_penalty"],
            "volume": arrays["turn_volume"],
        }
    if "path_trip" in arrays:
        tables["paths.csv"] = _rows(trips, arrays["path_trip"]) | _paths(ids, arrays)
    if "selection_name" in arrays:
        tables |= _selections(ids, trips, arrays)
    return tables


def _paths(ids: Columns, arrays: Mapping[str, NDArray]) -> Columns:
    ends = np.cumsum(arrays["path_link_count"]).tolist()
    spans = list(zip([0, *ends], ends, strict=False))
    link, start, end = (ids[name].astype(str)[arrays["path_link"]].tolist() for name in ids)
    return {
        "volume": arrays["path_volume"],
        "cost": arrays["path_cost"],
        "links": np.array([" > ".join(link[first:last]) for first, last in spans], object),
        "nodes": np.array([" > ".join([start[first], *end[first:last]]) for first, last in spans], object),
    }


def _selections(ids: Columns, trips: Columns, arrays: Mapping[str, NDArray]) -> dict[str, Columns]:
    names = arrays["selection_name"]
    of_trip, trip = _not_negligible(arrays["selected_od_volume"])
    of_link, link = _not_negligible(arrays["selected_volume"])
    by_class = {name: own[of_link, link] for name, own in _by_class(arrays, "selected_class_volume").items()}
    return {
        "select_link_trips.csv": {"selection": names[of_trip]}
        | _rows(trips, trip)
        | {"volume": arrays["selected_od_volume"][of_trip, trip]},
        "select_link_flows.csv": {"selection": names[of_link]}
        | _rows(ids, link)
        | {"volume": arrays["selected_volume"][of_link, link], **by_class},
    }


def _by_class(arrays: Mapping[str, NDArray], name: str) -> Columns:
    """Return a column `volume_NAME` for each class, from a variable whose last axes are the class and the link."""
    return {f"volume_{own}": arrays[name][..., number, :] for number, own in enumerate(arrays.get("class_name", ()))}


def _not_negligible(flows: NDArray) -> tuple[NDArray, ...]:
    return np.nonzero(flows > _NEGLIGIBLE * flows.max())


def _rows(columns: Columns, index: NDArray) -> Columns:
    return {name: values[index] for name, values in columns.items()}
