"""Tables of links and nodes: those of GMNS, the General Modeling Network Specification, and plainer ones."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, located, require_choice, warn
from jaxtraffic.io.network.contents import ZonedNetwork, ids_of
from jaxtraffic.io.tables import Table
from jaxtraffic.network import Network
from jaxtraffic.network.ids import as_ids, find_ids, label
from jaxtraffic.network.roads import BPR_DEFAULTS

LINK_ENDS = {"from_node_id": ("from",), "to_node_id": ("to",)}
_AMOUNTS = {
    **dict.fromkeys(
        ["length", "free_speed", "lanes", "capacity", "free_flow_time", "b", "power", "fftt", "alpha", "beta"], ()
    ),
    **{f"vdf_{name}1": (f"vdf_{name}",) for name in ("fftt", "cap", "alpha", "beta")},
}
LINK_COLUMNS = {**_AMOUNTS, **dict.fromkeys(["link_id", "directed", "geometry", "toll"], ())}
NODE_COLUMNS = {"node_id": (), "id": (), "x": ("x_coord",), "y": ("y_coord",), "zone_id": (), "node_type": ()}
CONFIG_COLUMNS = {"long_length": (), "speed": ()}

_METRES = {"mi": 1609.344, "mile": 1609.344, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"m": 1.0, "meter": 1.0, "metre": 1.0, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048}
_METRES |= {f"{name}s": size for name, size in _METRES.items() if len(name) > 2}
_METRES_PER_HOUR = {"mph": 1609.344, "mi/h": 1609.344, "m/s": 3600.0, "mps": 3600.0, "ft/s": 1097.28, "fps": 1097.28}
_METRES_PER_HOUR |= dict.fromkeys(["kph", "kmph", "kmh", "km/h", "km/hr"], 1e3)
_TRUTHS = {
    **dict.fromkeys(["", "1", "true", "t", "yes", "y"], True),
    **dict.fromkeys(["0", "false", "f", "no", "n"], False),
}
# If the median link takes more minutes than this, its length is probably in metres or feet.
_SUSPICIOUS_MINUTES = 45


def roads_of(links: Table, nodes: Table | None, config: Table | None) -> ZonedNetwork:
    """Return a network with a link for each row. A row that is not `directed` is followed by its reverse."""
    start, end = (ids.astype(object) for ids in ids_of(links, LINK_ENDS))
    columns = _cost_columns(links, config)
    named = next((name for name in ("link_id", "id") if any(links.texts(name))), None)
    columns |= links.others({*LINK_ENDS, *LINK_COLUMNS, named or ""} - {"toll"})
    columns["link_id"] = ids_of(links, [named])[0] if named else np.arange(1, len(start) + 1)
    _warn_of_other_uses(links)

    row = np.repeat(np.arange(len(start)), 2 - _directed(links))
    is_reverse = np.diff(row, prepend=-1) == 0
    ends = {
        "from_node_id": np.where(is_reverse, end[row], start[row]),
        "to_node_id": np.where(is_reverse, start[row], end[row]),
    }
    node_columns = None if nodes is None else _node_columns(nodes)
    if nodes is not None and node_columns is not None:
        for at, side in np.argwhere(find_ids(np.stack([start, end], axis=1), node_columns["node_id"]) < 0)[:1]:
            raise InputError(
                f"{links.place(at)}: the node {(start, end)[side][at]} is not in {nodes.source}. Add it there."
            )
    network = Network.build({name: values[row] for name, values in columns.items()} | ends, node_columns)
    return ZonedNetwork(network, ~network.passable, network.zone_id)


def require_distinct(table: Table, node_id: NDArray) -> None:
    """Raise an `InputError` for the first row that repeats a node's id."""
    _, first = np.unique(node_id, return_index=True)
    for row in np.setdiff1d(np.arange(len(node_id)), first)[:1]:
        raise InputError(f"{table.place(row)} lists the node {node_id[row]} again. Give each node one row.")


def warn_of_closed_links(table: Table, columns: Mapping[str, NDArray]) -> None:
    """Warn of links that the BPR cost gives no traffic."""
    time = columns.get("free_flow_time", np.zeros(len(table.lines)))
    is_closed = (time == np.inf) | ((columns.get("capacity", 1) == 0) & (time > 0) & (columns["b"] > 0))
    _warn_of_rows(table, is_closed, "no capacity or an infinite time, and so no traffic under the BPR cost")


