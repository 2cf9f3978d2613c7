"""The reading of a scenario's `roads`, and the laying of a network on a plane in the unit of its links' lengths."""

import os
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtraffic import assignment
from jaxtraffic.city.build import build_city
from jaxtraffic.city.city import City
from jaxtraffic.city.streets import Projection, Streets
from jaxtraffic.city.trips import sample_trips
from jaxtraffic.errors import InputError
from jaxtraffic.examples import example_names
from jaxtraffic.grid.projection import keeps_lengths
from jaxtraffic.io.assignment.reading import build_with_stand_in
from jaxtraffic.io.assignment.settings import AssignmentSettings
from jaxtraffic.io.geo.crs import LONGITUDE_LATITUDE, could_be_degrees, parse_crs, transform, utm_zone
from jaxtraffic.io.network.layers import is_layer
from jaxtraffic.io.scenarios.loading import read_document
from jaxtraffic.io.scenarios.schema import validate_settings
from jaxtraffic.network import Network
from jaxtraffic.network.geometry import MEAN_RADIUS, metres_per_unit
from jaxtraffic.network.roads import notes_of
from jaxtraffic.network.units import LENGTH_UNITS

# A typical link is between these multiples of its line on the map, if both are in the same unit.
_DETOURS = 0.9, 1.25
# Coordinates that span more degrees than this are no city's longitudes and latitudes.
_MAX_DEGREES = 10.0


def city_from_roads(roads: "assignment.Problem | Network | str | os.PathLike[str]", spacing: float) -> City:
    """Make a continuum city that has the costs of a road network, for `wardrop` and for `pdue`.

    Args:
        roads: A network with its trips, as an `assignment.Problem` or as anything that `load` makes one of; or a
            `Network` alone. Its nodes need coordinates, or its links a geometry.
        spacing: The side of a cell, in the unit of the links' lengths.

    Raises:
        InputError: With the cause and the remedy.
    """
    if isinstance(roads, str | os.PathLike):
        return read_city(os.fspath(roads), spacing, Path())
    if isinstance(roads, Network):
        network, trips = sample_trips(roads)
        return _city(assignment.Problem.build(network, *trips[:3], drop_unreachable=True), spacing, has_trips=False)
    if not isinstance(roads, assignment.Problem):
        raise InputError(
            f"the roads are a {type(roads).__name__}. Give an `assignment.Problem`, a `Network` or a path."
        )
    return _city(roads, spacing, has_trips=True)


def read_city(roads: str | dict[str, Any], spacing: float, folder: Path) -> City:
    """Return the city of a scenario's key `roads`, whose paths are relative to the folder."""
    if isinstance(roads, dict):
        document = roads
    elif (folder / roads).is_file() and Path(roads).suffix.lower() != ".toml":
        document = {"network": roads if is_layer(folder / roads) else {"links": roads}}
    else:
        _, folder, document = read_document(roads if roads in example_names() else folder / roads)
    if document.get("model", "assignment") != "assignment":
        raise InputError(f"this is a scenario of {document['model']}. Give one of assignment, or a network's folder.")
    settings = validate_settings(AssignmentSettings, {"model": "assignment", **document})
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    problem, has_trips = build_with_stand_in(settings, folder, dtype, sample_trips)
    return _city(problem, spacing, has_trips)


def _city(problem: assignment.Problem, spacing: float, has_trips: bool) -> City:
    return build_city(problem, spacing, *_projection(problem.network), has_trips)


def _projection(network: Network) -> tuple[Projection, str | None]:
    """Return the map from the network's coordinates to the grid's, and the grid's CRS if the network has one."""
    points = Streets.of(network, np.asarray).ends.reshape(-1, 2)
    if not len(points):
        raise InputError("the network's nodes have no coordinates, and its links no geometry. Give the nodes x and y.")
    centre = np.median(points, axis=0)
    stated = notes_of(network).crs
    unit = metres_per_unit(stated)
    if unit is not None and find_spec("pyproj") and (source := parse_crs(stated or "")).geodetic_crs is not None:
        if unit and keeps_lengths(source, centre) and _scale(network, np.asarray)[0] == 1:
            return np.asarray, source.to_wkt()
        place = transform(centre, source, parse_crs(LONGITUDE_LATITUDE))
        scale, _ = _scale(network, partial(transform, source=source, target=utm_zone(place)))
        crs = utm_zone(place, 1 / scale)
        return partial(transform, source=source, target=crs), crs.to_wkt()

    def from_degrees(degrees: NDArray) -> NDArray:
        return MEAN_RADIUS * np.radians(degrees - points.min(axis=0)) * [np.cos(np.radians(centre[1])), 1]

    plane: Projection = np.asarray
    if unit is None and could_be_degrees(points) and np.ptp(points, axis=0).max() < _MAX_DEGREES:
        plane = min(plane, from_degrees, key=lambda own: _scale(network, own)[1])
    plane = from_degrees if unit == 0 else plane
    scale, _ = _scale(network, plane)
    return lambda given: scale * plane(given), None


def _scale(network: Network, plane: Projection) -> tuple[float, float]:
    """Return the links' unit of length per unit of the plane, and how far the links disagree on that.

    The first is the ratio of two known units, if one fits.
    """
    on_plane = Streets.of(network, plane).lengths()
    stated = network.columns.get("length", on_plane)
    is_known = (on_plane > 0) & (stated > 0) if stated.dtype.kind == "f" else np.array(False)
    if not is_known.any():
        return 1.0, 0.0
    ratios = stated[is_known] / on_plane[is_known]
    ratio = float(np.median(ratios))
    units = sorted(set(LENGTH_UNITS.values()))
    usual = (one / other for one in units for other in units)
    scale = next((own for own in usual if _DETOURS[0] <= ratio / own <= _DETOURS[1]), ratio)
    return scale, float(np.abs(np.log(ratios / ratio)).mean().round(9))
