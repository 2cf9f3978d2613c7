"""Warnings of the columns and files that would change routes or costs, and that are not applied."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, counted, warn
from jaxtraffic.io.network.settings import ReadOptions
from jaxtraffic.io.tables.text import read_text

_IN_A_FORMULA = "Write a formula that uses it under the key cost"
_PEAK_FACTOR = 'Apply it with cost = "free_flow_time * (1 + b * (flow / (capacity * {name}))**power)"'
# For each pattern of a link's column: the value that has no effect, and how to apply the others.
_LINK_COLUMNS = {
    r"(vdf_)?(plf|phf)1?": (1.0, _PEAK_FACTOR),
    r"toll": (0.0, "Say what a unit of toll costs with toll_factor, which may be 0"),
    r"(vdf_)?toll\w+|vdf_toll": (0.0, "Rename it to toll, or use it in a formula under the key cost"),
    r"(vdf_)?(preload|penalty)1?|cost|fixed_cost": (0.0, _IN_A_FORMULA),
    r"vdf_(fftt|cap|alpha|beta)([2-9]|\d\d)": (np.nan, "Only the first period is read. Rename the columns of another"),
    r"direction": (1.0, "Give the column directed, which is false for a road that goes both ways"),
    r"modes|vdf_allowed_uses1?": (np.nan, "Rename it to allowed_uses, with commas between the uses"),
}
# These columns of a table of trips divide it into parts that should not be added up.
_TRIP_PARTS = r"(agent_|demand_)?type|mode|class|(time|demand)_period|period_id|time_of_day|(start|end|departure)_time"
# These GMNS files bear on routes or costs.
_FILES = {
    "movement.csv": "its turns are not applied, so every turn is allowed and free",
    "movement_tod.csv": "its changes of turns by the time of day are not applied",
    "link_tod.csv": "its changes of links by the time of day are not applied",
    "segment.csv": "its changes of lanes, speed and capacity within links are not applied",
    "segment_tod.csv": "its changes within links by the time of day are not applied",
    "signal_timing_phase.csv": "its signal timings are not applied",
    "use_group.csv": "its groups are not expanded, so a link is open only to the uses that it names itself",
}


def warn_of_unread_columns(source: object, columns: Mapping[str, NDArray], options: ReadOptions) -> None:
    """Warn of each column of the links that has an effect in other programs, and none here."""
    for name, values in columns.items():
        for pattern, (neutral, remedy) in _LINK_COLUMNS.items():
            if not re.fullmatch(pattern, name) or options.is_wanted_unread(name):
                continue
            is_filled = ~np.isnan(values) & (values != neutral) if values.dtype.kind == "f" else values != ""
            if name == "vdf_toll":
                is_filled &= values != columns.get("toll", np.nan)
            if count := int(is_filled.sum()):
                remedy = remedy.format(name=name) if options.has_link_costs else "This model has no use for it"
                warn(
                    f"{source}: the column {name} has a value that matters on {counted(count, 'link')}, and "
                    f"is not applied. {remedy}; {_or_ignore(name)}"
                )


def warn_of_mixed_trips(columns: Mapping[str, NDArray], options: ReadOptions) -> None:
    """Warn if a table of trips holds several classes or periods, which are all taken together."""
    for name, values in columns.items():
        kinds = len(np.unique(values.astype(str)))
        if re.fullmatch(_TRIP_PARTS, name) and kinds > 1 and not options.is_wanted_unread(name):
            remedy = "Give each class or period a table of its own" if options.has_link_costs else "Give start and end"
            warn(
                f"the trips' column {name} has {kinds:,} different values, and is not read: all rows are taken "
                f"together. {remedy}; {_or_ignore(name)}"
            )


def warn_of_unread_files(links: Path, options: ReadOptions) -> None:
    """Warn of each GMNS file beside the links that would change routes or costs."""
    for path in sorted(links.parent.iterdir()):
        name = re.sub(r"s\.csv$", ".csv", path.name.lower())
        if name in _FILES and not options.is_wanted_unread(name) and (rows := _count_rows(path)):
            remedy = "Set turns = true to apply them" if name == "movement.csv" else "Make its changes in link.csv"
            remedy = "This model has no turn rules" if name == "movement.csv" and not options.has_link_costs else remedy
            warn(f"{path} has {counted(rows, 'row')}, and {_FILES[name]}. {remedy}; {_or_ignore(name)}")


def _count_rows(path: Path) -> int:
    """Return the number of rows below a table's first, or 0 if it cannot be read."""
    try:
        return max(sum(bool(line.strip(" ,;\t")) for line in read_text(path).split("\n")) - 1, 0)
    except InputError:
        return 0


def _or_ignore(name: str) -> str:
    return f'to go without it and without this warning, set ignore = ["{name}"].'
