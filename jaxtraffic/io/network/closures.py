"""The links that a scenario closes by their uses or their types."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError, counted, suggestion, warn
from jaxtraffic.io.network.settings import ReadOptions
from jaxtraffic.network.ids import label
from jaxtraffic.network.uses import is_open_to, listed_uses

TYPE_COLUMNS = ("facility_type", "link_type", "link_type_name")


def filtered_out(source: object, columns: Mapping[str, NDArray], count: int, options: ReadOptions) -> NDArray:
    """Return which of `count` links the keys `uses`, `link_types` and `exclude_link_types` close."""
    is_closed = np.zeros(count, bool)
    cells = columns.get("allowed_uses", np.full(count, ""))
    if options.uses is not None:
        if not any(listed_uses(cells)):
            warn(
                f"{source}: no link has allowed_uses, so the key uses closes none. Add that column, or remove the key."
            )
        is_closed |= ~is_open_to(cells, options.uses)
    elif not options.is_wanted_unread("allowed_uses") and (barred := int((~is_open_to(cells, ["auto"])).sum())):
        warn(
            f"{source}: the allowed_uses of {counted(barred, 'link')} leave out cars, yet all trips may take "
            'them. Close them with uses = ["auto"]; to keep them open without this warning, set '
            'ignore = ["allowed_uses"].'
        )
    if options.keys.link_types is not None:
        is_closed |= ~_has_type(columns, options.keys.link_types, "link_types")
    if options.keys.exclude_link_types is not None:
        is_closed |= _has_type(columns, options.keys.exclude_link_types, "exclude_link_types")
    return is_closed


def link_types(columns: Mapping[str, NDArray]) -> list[NDArray]:
    """Return each column of the links' types that there is, as text in lower case."""
    return [
        np.array([label(cell).lower() for cell in columns[name].tolist()]) for name in TYPE_COLUMNS if name in columns
    ]


def _has_type(columns: Mapping[str, NDArray], wanted: list[int | str], key: str) -> NDArray:
    types = link_types(columns)
    if not types:
        raise InputError(
            f"{key}: the links have no column {' or '.join(TYPE_COLUMNS[:2])}. Add one, or remove the key."
        )
    known = set(np.concatenate(types).tolist()) - {""}
    names = [label(name).lower() for name in wanted]
    for name in names:
        if name not in known:
            raise InputError(f"{key}: no link has the type {name!r}. {suggestion(name, known)}")
    return np.logical_or.reduce([np.isin(own, names) for own in types])
