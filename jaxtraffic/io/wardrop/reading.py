"""The building of a `wardrop.Problem` from a scenario's settings."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxtraffic import wardrop
from jaxtraffic.city.registry import with_city
from jaxtraffic.core.arguments import check_demand
from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.memory import require_memory_for_fields
from jaxtraffic.errors import InputError, located
from jaxtraffic.grid.lattice import node_counts
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.io.geo.geojson import split_reference
from jaxtraffic.io.network.sources import read_trips
from jaxtraffic.io.scenarios.fields import Fields
from jaxtraffic.io.scenarios.formulas import Formula, FormulaFunction
from jaxtraffic.io.scenarios.geometry import build_grid, locate_city
from jaxtraffic.io.scenarios.places import Places, place_name
from jaxtraffic.io.scenarios.schema import ShapeSection
from jaxtraffic.io.tables.reading import read_table
from jaxtraffic.io.wardrop.settings import EndSection, TripSection, WardropSettings
from jaxtraffic.network.ids import as_ids, label
from jaxtraffic.network.trip_selection import of_named_period
from jaxtraffic.network.trips import Trips
from jaxtraffic.wardrop.build import with_names
from jaxtraffic.wardrop.memory import estimate_from_sizes
from jaxtraffic.wardrop.validation import ignoring_points

if TYPE_CHECKING:
    from jaxtraffic.city.city import City

_COLUMNS = {"origin_x": (), "origin_y": (), "destination_x": (), "destination_y": (), "volume": ("trips",)}


class _Trips(NamedTuple):
    """The trips, as `Problem.build` takes them, and the names of their districts if they have any."""

    origins: Any
    destinations: Any
    volumes: NDArray
    names: tuple[Any, Any] | None = None


def build_problem(settings: WardropSettings, folder: Path, dtype: np.dtype) -> wardrop.Problem:
    """Return the problem that the settings describe. Their paths are relative to the folder."""
    places, city = locate_city(settings, folder)
    with located(places.describe_grid()):
        estimate_from_sizes(node_counts(places.frame.size, places.frame.spacing), 1, dtype).require_anywhere()
    if "intensity" in settings.fields:
        raise InputError("fields: 'intensity' is the traffic itself. Choose another name.")
    grid, fields = build_grid(settings, places, settings.fields, folder, city)
    with located("cost"):
        formula = Formula.parse(settings.cost, ["intensity", *fields.names])
        if city is not None and "exponent" in formula.names and not fields["exponent"].ndim:
            # A whole power is then multiplied out, which is many times faster.
            formula = formula.with_constant("exponent", float(fields["exponent"]))
    parameters = {name: jnp.asarray(fields[name].astype(dtype)) for name in formula.names - {"intensity"}}
    with located("trips"):
        trips = _read_trips(settings, folder, places, fields, city)
    fields.require_data(grid.mask)
    has_zone_trips = settings.trips is None
    with ignoring_points(has_zone_trips):
        problem = wardrop.Problem.build(
            grid,
            trips.origins,
            trips.destinations,
            (settings.demand_scale * trips.volumes).astype(dtype),
            cost=FormulaFunction(formula, "intensity"),
            parameters=parameters,
            maps_from=settings.maps_from,
            district_points=settings.district_points,
        )
    if trips.names is not None:
        problem = replace(problem, _layout=with_names(layout_of(problem), *trips.names))
    return problem if city is None else with_city(problem, city, has_zone_trips)


def _read_trips(settings: WardropSettings, folder: Path, places: Places, fields: Fields, city: "City | None") -> _Trips:
    if isinstance(settings.trips, str):
        if settings.districts is None:
            return _between_points(folder / settings.trips, places, settings.demand_period)
        return _between_districts(folder / settings.trips, places, settings)
    if settings.demand_period is not None:
        raise InputError(
            "demand_period chooses rows of the table that `trips` names, and there is none. Remove the key."
        )
    if settings.trips is not None:
        return _from_list(settings.trips, fields, places, settings)
    assert city is not None
    return _Trips(*city.zone_trips())


def _between_points(path: Path, places: Places, period: int | str | None) -> _Trips:
    table = read_table(path, _COLUMNS)
    rows = table.numbers(*_COLUMNS)
    trips = Trips(rows[:, :2], rows[:, 2:4], check_demand(rows[:, 4], table.place), table.others(_COLUMNS))
    trips = of_named_period(trips, period)
    return _Trips(places.frame.points(trips.origins), places.frame.points(trips.destinations), trips.volumes)


def _between_districts(path: Path, places: Places, settings: WardropSettings) -> _Trips:
    """Return the trips of a table or a matrix whose zones are the names of the districts."""
    assert settings.districts is not None
    file, key = _split_districts(settings.districts)
    trips = read_trips(path, np.unique(as_ids(sorted(places.names(file).known(key)))))
    origins, destinations, volumes, *_ = of_named_period(trips, settings.demand_period)
    ends = _districts({*origins.tolist(), *destinations.tolist()}, places, settings.districts)
    starts = _as_origins(ends, settings)
    return _Trips(
        [starts[name] for name in origins.tolist()],
        [ends[name] for name in destinations.tolist()],
        volumes,
        (origins, destinations),
    )


def _split_districts(districts: str) -> tuple[str, str | None]:
    """Return the file of the districts, and the property that names them if the scenario gives it."""
    reference = split_reference(districts)
    if reference is None:
        raise InputError(f'districts is {districts!r}. Give a GeoJSON file, such as "zones.geojson".')
    return reference


def _districts(names: Collection[Any], places: Places, districts: str) -> dict[Any, Any]:
    """Return the shape or the point of each name. All are values of one property."""
    file, key = _split_districts(districts)
    key = places.names(file).property_of(names, key, f'districts = "{file}:{{}}"')
    return {name: places.shape_or_point(f"{file}:{key}={label(name)}") for name in names}


def _from_list(trips: list[TripSection], fields: Fields, places: Places, settings: WardropSettings) -> _Trips:
    districts = settings.districts
    ends = [end for trip in trips for end in (trip.origin, trip.destination)]
    facilities = [own for end in ends if isinstance(getattr(end, "any", None), list) for own in end.any]  # type: ignore[union-attr]
    references = [getattr(own, "feature", own) for own in (*ends, *facilities)]
    bare_names = {own for own in references if isinstance(own, str | int) and not split_reference(own)}
    named = _districts(bare_names, places, districts) if bare_names and districts is not None else {}
    as_origins = _as_origins(named, settings)

    def by_name(name: Any) -> Any:
        if split_reference(name):
            return places.shape_or_point(name)
        if districts is None:
            raise InputError(f"{name!r} is no point or shape. Give [x, y], or name a GeoJSON file under districts.")
        return named[name]

    @cache
    def density(field: float | str) -> NDArray:
        return fields.everywhere(fields.evaluate(field))

    def place(end: Any) -> Any:
        if isinstance(end, EndSection) and end.any is not None:
            return places.any_of(end.any, by_name)
        if isinstance(end, EndSection) and end.density is not None:
            is_shape = isinstance(end.density, ShapeSection)
            return wardrop.District(places.shape(end.density)) if is_shape else density(end.density)  # type: ignore[arg-type]
        return by_name(end) if isinstance(end, str | int) else places.shape_or_point(end)

    formulas = {own for end in ends if isinstance(own := getattr(end, "density", None), str)}
    require_memory_for_fields(len(formulas), fields["x"].size)
    origins = []
    destinations = []
    for number, trip in enumerate(trips, start=1):
        with located(f"trip {number}: origin"):
            is_district = isinstance(trip.origin, str | int) and trip.origin in as_origins
            origins.append(as_origins[trip.origin] if is_district else place(trip.origin))
        with located(f"trip {number}: destination"):
            destinations.append(place(trip.destination))
    names = [place_name(end) for end in ends]
    volumes = np.array([trip.volume for trip in trips])
    return _Trips(origins, destinations, volumes, (names[::2], names[1::2]) if any(names) else None)


def _as_origins(districts: dict[Any, Any], settings: WardropSettings) -> dict[Any, Any]:
    """Return the districts as the origins of trips."""
    is_spread = settings.district_origins == "spread"
    return {
        name: wardrop.District(own) if is_spread and isinstance(own, Shape) else own for name, own in districts.items()
    }
