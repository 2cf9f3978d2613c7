"""The parts of a scenario that models share, and readable errors for all of it."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from jaxtraffic.errors import InputError, require_choice, suggestion

Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]


def numbers(*names: str) -> AfterValidator:
    """Return a validator of a list that holds one number for each of these names."""

    def check(values: list[float]) -> list[float]:
        if len(values) != len(names):
            raise ValueError(f"there are {len(values)} numbers. Give [{', '.join(names)}].")
        return values

    return AfterValidator(check)


def one_of(what: str, *choices: str) -> AfterValidator:
    """Return a validator of a word that must be one of the choices."""

    def check(word: str) -> str:
        require_choice(what, word, choices)
        return word

    return AfterValidator(check)


# A union is told apart by the value's type, so that an error speaks only of the form that was meant.
FIRST = Tag("<first>")
SECOND = Tag("<second>")


def first_if(*types: type) -> Discriminator:
    """Return a discriminator that takes the `FIRST` form for a value of these types, and else the `SECOND`."""
    return Discriminator(lambda value: (FIRST if isinstance(value, types) else SECOND).tag)


Point = Annotated[list[Number], numbers("x", "y")]
Id = Annotated[Annotated[int, FIRST] | Annotated[str, SECOND], first_if(int)]
FieldValue = Annotated[Annotated[str, FIRST] | Annotated[Number, SECOND], first_if(str)]
# A coordinate reference system is text, or the bare number of an EPSG code.
Crs = Annotated[str, BeforeValidator(lambda value: f"EPSG:{value}" if type(value) is int else value)]
_Entry = TypeVar("_Entry")
PathOrList = Annotated[Annotated[str, FIRST] | Annotated[list[_Entry], SECOND], first_if(str)]


class Section(BaseModel):
    """A table of a scenario file."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", ser_json_inf_nan="strings")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any, info: ValidationInfo) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table if isinstance(table, Mapping) and cls.model_config["extra"] == "forbid" else ():
            if key not in known:
                is_misplaced = key in (info.context or ())
                remedy = "Move it above the first [table]." if is_misplaced else suggestion(key, known)
                raise ValueError(f"unknown key {key!r}. {remedy}")
        return table


class ShapeSection(Section):
    """A box, a disc, a polygon or a line. A subclass may add other forms, and `_FURTHER_KEYS` that go with any."""

    _FURTHER_KEYS: ClassVar[tuple[str, ...]] = ()
    box: Annotated[list[Number], numbers("x0", "y0", "x1", "y1")] | None = None
    disc: Annotated[list[Number], numbers("x", "y", "radius")] | None = None
    polygon: list[Point] | None = None
    line: list[Point] | None = None

    @model_validator(mode="after")
    def _require_one(self) -> Self:
        keys = [key for key in type(self).model_fields if key not in self._FURTHER_KEYS]
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"there must be exactly one of {', '.join(keys)}.")
        return self


# A shape is a table, or the path of a GeoJSON file.
ShapeValue = Annotated[Annotated[str, FIRST] | Annotated[ShapeSection, SECOND], first_if(str)]
# A name is that of a GeoJSON file, or of one of the `districts`.
PointOrName = Annotated[Annotated[Id, FIRST] | Annotated[Point, SECOND], first_if(str, int)]


class FacilitySection(ShapeSection):
    """An entry of `any`."""

    _FURTHER_KEYS = ("entry_cost", "name")
    point: Point | None = None
    feature: Id | None = None
    entry_cost: Annotated[Number, Field(ge=0)] = 0.0
    name: str | None = None


class ChoiceSection(ShapeSection):
    """A shape, or several places of which travellers may take any."""

    any: (
        PathOrList[
            Annotated[
                Annotated[FacilitySection, FIRST] | Annotated[PointOrName, SECOND], first_if(dict, FacilitySection)
            ]
        ]
        | None
    ) = None


# The roads are a folder, a scenario of `assignment`, or a table of that scenario's keys, which are checked when read.
RoadsValue = Annotated[Annotated[str, FIRST] | Annotated[dict[str, Any], SECOND], first_if(str)]


class GridSection(Section):
    """The table [grid] of a continuum model."""

    size: Annotated[list[Positive], numbers("width", "height")] | None = None
    spacing: Positive | None = None
    corner: Point = Field(default=[0.0, 0.0])
    mask: str | None = None
    outline: str | None = None
    crs: Crs | None = None
    nodata: Number | None = None
    widen_walls: bool = True
    stretch: bool = False
    transparent: Annotated[str, one_of("colour", "white", "black")] | None = None


class UnitsSection(Section):
    """The table [units]. Its words only label the results, and nothing is converted."""

    length: str = "length"
    cost: str = "cost"
    volume: str = "trips"


class SolverSection(Section):
    """The keys of the table [solver] that all models have."""

    tolerance: Positive | None = None
    max_iterations: Annotated[int, Field(ge=1)] | None = None
    precision: Annotated[str, one_of("precision", "float64", "float32")] = "float64"


class Settings(Section):
    """The whole file. Each model adds its keys, and those of its `solver` are the arguments of its `solve`."""

    format_version: Literal[1] = 1
    model: str
    solver: SolverSection


SettingsT = TypeVar("SettingsT", bound=Section)

_EXPECTED = {"model_type": "a table", "dict_type": "a table", "list_type": "a list", "string_type": "text in quotes"}


def validate_settings(schema: type[SettingsT], document: Mapping[str, Any]) -> SettingsT:
    """Return the settings of a TOML document, or raise an `InputError` that names the first wrong key."""
    try:
        return schema.model_validate(document, context=set(schema.model_fields))
    except ValidationError as error:
        first = error.errors()[0]
    key = ".".join(str(part) for part in first["loc"] if part not in (FIRST.tag, SECOND.tag))
    if first["type"] == "value_error":
        complaint = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        complaint = "this key is missing. Add it; `jaxtraffic init` writes out an example."
    else:
        expected = _EXPECTED.get(first["type"], first["msg"].removeprefix("Input should be "))
        complaint = f"{str(first['input'])[:60]!r} will not do. It should be {expected}."
    raise InputError(f"{key}: {complaint}" if key else complaint)
