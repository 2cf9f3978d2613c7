"""The keys of a `pdue` scenario."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field, model_validator

from jaxtraffic.errors import require_choice
from jaxtraffic.io.scenarios.schema import (
    FIRST,
    SECOND,
    ChoiceSection,
    FieldValue,
    GridSection,
    Number,
    PathOrList,
    Positive,
    RoadsValue,
    Section,
    Settings,
    ShapeSection,
    ShapeValue,
    SolverSection,
    first_if,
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
    jam_density: Annotated[Annotated[str, FIRST] | Annotated[Positive, SECOND], first_if(str)]
    direction: FieldValue | None = None
    congestion: FieldValue | None = None
    discomfort: FieldValue | None = None
    angle_table: bool = False


_Profile = list[Annotated[list[Number], numbers("time", "value")]]


class EntranceSection(ShapeSection):
    """An entry of a group's `entrances`."""

    _FURTHER_KEYS = ("flow",)
    feature: str | None = None
    flow: _Profile


class GroupSection(Section):
    """An entry of `groups`."""

    destination: Annotated[Annotated[str, FIRST] | Annotated[ChoiceSection, SECOND], first_if(str)]
    demand: FieldValue | None = None
    profile: _Profile | None = None
    entry_cost: FieldValue = 0.0
    initial_density: FieldValue = 0.0
    entrances: list[EntranceSection] | None = None


class PdueUnits(Section):
    """The table [units]. Its words only label the results, and nothing is converted."""

    length: str = "length"
    time: str = "time"
    cost: str = "cost"
    volume: str = "veh"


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
    toll: FieldValue | None = None
    demand_scale: Positive = 1.0
    roads: RoadsValue | None = None
    grid: GridSection
    obstacles: PathOrList[ShapeValue] = Field(default=[])
    fields: dict[str, FieldValue] = Field(default={})
    speed: SpeedSection
    groups: list[GroupSection]
    units: PdueUnits = PdueUnits()
    solver: PdueSolver = PdueSolver()

    @model_validator(mode="before")
    @classmethod
    def _fill_in_speed(cls, table: Any) -> Any:
        if not (isinstance(table, dict) and "roads" in table and isinstance(speed := table.get("speed", {}), dict)):
            return table
        return table | {"speed": {"free": "speed", "jam_density": "jam_density", **speed}}
