"""The keys of a `pdue` scenario."""

from typing import Annotated

from pydantic import AfterValidator, Field

from jaxtraffic.errors import require_choice
from jaxtraffic.io.scenarios.schema import (
    FieldValue,
    GridSection,
    Number,
    PathOrList,
    Positive,
    Section,
    Settings,
    ShapeValue,
    SolverSection,
    numbers,
    one_of,
)
from jaxtraffic.pdue.build import INFORMATION, SCHEMES
from jaxtraffic.pdue.solver import METHODS


def _known_scheme(name: str) -> str:
    require_choice("scheme", name, SCHEMES)  # The table is read now, since a user may have added to it.
    return name


class SpeedSection(Section):
    """The table [speed]."""

    free: FieldValue
    top: Positive | None = None
    jam_density: Positive
    direction: FieldValue = 1.0
    congestion: FieldValue | None = None
    discomfort: FieldValue | None = None
    angle_table: bool = False


class GroupSection(Section):
    """An entry of `groups`."""

    destination: ShapeValue
    demand: FieldValue = 0.0
    profile: list[Annotated[list[Number], numbers("time", "value")]] | None = None
    entry_cost: FieldValue = 0.0
    initial_density: FieldValue = 0.0


class PdueUnits(Section):
    """The table [units]. Its words only label the results, and nothing is converted."""

    length: str = "length"
    time: str = "time"
    cost: str = "cost"


class PdueSolver(SolverSection):
    """The table [solver]."""

    method: Annotated[str, one_of("method", *METHODS)] = "auto"
    precision: Annotated[str, one_of("precision", "float64", "float32")] = "float32"


class PdueSettings(Settings):
    """A whole scenario of this model."""

    horizon: Positive
    value_of_time: Positive = 1.0
    snapshots: Annotated[int, Field(ge=1)] | None = None
    scheme: Annotated[str, AfterValidator(_known_scheme)] = "upwind"
    information: Annotated[str, one_of("information", *INFORMATION)] = "predictive"
    grid: GridSection
    obstacles: PathOrList[ShapeValue] = Field(default=[])
    fields: dict[str, FieldValue] = Field(default={})
    speed: SpeedSection
    groups: list[GroupSection]
    units: PdueUnits = PdueUnits()
    solver: PdueSolver = PdueSolver()
