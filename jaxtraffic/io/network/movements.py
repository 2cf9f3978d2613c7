"""The turns of a GMNS file `movement.csv`."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.io.network.contents import ids_of
from jaxtraffic.io.network.options import ReadOptions
from jaxtraffic.io.network.units import TIME_UNITS
from jaxtraffic.io.tables.reading import read_table

_LINKS = {"ib_link_id": (), "ob_link_id": ()}
_UNREAD = {"capacity": "a capacity", "allowed_uses": "allowed_uses"}


def read_movements(path: Path, options: ReadOptions) -> dict[str, NDArray]:
    """Return the table of turns for `Problem.build`. The file's penalties are in seconds, and are converted."""
    table = read_table(path, _LINKS, {"node_id": (), "penalty": ()})
    seconds = table.amounts("penalty", blanks=True).get("penalty", np.zeros(len(table.lines)))
    for name, what in _UNREAD.items():
        if not options.is_wanted_unread(f"movement.{name}"):
            remedy = f'to go without this warning, set ignore = ["movement.{name}"]'
            is_filled = np.array([bool(cell) for cell in table.texts(name)])
            table.warn_of(is_filled, "turn", f"{what}, which is not applied. A penalty of inf bans a turn; {remedy}")
    return dict(zip(_LINKS, ids_of(table, _LINKS), strict=True)) | {
        "node_id": np.array(table.texts("node_id"), object),
        "penalty": seconds / TIME_UNITS[options.keys.network_time_unit or "min"],
    }
