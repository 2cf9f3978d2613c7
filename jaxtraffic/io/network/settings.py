"""The key `network`, which two models share."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from jaxtraffic.io.schema import FIRST, SECOND, Section, first_if, numbers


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
