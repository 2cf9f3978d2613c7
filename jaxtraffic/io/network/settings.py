"""The keys on a network's files, which two models share, and the options that the readers make of them."""

from collections.abc import Collection, Mapping
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from jaxtraffic.io.network.units import LENGTH_UNITS, SPEED_UNITS, TIME_UNITS
from jaxtraffic.io.scenarios.schema import FIRST, SECOND, Crs, Id, Section, first_if, numbers, one_of


class NetworkSection(Section):
    """Either the separate files of a network, or the size of one to generate."""

    links: str | None = None
    nodes: str | None = None
    trips: str | None = None
    config: str | None = None
    grid: Annotated[list[Annotated[int, Field(ge=2, le=1000)]], numbers("columns", "rows")] | None = None
    zones: Annotated[int, Field(ge=2, le=3000)] | None = None
    seed: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _require_one_kind(self) -> Self:
        generated = self.model_fields_set & {"grid", "zones", "seed"}
        if (self.links is None) == (self.grid is None) or generated not in (set(), self.model_fields_set):
            raise ValueError(
                "give either links, and perhaps nodes, trips and config; or grid, and perhaps zones and seed."
            )
        return self


NetworkSource = Annotated[Annotated[str, FIRST] | Annotated[NetworkSection, SECOND], first_if(str)]
Centroids = Annotated[Annotated[Literal["same-id"], FIRST] | Annotated[list[Id], SECOND], first_if(str)]
Uses = Annotated[list[str], Field(min_length=1)]


class NetworkKeys(Section):
    """The keys that say how a network's files are to be read."""

    through_zones: bool | None = None
    centroids: Centroids | None = None
    uses: Uses | None = None
    link_types: list[Id] | None = None
    exclude_link_types: list[Id] | None = None
    capacity_per_lane: bool | None = None
    network_length_unit: Annotated[str, one_of("unit of length", *LENGTH_UNITS)] | None = None
    network_speed_unit: Annotated[str, one_of("unit of speed", *SPEED_UNITS)] | None = None
    network_time_unit: Annotated[str, one_of("unit of time", *TIME_UNITS)] | None = None
    network_crs: Crs | None = None
    ignore: list[str] = Field(default=[])


class ReadOptions(NamedTuple):
    """The scenario's keys on its network, with what the model adds to them.

    Attributes:
        keys: The keys that both network models have.
        defaults: The values that fill blank cells, by the name of their column.
        default_pace: The seconds that a unit of length takes on a link that has neither a time nor a speed.
        accounted_for: The columns and files that the model uses in a way of its own, or does not need.
        uses: The uses for which links are kept open, or None for all.
        allows_blank_capacity: Whether the model deals with a blank capacity itself.
        has_link_costs: Whether the model has the cost function, tolls and turns that a warning could recommend.
    """

    keys: NetworkKeys = NetworkKeys()
    defaults: Mapping[str, float] = {}
    default_pace: float | None = None
    accounted_for: Collection[str] = ()
    uses: Collection[str] | None = None
    allows_blank_capacity: bool = False
    has_link_costs: bool = True

    def is_wanted_unread(self, name: str) -> bool:
        """Return whether there is no need to warn that the readers pass over this column or file."""
        return name in self.accounted_for or name in map(str.lower, self.keys.ignore)
