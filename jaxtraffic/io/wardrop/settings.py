"""The keys of a `wardrop` scenario."""

from typing import Annotated

from pydantic import Field

from jaxtraffic.eikonal.stencils import STENCILS
from jaxtraffic.io.schema import (
    FIRST,
    SECOND,
    FieldValue,
    GridSection,
    Point,
    Section,
    Settings,
    ShapeSection,
    SolverSection,
    UnitsSection,
    first_if,
    one_of,
)
from jaxtraffic.wardrop.methods import METHODS


class AreaSection(ShapeSection):
    density: FieldValue | None = None


class TripSection(Section):
    origin: Point
    destination: Annotated[Annotated[AreaSection, FIRST] | Annotated[Point, SECOND], first_if(dict, AreaSection)]
    volume: float


class WardropSolver(SolverSection):
    method: Annotated[str, one_of("method", *METHODS)] = "auto"
    stencil: Annotated[str, one_of("stencil", *STENCILS, "factored")] | None = None


class WardropSettings(Settings):
    cost: FieldValue = "sqrt(intensity)"
    trips: Annotated[Annotated[str, FIRST] | Annotated[list[TripSection], SECOND], first_if(str)]
    obstacles: list[ShapeSection] = Field(default=[])
    grid: GridSection
    fields: dict[str, FieldValue] = Field(default={})
    units: UnitsSection = UnitsSection()
    solver: WardropSolver = WardropSolver()
