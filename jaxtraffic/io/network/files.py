"""Find a network's files in a folder, and read each by its format."""

import re
from pathlib import Path
from typing import NamedTuple

from jaxtraffic.errors import InputError
from jaxtraffic.io.network import tntp
from jaxtraffic.io.network.contents import TRIP_COLUMNS, Trips, ZonedNetwork, trips_of
from jaxtraffic.io.network.links import CONFIG_COLUMNS, LINK_COLUMNS, LINK_ENDS, NODE_COLUMNS, roads_of
from jaxtraffic.io.tables import MissingColumnsError, Table, read_table
from jaxtraffic.io.text import read_text

_GMNS = {"links": r"links?\.csv", "nodes": r"nodes?\.csv", "trips": r"demand\.csv", "config": r"config\.csv"}
_TNTP = {
    role: rf"(.*[\W_])?{word}([\W_].*)?\.(tntp|txt)"
    for role, word in {"links": "net(work)?", "nodes": "nodes?", "trips": "trips"}.items()
}


class Files(NamedTuple):
    """Where the parts of a network are: each is a file, or a table that the scenario lists itself."""

    links: Path | Table
    nodes: Path | Table | None = None
    trips: Path | Table | None = None
    config: Path | None = None


def files_in(folder: Path) -> Files:
    """Find the files of a GMNS or TNTP folder by their names."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot open the folder {folder}: {error.strerror}. Give a TNTP or GMNS folder.") from None
    for patterns in _GMNS, _TNTP:
        found = {
            role: [path for path in paths if re.fullmatch(pattern, path.name, re.I)]
            for role, pattern in patterns.items()
        }
        if not found["links"]:
            continue
        for role, matches in found.items():
            if len(matches) > 1:
                raise InputError(
                    f"{matches[0].name} and {matches[1].name} could both be the {role}. Remove one, or name the "
                    'files in a scenario: network = { links = "...", trips = "..." }'
                )
        if patterns is _GMNS and not found["nodes"]:
            raise InputError(f"{folder} has no node.csv, which says where the zones are. Add it.")
        return Files(**{role: matches[0] for role, matches in found.items() if matches})
    scenarios = [path.name for path in paths if path.suffix == ".toml"]
    remedy = f"To run a scenario, give its file, such as {scenarios[0]}." if scenarios else "Give a folder that has."
    raise InputError(f"{folder} has neither the link.csv of GMNS nor the NAME_net.tntp of TNTP. {remedy}")


def read_roads(files: Files) -> ZonedNetwork:
    """Read the links and the nodes."""
    nodes = _read_nodes(files.nodes) if isinstance(files.nodes, Path) and not _is_tntp(files.nodes) else files.nodes
    if isinstance(files.links, Path) and _is_tntp(files.links):
        return tntp.read_roads(files.links, nodes)
    if isinstance(nodes, Path):
        raise InputError(f"{nodes} is a TNTP file, but the links are not. Give the nodes as a CSV file.")
    links = files.links if isinstance(files.links, Table) else read_table(files.links, LINK_ENDS, LINK_COLUMNS)
    return roads_of(links, nodes, _read_config(files.config) if files.config else None)


def _read_config(path: Path) -> Table | None:
    """Read the units of GMNS, or return None if the file says nothing of them."""
    try:
        table = read_table(path, CONFIG_COLUMNS)
    except MissingColumnsError as error:
        if error.found:
            raise
        return None
    return table if any(table.columns[name][0] for name in CONFIG_COLUMNS) else None


def read_trips(source: Path | Table) -> Trips:
    """Read the demand, from a TNTP file or a table."""
    if isinstance(source, Path) and _is_tntp(source):
        return tntp.read_trips(source)
    return trips_of(source if isinstance(source, Table) else read_table(source, TRIP_COLUMNS))


def _read_nodes(path: Path) -> Table:
    try:
        return read_table(path, {"node_id": ()}, NODE_COLUMNS)
    except MissingColumnsError:
        return read_table(
            path, {"node_id": ("id", "node")}, {name: NODE_COLUMNS[name] for name in list(NODE_COLUMNS)[2:]}
        )


def _is_tntp(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix == ".tntp" or (suffix == ".txt" and "<END OF METADATA>" in read_text(path).upper())
