"""The building of a `ctm.Problem` from a scenario's settings."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxtraffic import ctm
from jaxtraffic.errors import InputError, warn
from jaxtraffic.io.ctm.links import convert_network, read_links
from jaxtraffic.io.ctm.settings import TIME_UNITS, BackgroundSection, CtmSettings, SplitSection
from jaxtraffic.io.network.contents import Trips
from jaxtraffic.io.network.files import read_trips
from jaxtraffic.io.network.sources import roads_and_trips
from jaxtraffic.network import Network
from jaxtraffic.network.alternatives import Alternatives
from jaxtraffic.network.ids import find_ids, label, list_some


def build_problem(settings: CtmSettings, folder: Path, dtype: np.dtype) -> ctm.Problem:
    """Return the problem that the settings describe. Their paths are relative to the folder."""
    path = folder / settings.trips if isinstance(settings.trips, str) else None
    if settings.network is None:
        zoned = network = read_links(settings, folder)
        table = None if path is None else read_trips(path)
    else:
        roads, read_table = roads_and_trips(settings.network, folder, {} if path is None else {"trips": path})
        zoned = roads.network
        network = convert_network(roads.network, settings)
        table = None if isinstance(settings.trips, list) else read_table()

    if table is not None:
        trips = _from_table(table, zoned, network, settings)
    elif settings.demand_duration is not None:
        raise InputError("demand_duration is for a table of trips. Remove it; a listed trip has its own period.")
    else:
        listed = settings.trips if isinstance(settings.trips, list) else []
        defaults: dict[str, Any] = {"controlled_share": settings.controlled_share}
        trips = [ctm.Trip(**defaults | _with_scaled_flow(trip, settings)) for trip in listed]
    return ctm.Problem.build(
        network,
        trips,
        time_step=settings.time_step,
        horizon=settings.horizon,
        incidents=[ctm.Incident(**incident.model_dump()) for incident in settings.incidents],
        background=[ctm.Background(**_with_scaled_flow(source, settings)) for source in settings.background],
        splits=[_split(split, network) for split in settings.splits],
        origins=[ctm.Origin(**origin.model_dump()) for origin in settings.origins],
        path_count=settings.path_count,
        fifo_buffers=settings.fifo_buffers,
        dtype=dtype,
    )


def _with_scaled_flow(section: BackgroundSection, settings: CtmSettings) -> dict[str, Any]:
    return section.model_dump(exclude_none=True) | {"flow": settings.demand_scale * np.array(section.flow)}


def _split(section: SplitSection, network: Network) -> ctm.Split:
    """Return the split of an entry. Where no link has the id, `from` may name an origin, and `to` the exit."""
    keys = section.model_dump()
    links = set(network.link_id.astype(str).tolist())
    is_node = label(section.link) not in links and label(section.link) in network.node_id.astype(str)
    if is_node and section.origin is None:
        keys |= {"link": None, "origin": section.link}
    if "exit" in section.to and "exit" not in links and "exit" not in section.model_fields_set:
        keys["exit"] = keys["to"].pop("exit")
    return ctm.Split(**keys)


def _from_table(table: Trips, zoned: Network, network: Network, settings: CtmSettings) -> list[ctm.Trip]:
    """Return a trip of constant flow for each row. `zoned` has the zones, and the same nodes as `network`."""
    defaults = {"period": settings.demand_duration, "start": 0.0, "controlled_share": settings.controlled_share}
    options = {}
    for name, default in defaults.items():
        column = table.columns.get(name, np.full(len(table.volumes), np.nan))
        if column.dtype.kind != "f":
            raise InputError(f"trips: the column {name} holds text. Give numbers, or leave its cells empty.")
        options[name] = np.where(np.isnan(column), np.nan if default is None else default, column)
    if np.isnan(options["period"]).any():
        raise InputError(
            "a table of trips gives rates. Say how long they last with demand_duration, or list the trips."
        )
    per_hour = 1 if settings.network is None else TIME_UNITS[settings.units.time] / TIME_UNITS["h"]
    flows = settings.demand_scale * per_hour * table.volumes
    zones = np.stack([find_ids(ids, zoned.zone_id) for ids in (table.origins, table.destinations)])
    first_node = np.full(len(zoned.zone_id) + 1, -1)  # The last entry is for a zone that no node has.
    members = np.flatnonzero(zoned.node_zone >= 0)[::-1]
    first_node[zoned.node_zone[members]] = members
    if len(large := np.intersect1d(zones, np.flatnonzero(np.bincount(zoned.node_zone[members]) > 1))):
        warn(f"the zone {list_some(zoned.zone_id[large])} has several nodes. Its trips start and end at the first.")

    start, end = first_node[zones]
    is_intrazonal = table.origins.astype(str) == table.destinations.astype(str)
    alternatives = Alternatives(network, np.ones(len(network.link_id)))
    is_unreachable = ~is_intrazonal & [
        min(a, b) < 0 or not alternatives.connects(a, b) for a, b in zip(start, end, strict=True)
    ]
    if is_unreachable.any():
        pairs = list_some(
            f"{a} → {b}" for a, b in zip(table.origins[is_unreachable], table.destinations[is_unreachable], strict=True)
        )
        if not settings.drop_unreachable:
            raise InputError(
                f"there is no path, or no node of a zone, for {pairs}. Add what is missing, or leave these trips out "
                "with drop_unreachable=true."
            )
        warn(f"dropped {table.volumes[is_unreachable].sum():,.8g} trips of the table that are unreachable: {pairs}.")
    if is_intrazonal.any():
        warn(f"dropped {table.volumes[is_intrazonal].sum():,.8g} trips of the table that stay within their zone.")
    kept = ~(is_unreachable | is_intrazonal)
    ids = network.node_id.tolist()
    return [
        ctm.Trip(ids[start[row]], ids[end[row]], flows[row], **{name: column[row] for name, column in options.items()})
        for row in np.flatnonzero(kept)
    ]
