"""The building of an `assignment.Problem` from a scenario's settings."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic import assignment
from jaxtraffic.assignment.choice import Choice
from jaxtraffic.assignment.classes import uses_of
from jaxtraffic.assignment.link_columns import cost_doubts, for_classes
from jaxtraffic.core.memory import require_memory
from jaxtraffic.core.precision import to_device
from jaxtraffic.errors import InputError, located
from jaxtraffic.io.assignment.settings import AssignmentSettings, ChoiceSection
from jaxtraffic.io.assignment.traffic import read_traffic
from jaxtraffic.io.network.companions import Movements, companion, read_bans, read_movements
from jaxtraffic.io.network.settings import refuse_unknown_keys
from jaxtraffic.io.network.sources import Sources, read_sources, source_of
from jaxtraffic.io.scenarios.formulas import Formula, FormulaFunction
from jaxtraffic.io.tables.reading import read_table
from jaxtraffic.network import Network
from jaxtraffic.network.ids import as_ids, find_ids, ids_of, list_some, require_distinct
from jaxtraffic.network.notes import refuse_doubts
from jaxtraffic.network.reading.context import Keys
from jaxtraffic.network.reading.tables import is_known_column
from jaxtraffic.network.roads import declared_zones, find_links, notes_of, numeric_column, with_findings
from jaxtraffic.network.trip_selection import divides_trips
from jaxtraffic.network.trips import Trips

# A trip takes this many bytes at the peak of a run, with the tables of its result.
_BYTES_PER_TRIP = 1000


def build_problem(settings: AssignmentSettings, folder: Path, dtype: np.dtype) -> assignment.Problem:
    """Return the problem that the settings describe. Their paths are relative to the folder."""
    return build_with_stand_in(settings, folder, dtype, None)[0]


def build_with_stand_in(
    settings: AssignmentSettings,
    folder: Path,
    dtype: np.dtype,
    stand_in: Callable[[Network], tuple[Network, Trips]] | None,
) -> tuple[assignment.Problem, bool]:
    """Return the problem, and whether it has trips of its own. If it has none, `stand_in` gives its zones and trips."""
    keys = settings.reading_keys(settings.defaults.model_dump(exclude_none=True))
    # A formula may apply the peak factor, or the columns of a later period, by itself.
    keys = replace(
        keys, ignore=[*keys.ignore, *re.findall(r"\b(?:(?:vdf_)?plf[0-9]*|vdf_[a-z]+[2-9])\b", str(settings.cost))]
    )
    links = source_of("links", settings.links, folder) if settings.links else None
    sources = read_sources(settings, links, folder, keys)
    has_trips = sources.own_trips is not None or bool(settings.trips or settings.classes)
    if stand_in is not None and not has_trips:
        network, trips = stand_in(sources.network)
        sources = sources._replace(network=network, own_trips=trips)
    network, classes, by_class = read_traffic(settings, sources, folder, keys)
    if settings.skims == "all":
        used = [find_ids(ids, network.zone_id) for own in by_class for ids in (own.origins, own.destinations)]
        zones = np.setdiff1d(np.concatenate([find_ids(declared_zones(network), network.zone_id), *used]), [-1])
        by_class = [_with_all_pairs(trips, network.zone_id[zones]) for trips in by_class]
    trips = _joined(by_class)
    for name, selected in settings.output.selections.items():
        with located(f"output.select_links: {name}"):
            find_links(network, selected)

    options: dict[str, Any] = {}
    if classes is not None:
        options["classes"] = classes
        options["trip_class"] = np.repeat([own.name for own in classes], [len(own.volumes) for own in by_class])
    if isinstance(settings.turns, list):
        options["turns"] = [turn.model_dump() for turn in settings.turns]
    elif movements := _read_turns(settings.turns, sources, folder, keys, classes):
        options["turns"] = movements.turns
        network = with_findings(network, [movements.description], movements.doubts)
    if settings.cost is not None:
        with located("cost"):
            formula = Formula.parse(settings.cost, ["flow", *network.columns, *notes_of(network).missing])
        network = for_classes(network, classes)
        refuse_doubts([*notes_of(network).doubts, *cost_doubts(network, classes, settings.toll_factor, formula.names)])
        columns = {name: numeric_column(network, name, "the cost") for name in formula.names - {"flow"}}
        options |= {"cost": FormulaFunction(formula, "flow"), "parameters": _on_device(columns, dtype)}
    if settings.travel_share is not None:
        refuse_doubts(notes_of(network).doubts if any(own.clashes for own in by_class) else ())
        with located("travel_share"):
            formula = Formula.parse(settings.travel_share, ["cost", *trips.columns])
        columns = {name: _trip_column(trips, name) for name in formula.names - {"cost"}}
        options |= {"travel_share": FormulaFunction(formula, "cost"), "share_parameters": _on_device(columns, dtype)}
    refuse_unknown_keys("links", settings.links, options.get("parameters", ()), is_known_column)
    for entries in settings.trips, *(own.trips for own in settings.classes or ()):
        known = [*options.get("share_parameters", ()), *settings.ignore]
        refuse_unknown_keys("trips", entries, known, divides_trips)
    with located("choice"):
        choice = _choice(settings.choice, network, folder)
    problem = assignment.Problem.build(
        network,
        trips.origins,
        trips.destinations,
        (settings.demand_scale * trips.volumes).astype(dtype),
        toll_factor=settings.toll_factor,
        distance_factor=settings.distance_factor,
        choice=choice,
        principle=settings.principle,
        drop_unreachable=settings.drop_unreachable or not has_trips,
        **options,
    )
    return problem, has_trips


def _joined(by_class: list[Trips]) -> Trips:
    """Return the trips of all classes end to end, with the further columns that all of them have."""
    origins, destinations, volumes, columns, *_ = zip(*by_class, strict=True)
    return Trips(
        as_ids(np.concatenate(origins, dtype=object)) if len(by_class) > 1 else origins[0],
        as_ids(np.concatenate(destinations, dtype=object)) if len(by_class) > 1 else destinations[0],
        np.concatenate(volumes),
        {
            name: np.concatenate([own[name] for own in columns])
            for name in columns[0]
            if all(name in own for own in columns)
        },
    )


def _read_turns(
    turns: bool | str | None, sources: Sources, folder: Path, keys: Keys, classes: list[assignment.VehicleClass] | None
) -> Movements | None:
    """Read the turns of the file that the key `turns` names, or by default those that lie beside the links."""
    if turns is False:
        return None
    if isinstance(turns, str) and turns != "bans":
        path: Path | None = folder / turns
    else:
        path = None if sources.files is None else sources.files.beside("movements?", under_any_name=True)
        path = path if turns or path is None or sources.files is None else companion(sources.files, "movement", keys)
    if path is None and turns is not None:
        raise InputError("turns: there is no movement.csv beside the links. Give a table's path, or list the turns.")
    if path is None:
        return None
    if turns == "bans":
        return read_bans(path)
    uses = [uses_of(sources.network, own) for own in classes or [assignment.VehicleClass("")]]
    return read_movements(path, sources.network, uses, keys, turns is not None)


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
        {name: np.append(values, np.resize(values[-1:], len(origins))) for name, values in trips.columns.items()},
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
