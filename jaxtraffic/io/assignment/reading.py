"""The building of an `assignment.Problem` from a scenario's settings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from jaxtraffic import assignment
from jaxtraffic.assignment.choice import Choice
from jaxtraffic.core.memory import require_memory
from jaxtraffic.core.precision import to_device
from jaxtraffic.errors import InputError, located, suggestion
from jaxtraffic.io.assignment.settings import AssignmentSettings, ChoiceSection, LinkSection, TripSection
from jaxtraffic.io.formulas import Formula, FormulaFunction
from jaxtraffic.io.network.contents import Trips, ids_of
from jaxtraffic.io.network.links import LINK_COLUMNS, require_distinct
from jaxtraffic.io.network.sources import roads_and_trips
from jaxtraffic.io.tables import Table, read_table
from jaxtraffic.network import Network
from jaxtraffic.network.ids import as_ids, find_ids, list_some
from jaxtraffic.network.roads import numeric_column

# A trip takes this many bytes at the peak of a run, with the tables of its result.
_BYTES_PER_TRIP = 1000


def build_problem(settings: AssignmentSettings, folder: Path, dtype: np.dtype) -> assignment.Problem:
    """Return the problem that the settings describe. Their paths are relative to the folder."""
    keys = ("links", "nodes", "trips")
    given = {key: _source(key, value, folder) for key in keys if (value := getattr(settings, key))}
    roads, read_trips = roads_and_trips(settings.network, folder, given)
    network = roads.network
    trips = read_trips()
    used = np.union1d(*(find_ids(ids, network.zone_id) for ids in (trips.origins, trips.destinations)))
    used = used[used >= 0]
    if settings.through_zones is not None:
        is_zone = roads.is_zone | np.isin(network.node_zone, used)
        network = replace(network, passable=settings.through_zones | (network.passable & ~is_zone))
    if settings.skims == "all":
        trips = _with_all_pairs(trips, network.zone_id[np.union1d(find_ids(roads.zones, network.zone_id), used)])

    options: dict[str, Any] = {}
    if settings.cost is not None:
        with located("cost"):
            formula = Formula.parse(settings.cost, ["flow", *network.columns])
        columns = {name: numeric_column(network, name, "the cost") for name in formula.names - {"flow"}}
        options |= {"cost": FormulaFunction(formula, "flow"), "parameters": _on_device(columns, dtype)}
    if settings.travel_share is not None:
        with located("travel_share"):
            formula = Formula.parse(settings.travel_share, ["cost", *trips.columns])
        columns = {name: _trip_column(trips, name) for name in formula.names - {"cost"}}
        options |= {"travel_share": FormulaFunction(formula, "cost"), "share_parameters": _on_device(columns, dtype)}
    _refuse_unused_keys("links", settings.links, LinkSection, [*LINK_COLUMNS, *options.get("parameters", ())])
    _refuse_unused_keys("trips", settings.trips, TripSection, options.get("share_parameters", ()))
    with located("choice"):
        choice = _choice(settings.choice, network, folder)
    return assignment.Problem.build(
        network,
        trips.origins,
        trips.destinations,
        (settings.demand_scale * trips.volumes).astype(dtype),
        toll_factor=settings.toll_factor,
        distance_factor=settings.distance_factor,
        choice=choice,
        principle=settings.principle,
        drop_unreachable=settings.drop_unreachable,
        **options,
    )


def _source(key: str, value: str | Sequence[BaseModel], folder: Path) -> Path | Table:
    if isinstance(value, str):
        return folder / value
    return Table.of_entries(key, [entry.model_dump(exclude_none=True) for entry in value])


def _refuse_unused_keys(key: str, entries: Any, schema: type[BaseModel], used: Collection[str]) -> None:
    """Refuse a further key that holds a number and that no formula uses, since it must be misspelt.

    One that holds text is kept as a label.
    """
    for number, entry in enumerate(entries if isinstance(entries, list) else (), start=1):
        for name, value in entry.model_extra.items():
            if name not in used and not isinstance(value, str):
                known = [field.alias or attribute for attribute, field in schema.model_fields.items()]
                remedy = suggestion(name, [*known, *used])
                raise InputError(f"{key}: entry {number}: unknown key {name!r}, which no formula uses. {remedy}")


def _with_all_pairs(trips: Trips, zones: NDArray) -> Trips:
    """Return the trips, followed by one of no volume for each pair of zones that has none."""
    require_memory(_BYTES_PER_TRIP * len(zones) ** 2, f'skims = "all" for {len(zones):,} zones', 'Use skims = "trips".')
    start = find_ids(trips.origins, zones)
    end = find_ids(trips.destinations, zones)
    is_missing = np.ones((len(zones) + 1,) * 2, bool)  # The last index takes the zones that no node has.
    is_missing[start, end] = False
    origins, destinations = (zones[index] for index in np.nonzero(is_missing[:-1, :-1]))
    return Trips(
        as_ids(np.concatenate([trips.origins, origins], dtype=object)),
        as_ids(np.concatenate([trips.destinations, destinations], dtype=object)),
        np.pad(trips.volumes, (0, len(origins))),
        {name: np.pad(values, (0, len(origins)), "edge") for name, values in trips.columns.items()},
    )


def _trip_column(trips: Trips, name: str) -> NDArray:
    values = trips.columns[name]
    if values.dtype.kind != "f" or np.isnan(values).any():
        raise InputError(f"travel_share needs a number in the column {name!r} for every trip. Fill in its cells.")
    return values


def _on_device(columns: Mapping[str, NDArray], dtype: np.dtype) -> dict[str, Any]:
    return {name: to_device(values, dtype, name) for name, values in columns.items()}


def _choice(section: ChoiceSection, network: Network, folder: Path) -> Choice | None:
    if section.kind == "deterministic":
        return None
    name, marker = ("beta", np.inf) if section.kind == "logit" else ("sigma", 0.0)
    with located(name):
        values = _by_node(getattr(section, name), name, network, folder)
    if section.deterministic_nodes:
        values = np.full(len(network.node_id), values)
        with located("deterministic_nodes"):
            values[network.node_index(np.array(section.deterministic_nodes, object))] = marker
    if np.isnan(values).any():
        raise InputError(
            f"{name} has no value for the node {list_some(network.node_id[np.isnan(values)])}. Add a default."
        )
    return assignment.Logit(values) if section.kind == "logit" else assignment.Probit(values)


def _by_node(value: float | str | Mapping[str, float], name: str, network: Network, folder: Path) -> NDArray:
    """Return a single number, or one for each node with NaN where none is given."""
    if isinstance(value, str):
        table = read_table(folder / value, {"node_id": ("node", "id"), name: ()})
        (nodes,) = ids_of(table, ["node_id"])
        require_distinct(table, nodes)
        value = dict(zip(map(str, nodes), table.amounts(name)[name], strict=True))
    if not isinstance(value, Mapping):
        return np.array(value)
    listed = {node: number for node, number in value.items() if node != "default"}
    values = np.full(len(network.node_id), value.get("default", np.nan))
    values[network.node_index(np.array(list(listed), object))] = list(listed.values())
    return values