def _cost_columns(links: Table, config: Table | None) -> dict[str, NDArray]:
    """Return the table's amounts, with the columns of the BPR cost as far as they can be made from those."""
    given = links.amounts(*_AMOUNTS, blanks=True)
    unknown = np.full(len(links.lines), np.nan)

    def first_of(*choices: NDArray | float | None) -> NDArray:
        found = unknown
        for choice in choices:
            found = found if choice is None else np.where(np.isnan(found), choice, found)
        return found

    columns = {name: values for name, values in given.items() if not name.startswith("vdf_")}
    stated = first_of(given.get("vdf_fftt1"), given.get("free_flow_time"), given.get("fftt"))
    with np.errstate(divide="ignore", invalid="ignore"):
        driven = _minutes(config) * given.get("length", unknown) / given.get("free_speed", unknown)
        total = given.get("capacity", unknown) * first_of(given.get("lanes"), 1)
    time = first_of(stated, driven)
    capacity = first_of(given.get("vdf_cap1"), total)
    if not np.isnan(time).all():
        for row in np.flatnonzero(np.isnan(time))[:1]:
            raise InputError(
                f"{links.place(row)} has no travel time. Give it a free_flow_time, or a length and a free_speed."
            )
        columns["free_flow_time"] = time
        if config is None and np.isnan(stated).all() and np.median(time) > _SUSPICIOUS_MINUTES:
            warn(
                f"{links.source}: the median link takes {np.median(time):,.0f} minutes. If the lengths are not in the "
                "unit of the speeds, give a config.csv with the columns long_length and speed, such as m and kph."
            )
    if "capacity" in given or "vdf_cap1" in given:
        _warn_of_rows(
            links, np.isnan(capacity), "an empty capacity, which is taken to be without limit; write inf to say so"
        )
        columns["capacity"] = first_of(capacity, np.inf)
    for name, letter in ("b", "alpha"), ("power", "beta"):
        columns[name] = first_of(given.get(f"vdf_{letter}1"), given.get(name), given.get(letter), BPR_DEFAULTS[name])
    warn_of_closed_links(links, columns)
    return columns


def _minutes(config: Table | None) -> float:
    """Return the minutes that a unit of length takes at a unit of speed."""
    if config is None:
        return 60.0
    length, speed = (config.columns[name][0].lower() for name in CONFIG_COLUMNS)
    with located(config.place(0)):
        require_choice("unit of length", length, _METRES)
        require_choice("unit of speed", speed, _METRES_PER_HOUR)
    return 60 * _METRES[length] / _METRES_PER_HOUR[speed]


def _directed(links: Table) -> NDArray:
    words = [label(cell).lower() for cell in links.texts("directed")]
    for row, word in enumerate(words):
        if word not in _TRUTHS:
            raise InputError(f"{links.place(row)}: directed is {word[:40]!r}. Write true or false.")
    return np.array([_TRUTHS[word] for word in words])


def _node_columns(nodes: Table) -> dict[str, NDArray]:
    """Return the nodes' columns. A zone's trips start and end at its centroids or, if it has none, at all its nodes."""
    if not {"node_id", "id"} & nodes.columns.keys():
        raise InputError(f"{nodes.source}: no column is headed node_id. Add one.")
    (node_id,) = ids_of(nodes, ["node_id" if "node_id" in nodes.columns else "id"])
    require_distinct(nodes, node_id)
    is_centroid = np.array([kind.lower() == "centroid" for kind in nodes.texts("node_type")])
    node_columns = {"node_id": node_id, "passable": ~is_centroid}
    if {"x", "y"} <= nodes.columns.keys():
        node_columns["x"], node_columns["y"] = nodes.numbers("x", "y", blanks=True).T
    if any(nodes.texts("zone_id")):
        zone = as_ids(np.array(nodes.texts("zone_id"), object)).astype(str)
        node_columns["zone_id"] = np.where(is_centroid | ~np.isin(zone, zone[is_centroid]), zone, "")
    return node_columns


def _warn_of_other_uses(links: Table) -> None:
    uses = [cell.lower() for cell in links.texts("allowed_uses")]
    barred = [bool(use) and not any(word in use for word in ("all", "auto", "car", "sov", "drive")) for use in uses]
    _warn_of_rows(
        links,
        np.array(barred, bool),
        "allowed_uses that leave out cars, yet all trips may use them; remove any that none should",
    )


def _warn_of_rows(table: Table, rows: NDArray, what: str) -> None:
    if rows.any():
        which = f"{rows.sum():,} links, from this one on, have" if rows.sum() > 1 else "this link has"
        warn(f"{table.place(int(rows.argmax()))}: {which} {what}.")
