"""The keys of a `wardrop` scenario."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from jaxtraffic.eikonal.stencils import STENCILS
from jaxtraffic.io.scenarios.schema import (
    FIRST,
    SECOND,
    ChoiceSection,
    FieldValue,
    GridSection,
    Id,
    PathOrList,
    PointOrName,
    Positive,
    RoadsValue,
    Section,
    Settings,
    ShapeSection,
    ShapeValue,
    SolverSection,
    UnitsSection,
    first_if,
    one_of,
)
from jaxtraffic.wardrop.build import MAPS_FROM
from jaxtraffic.wardrop.solver import METHODS

_COST_OF_ROADS = "toll + pace * (1 + b * (intensity / capacity) ** exponent)"


class EndSection(ChoiceSection):
    """An end of a trip that is a shape, a choice of facilities, or a density over the city or over a shape."""

    density: (
        Annotated[Annotated[ShapeSection, FIRST] | Annotated[FieldValue, SECOND], first_if(dict, ShapeSection)] | None
    ) = None


_End = Annotated[Annotated[EndSection, FIRST] | Annotated[PointOrName, SECOND], first_if(dict, EndSection)]


class TripSection(Section):
    """An entry of `trips`."""

    origin: _End
    destination: _End
    volume: float


class WardropSolver(SolverSection):
    """The table [solver]."""

    method: Annotated[str, one_of("method", *METHODS)] = "auto"
    stencil: Annotated[str, one_of("stencil", *STENCILS, "factored")] | None = None


class WardropSettings(Settings):
    """A whole scenario of this model."""

    cost: FieldValue
    trips: PathOrList[TripSection] | None = None
    demand_period: Id | None = None
    demand_scale: Positive = 1.0
    districts: str | None = None
    district_origins: Annotated[str, one_of("kind of origin", "spread", "facilities")] = "spread"
    district_points: Annotated[int, Field(ge=1)] | None = None
    maps_from: Annotated[str, one_of("side", *MAPS_FROM)] = "either"
    roads: RoadsValue | None = None
    obstacles: PathOrList[ShapeValue] = Field(default=[])
    grid: GridSection
    fields: dict[str, FieldValue] = Field(default={})
    units: UnitsSection = UnitsSection()
    solver: WardropSolver = WardropSolver()

    @model_validator(mode="before")
    @classmethod
    def _fill_in_cost(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        if not table.keys() & {"trips", "roads"}:
            raise ValueError("trips: this key is missing. Add it; `jaxtraffic init` writes out an example.")
        return {"cost": _COST_OF_ROADS if "roads" in table else "sqrt(intensity)", **table}
