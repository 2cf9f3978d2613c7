"""The links of a `ctm` scenario, in the scenario's units."""

from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.io.ctm.settings import CtmSettings, DefaultsSection
from jaxtraffic.io.network.contents import ids_of
from jaxtraffic.io.network.links import LINK_ENDS
from jaxtraffic.io.network.units import TIME_UNITS
from jaxtraffic.io.tables.reading import Table, read_table
from jaxtraffic.network import Network
from jaxtraffic.network.roads import closed_links, notes_of, numeric_column, with_notes

_AMOUNTS = ("length", "speed", "wave_speed", "capacity", "jam_density", "priority", "initial_density")
_OTHER_HEADERS = {"speed": ("free_speed", "free_flow_speed"), "wave_speed": ("congestion_speed",)}
# These columns of GMNS are not read. Each has the cells for which that makes no difference, and a remedy for others.
_UNREAD = {
    "lanes": (("", "1", "1.0"), "Give the capacity and the densities of all lanes together"),
    "directed": (("", "1", "1.0", "true", "t", "yes", "y"), "Give each direction a row of its own"),
}


def read_links(settings: CtmSettings, folder: Path) -> Network:
    """Return the network of the key `links`."""
    if isinstance(settings.links, str):
        required = {"id": ("link_id",), **LINK_ENDS}
        table = read_table(folder / settings.links, required, {name: _OTHER_HEADERS.get(name, ()) for name in _AMOUNTS})
        _refuse_unread_columns(table, settings.ignore)
    else:
        table = Table.of_entries("links", [link.model_dump(exclude_none=True) for link in settings.links or ()])
    ids = dict(zip(["link_id", *LINK_ENDS], ids_of(table, ["id", *LINK_ENDS]), strict=True))
    columns = {"length": np.full(len(table.lines), np.nan)} | table.amounts(*_AMOUNTS, blanks=True)
    return Network.build(ids | _with_defaults(columns, settings.defaults))


def convert_network(network: Network, settings: CtmSettings) -> Network:
    """Convert a network of TNTP or GMNS, whose capacities are for an hour, to the scenario's unit of time.

    Lengths keep their unit, and closed links are left out.
    """
    unit = TIME_UNITS[settings.units.time]
    missing = np.full(len(network.link_id), np.nan)
    given = {name: values for name, values in network.columns.items() if values.dtype.kind == "f"}
    time = numeric_column(network, "free_flow_time", "the cell transmission model")
    time = time * TIME_UNITS[settings.network_time_unit or "min"] / unit
    length = given.get("length", missing)
    capacity = given.get("capacity", missing) * unit / TIME_UNITS["h"]
    is_open = (time < np.inf) & (capacity != 0) & ~closed_links(network)
    if not is_open.any():
        raise InputError("every link of the network is closed. Give some a capacity and a finite time.")

    # The time is what matters. A link that lacks a time or a length, as connectors do, is given a usual speed.
    has_speed = is_open & (time > 0) & (length > 0)
    speed = np.divide(length, time, out=missing.copy(), where=has_speed)
    usual = settings.defaults.speed or (np.median(speed[has_speed]) if has_speed.any() else 1.0)
    speed = np.where(has_speed, speed, usual)
    with np.errstate(divide="ignore", invalid="ignore"):
        wave_share = given.get("wave_speed", missing) / given.get("free_speed", given.get("speed", missing))
    lanes = np.nan_to_num(given.get("lanes", missing), nan=1)
    columns = {
        "length": speed * time,
        "speed": speed,
        "wave_speed": speed * wave_share,
        "capacity": np.where(capacity < np.inf, capacity, np.nan),
        **{name: given.get(name, missing) for name in ("jam_density", "priority", "initial_density")},
    }
    columns = _with_defaults(columns, settings.defaults)
    columns |= {name: lanes * columns[name] for name in ("jam_density", "initial_density")}
    ends = {
        name: network.node_id[nodes]
        for name, nodes in zip(LINK_ENDS, (network.from_node, network.to_node), strict=True)
    }
    links = columns | ends | {"link_id": _distinct_ids(network.link_id)}
    nodes = {
        "node_id": network.node_id,
        "passable": network.passable,
        **dict(zip("xy", network.coordinates.T, strict=True)),
    }
    converted = Network.build({name: values[is_open] for name, values in links.items()}, nodes)
    notes = notes_of(network)
    geometry = None if notes.geometry is None else notes.geometry[is_open]
    return with_notes(converted, likely_centroids=notes.likely_centroids, crs=notes.crs, geometry=geometry)


def _refuse_unread_columns(table: Table, ignored: list[str]) -> None:
    """Refuse a row that GMNS would read as a link of several lanes, or as a link in each direction."""
    for name, (neutral, remedy) in _UNREAD.items():
        if name not in map(str.lower, ignored):
            cells = table.texts(name)
            table.refuse(
                [cell.lower() not in neutral for cell in cells],
                lambda row, name=name, cells=cells, remedy=remedy: (  # type: ignore[misc]
                    f": {name} is {cells[row][:40]}, but this column is not read. {remedy}, and set "
                    f'ignore = ["{name}"]; or give GMNS files as the network.'
                ),
            )


def _with_defaults(columns: dict[str, NDArray], defaults: DefaultsSection) -> dict[str, NDArray]:
    filled = dict(columns)
    missing = np.full(len(columns["length"]), np.nan)

    def fill(name: str, default: NDArray | float) -> None:
        given = filled.get(name, missing)
        filled[name] = np.where(np.isnan(given), default, given)

    for name, default in defaults.model_dump(exclude={"wave_share"}, exclude_none=True).items():
        fill(name, default)
    if defaults.wave_share is not None:
        fill("wave_speed", defaults.wave_share * filled.get("speed", missing))
    return filled


def _distinct_ids(link_id: NDArray) -> NDArray:
    """Return the links' ids, with an r after that of the second direction of a two-way link."""
    seen = Counter[str]()
    names = []
    for name in map(str, link_id.tolist()):
        names.append(name + "r" * seen[name])
        seen[name] += 1
    return np.array(names, object)
