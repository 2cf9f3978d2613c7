"""Which city a problem was made in, so that its result can be compared with that city's network."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from jaxtraffic.core.fields import AnyProblem, layout_of


class Source(NamedTuple):
    """A problem's `City`, and whether the problem's trips are those between its zones."""

    city: Any
    has_zone_trips: bool


# A layout passes unchanged through `dataclasses.replace` and through a solve.
_sources: WeakKeyDictionary[Any, Source] = WeakKeyDictionary()


def with_city(problem: AnyProblem, city: Any, has_zone_trips: bool = False) -> AnyProblem:
    """Remember the problem's city, and return the problem."""
    _sources[layout_of(problem)] = Source(city, has_zone_trips)
    return problem


def source_of(problem: Any) -> Source | None:
    """Return where a problem, or the one that it is a variation of, came from."""
    return _sources.get(layout_of(problem))
