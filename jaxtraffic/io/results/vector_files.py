"""Export the lines of a stored result as GeoJSON, or its lines and tables as a GeoPackage."""

import json
import warnings
from collections.abc import Collection
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from jaxtraffic.errors import InputError, counted, warn
from jaxtraffic.io.geo import library
from jaxtraffic.io.geo.crs import LONGITUDE_LATITUDE, could_be_degrees, parse_crs, transform
from jaxtraffic.io.results.frames import Layer, as_frame, crs_of, network_tables, with_lines
from jaxtraffic.io.results.lines import gathered, has_places, traced_lines
from jaxtraffic.io.results.links import Columns, columns_of
from jaxtraffic.io.results.writing import to_json_types

# Features are written this many at a time, since one takes far more room as Python's objects than in arrays.
BATCH_ROWS = 50_000
GEOPACKAGE_FILE = "result.gpkg"
# A GIS takes GeoJSON for longitude and latitude, unless it states a CRS. This one says that it is on no map.
_PLANE = {"type": "name", "properties": {"name": 'LOCAL_CS["the coordinates of the scenario",UNIT["unknown",1]]'}}
# A table of a GeoPackage has these columns already, and that of a GeoDataFrame the last.
_RESERVED = ("fid", "geom", "geometry")
_NO_PLACES = "the network's nodes have no coordinates"
_GIVE_PLACES = "Give them x and y, and run the scenario again."


def write_geojson(result: xarray.Dataset, folder: Path) -> None:
    """Write a file for each kind of line that the result has, in longitude and latitude if its CRS is known."""
    is_network = "link" in result.sizes
    if is_network and not has_places(result):
        raise InputError(f"{_NO_PLACES}. {_GIVE_PLACES}")
    layers = _layers(result, ("links", "paths"))
    crs = crs_of(result)
    head: dict[str, Any] = {"type": "FeatureCollection"}
    if crs is None and not (is_network and could_be_degrees(gathered(layers["links"].lines or ())[0])):
        head["crs"] = _PLANE
        warn_of_no_crs(result)
    for name, layer in layers.items():
        missing = 0
        with (folder / f"{name}.geojson").open("w", encoding="utf-8") as file:
            file.write(json.dumps(head).removesuffix("}") + ', "features": [')
            for number, batch in enumerate(layer.batches(BATCH_ROWS)):
                features = _features(batch, crs)
                missing += sum(feature["geometry"] is None for feature in features)
                file.write(", " * (number > 0) + json.dumps(features, allow_nan=False, ensure_ascii=False)[1:-1])
            file.write("]}")
        _warn_of_missing_lines(name, missing)


def write_geopackage(result: xarray.Dataset, folder: Path) -> None:
    """Write one file with a layer for each kind of line, in the result's own CRS, and with a network's other tables."""
    library("geopandas", "writing a GeoPackage")
    pyogrio = library("pyogrio", "writing a GeoPackage")
    crs = crs_of(result)
    if "link" in result.sizes and not has_places(result):
        warn(f"{_NO_PLACES}, so the tables have no geometry. {_GIVE_PLACES}")
    elif crs is None:
        warn_of_no_crs(result)
    path = folder / GEOPACKAGE_FILE
    for name, layer in _layers(result, None).items():
        options = {"layer": name, "geometry_type": None if layer.lines is None else "LineString"}
        missing = 0
        for number, batch in enumerate(layer._replace(columns=_with_distinct_names(layer.columns)).batches(BATCH_ROWS)):
            frame = as_frame(batch, crs)
            missing += 0 if batch.lines is None else frame["geometry"].isna().sum()
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "'crs' was not provided")
                    pyogrio.write_dataframe(frame, path, append=number > 0, **options)
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(f"cannot write {GEOPACKAGE_FILE}: {error}") from None
        _warn_of_missing_lines(name, missing)


def warn_of_no_crs(result: xarray.Dataset) -> None:
    """Say that the exported files are on no map, and which key would put them on one."""
    warn(
        "the result has no coordinate reference system, so the files hold its own coordinates, and a GIS cannot place "
        f"them on a map. Give the scenario a {'network_crs' if 'link' in result.sizes else 'grid.crs'}."
    )


def _layers(result: xarray.Dataset, wanted: Collection[str] | None) -> dict[str, Layer]:
    """Return the lines of a continuum model, or those tables of a network model that are wanted."""
    match result.attrs["model"]:
        case "wardrop":
            return {"paths": _geodesics(result)}
        case "pdue":
            return {"trajectories": _trajectories(result)}
    return with_lines(result, network_tables(result, wanted))


def _geodesics(result: xarray.Dataset) -> Layer:
    origin = result["geodesic_origin"].values
    columns = {"origin": origin + 1}
    if "origin_name" in result:
        # The maps are in the order of their first trips, and those of one district follow one another.
        maps, first_trip = np.unique(result["trip_origin"].values, return_index=True)
        trip = first_trip[np.searchsorted(maps, origin, side="right") - 1]
        is_reversed = result["origin_reversed"].values[origin] if "origin_reversed" in result else False
        columns["origin_name"] = np.where(is_reversed, "", result["origin_name"].values[trip])
    return Layer(columns, [line[::-1] for line in traced_lines(result["geodesic_x"], result["geodesic_y"])])


def _trajectories(result: xarray.Dataset) -> Layer:
    numbers = {"vehicle": np.arange(result.sizes["vehicle"]) + 1, "group": result["vehicle_group"].values + 1}
    figures = columns_of(result, **{name: f"vehicle_{name}" for name in ("departure", "arrival", "cost")})
    return Layer(numbers | figures, traced_lines(result["vehicle_x"], result["vehicle_y"]))


def _features(layer: Layer, crs: Any) -> list[dict[str, Any]]:
    vertices, counts = gathered(layer.lines or ())
    if crs is not None:
        vertices = transform(vertices, crs, parse_crs(LONGITUDE_LATITUDE))
    rows = zip(*map(to_json_types, layer.columns.values()), strict=True)
    features = []
    for line, row in zip(np.split(vertices, np.cumsum(counts))[:-1], rows, strict=True):
        is_known = len(line) and np.isfinite(line).all()
        geometry = {"type": "LineString", "coordinates": line.tolist()} if is_known else None
        properties = dict(zip(layer.columns, row, strict=True))
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return features


def _with_distinct_names(columns: Columns) -> Columns:
    """Return the columns under names that differ in more than their case. One that is taken gets a number."""
    taken = set(_RESERVED)
    renamed = {}
    for wanted, values in columns.items():
        names = (f"{wanted}_{number}" if number > 1 else wanted for number in count(1))
        name = next(name for name in names if name.lower() not in taken)
        taken.add(name.lower())
        renamed[name] = values
    return renamed


def _warn_of_missing_lines(layer: str, missing: int) -> None:
    if missing:
        warn(f"{layer}: for lack of coordinates, no geometry is written for {counted(missing, 'feature')}.")
