"""Export a stored result: its fields as GeoTIFF, its links and paths as GeoJSON, and its skims as OMX."""

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxtraffic.core.memory import require_memory
from jaxtraffic.errors import InputError, counted, warn
from jaxtraffic.io.folders.staging import staged, staged_files
from jaxtraffic.io.geo import library
from jaxtraffic.io.geo.crs import LONGITUDE_LATITUDE, could_be_degrees, parse_crs, transform
from jaxtraffic.io.results.writing import to_json_types
from jaxtraffic.io.tables import omx
from jaxtraffic.network.ids import as_ids
from jaxtraffic.numerics.indexing import ranks_within

# These fields say where things are, and so have values on blocked nodes too.
_EVERYWHERE = {"mask", "centre"}
# These live on the edges between nodes, along the axis of that number.
_ON_EDGES = {"flux_x": 0, "flux_y": 1}
_LINK_FIGURES = ("volume", "cost", "travel_time", "marginal_toll", "capacity", "user_volume")
_LINESTRING = re.compile(r"\s*LINESTRING[ ZM]*\(([-+0-9.eE, ]+)\)\s*", re.I)
# Each matrix is made of one variable. A pair that is listed several times has the sum of its volumes.
_VOLUMES = {"demand": "demand", "volume": "od_volume"}
_SKIMS = {name: f"od_{name}" for name in ("cost", "time", "distance", "toll")}


def export_result(dataset: xarray.Dataset, folder: Path, file_format: str, inputs: Collection[Path]) -> list[str]:
    """Write a result into the folder in that format, and return the files' names. None may replace an input."""
    write = {"geotiff": _write_maps, "geojson": _write_lines, "omx": _write_skims}[file_format]
    with staged(folder, inputs) as scratch:
        write(dataset, scratch)
        return [file.name for file in staged_files(scratch)]


def _write_maps(dataset: xarray.Dataset, folder: Path) -> None:
    """Write a file for each field, north up, with a pixel centred on each node and a band for each time or origin."""
    if not {"x", "y"} <= dataset.sizes.keys():
        raise InputError(f"a result of {dataset.attrs['model']} has no grid. Export its links with --format geojson.")
    if "crs" not in dataset:
        warn("the result has no coordinate reference system, so the files have none. Give the scenario a grid.crs.")
    for name, field in dataset.data_vars.items():
        if field.dims[-2:] != ("x", "y"):
            continue
        if "group" not in field.dims:
            _write_geotiff(folder / f"{name}.tif", dataset, field)
        elif dataset.sizes["group"] == 1:
            _write_geotiff(folder / f"{name}.tif", dataset, field.isel(group=0))
        else:
            for group in range(dataset.sizes["group"]):
                _write_geotiff(folder / f"{name}_{group + 1}.tif", dataset, field.isel(group=group))
            if name == "density":
                _write_geotiff(folder / "density.tif", dataset, field, lambda groups: groups.sum(axis=0))


def _write_geotiff(
    path: Path, dataset: xarray.Dataset, field: xarray.DataArray, to_map: Callable[[NDArray], NDArray] = np.asarray
) -> None:
    """Write a field one band at a time, since it may not fit in memory. `to_map` makes a band into an array [x, y]."""
    rasterio = library("rasterio", "writing a GeoTIFF")
    spacing = dataset.attrs["spacing"]
    west = float(dataset["x"][0]) - spacing / 2
    north = float(dataset["y"][-1]) + spacing / 2
    is_everywhere = field.name in _EVERYWHERE
    is_open = dataset["mask"].values
    field = field if field.ndim > 2 else field.expand_dims("band")
    dtype = np.dtype(np.uint8 if is_everywhere else np.promote_types(field.dtype, np.float32))
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=dataset.sizes["x"],
        height=dataset.sizes["y"],
        count=len(field),
        dtype=dtype,
        crs=dataset["crs"].attrs["crs_wkt"] if "crs" in dataset else None,
        transform=rasterio.Affine(spacing, 0, west, 0, -spacing, north),
        nodata=None if is_everywhere else np.nan,
        compress="deflate",
        interleave="band",
        photometric="minisblack",
        bigtiff="if_safer",
    ) as raster:
        raster.units = [field.attrs.get("units", "")] * len(field)
        for band, layer in enumerate(field, start=1):
            values = to_map(layer.values).astype(dtype)
            if field.name in _ON_EDGES:
                values = (values + np.roll(values, 1, _ON_EDGES[str(field.name)])) / 2  # The last edge has no flux.
            if not is_everywhere:
                values = np.where(is_open & np.isfinite(values), values, np.nan)
            raster.write(values.T[::-1], band)
            which = f", time {float(layer['time']):g}" if "time" in layer.coords else ""
            which += f", origin {band}" if field.dims[0] == "origin" else ""
            raster.set_band_description(band, field.attrs["long_name"] + which)


class _Lines(NamedTuple):
    """The vertices [vertex, 2] of each line, and the columns of the lines' properties."""

    vertices: Sequence[NDArray]
    properties: Mapping[str, Any]


def _write_lines(dataset: xarray.Dataset, folder: Path) -> None:
    """Write a file for each kind of line that the result has, in longitude and latitude if its CRS is known."""
    layers = {"wardrop": _geodesics, "pdue": _trajectories, "assignment": _assigned, "ctm": _rerouted}
    crs = dataset["crs"].attrs["crs_wkt"] if "crs" in dataset else dataset.attrs.get("crs")
    is_network = "link" in dataset.sizes
    if is_network and not ("node_x" in dataset and np.isfinite(dataset["node_x"]).any()):
        raise InputError("the network's nodes have no coordinates. Give them x and y, and run the scenario again.")
    if crs is None and not (is_network and could_be_degrees(_nodes(dataset))):
        warn(
            "the result has no coordinate reference system, so the files hold its own coordinates, which a GIS will "
            f"take for longitude and latitude. Give the scenario a {'network_crs' if is_network else 'grid.crs'}."
        )
    for name, lines in layers[dataset.attrs["model"]](dataset).items():
        _write_geojson(folder / f"{name}.geojson", lines, crs)


def _write_geojson(path: Path, lines: _Lines, crs: str | None) -> None:
    points = np.concatenate([np.zeros((0, 2)), *lines.vertices])
    if crs is not None:
        points = transform(points, parse_crs(crs), parse_crs(LONGITUDE_LATITUDE))
    columns = {name: to_json_types(np.asarray(values)) for name, values in lines.properties.items()}
    features = []
    for number, line in enumerate(np.split(points, np.cumsum([len(own) for own in lines.vertices], dtype=int))[:-1]):
        is_known = len(line) > 1 and np.isfinite(line).all()
        geometry = {"type": "LineString", "coordinates": line.tolist()} if is_known else None
        properties = {name: values[number] for name, values in columns.items()}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    if missing := sum(feature["geometry"] is None for feature in features):
        warn(f"{path.name}: {counted(missing, 'feature')} lack coordinates, and are written with no geometry.")
    with path.open("w", encoding="utf-8") as file:
        json.dump({"type": "FeatureCollection", "features": features}, file, allow_nan=False, ensure_ascii=False)


def _polylines(x: xarray.DataArray, y: xarray.DataArray) -> list[NDArray]:
    """Return each row's vertices, without its padding of NaN and the stretches in which it stands still."""
    lines = [row[np.isfinite(row).all(axis=1)] for row in np.stack([x.values, y.values], axis=-1).astype(float)]
    return [np.concatenate([line[:-1][np.diff(line, axis=0).any(axis=1)], line[-1:]]) for line in lines]


def _geodesics(dataset: xarray.Dataset) -> dict[str, _Lines]:
    lines = [line[::-1] for line in _polylines(dataset["geodesic_x"], dataset["geodesic_y"])]
    origin = dataset["geodesic_origin"].values
    properties = {"origin": origin + 1}
    if "origin_name" in dataset:
        _, first_trip = np.unique(dataset["trip_origin"].values, return_index=True)
        properties["origin_name"] = dataset["origin_name"].values[first_trip[origin]]
    return {"paths": _Lines(lines, properties)}


def _trajectories(dataset: xarray.Dataset) -> dict[str, _Lines]:
    properties = {name: dataset[f"vehicle_{name}"].values for name in ("departure", "arrival", "cost")}
    numbers = {"vehicle": np.arange(dataset.sizes["vehicle"]) + 1, "group": dataset["vehicle_group"].values + 1}
    return {"trajectories": _Lines(_polylines(dataset["vehicle_x"], dataset["vehicle_y"]), numbers | properties)}


def _assigned(dataset: xarray.Dataset) -> dict[str, _Lines]:
    figures = {name: dataset[name].values for name in _LINK_FIGURES if name in dataset}
    for prefix, names, volumes in (
        ("volume", "class_name", "class_volume"),
        ("selected", "selection_name", "selected_volume"),
    ):
        if names in dataset:
            rows = zip(dataset[names].values, dataset[volumes].values, strict=True)
            figures |= {f"{prefix}_{name}": row for name, row in rows}
    links = _links(dataset, figures)
    if "path_trip" not in dataset:
        return {"links": links}
    trip = dataset["path_trip"].values
    properties = {name: dataset[name].values[trip] for name in ("o_zone_id", "d_zone_id")}
    if "trip_class" in dataset:
        properties["class"] = dataset["class_name"].values[dataset["trip_class"].values[trip]]
    properties |= {name: dataset[f"path_{name}"].values for name in ("volume", "cost")}
    paths = np.split(dataset["path_link"].values, np.cumsum(dataset["path_link_count"].values))[:-1]
    return {"links": links, "paths": _Lines(_joined(links, paths), properties)}


def _rerouted(dataset: xarray.Dataset) -> dict[str, _Lines]:
    links = _links(dataset, {name: dataset[name].values for name in ("volume", "initial_volume")})
    trip = dataset["path_trip"].values
    departures = dataset.attrs["time_step"] * dataset["demand"].values[:, trip]
    properties = {
        "origin": dataset["trip_origin"].values[trip],
        "destination": dataset["trip_destination"].values[trip],
        "path": ranks_within(trip) + 1,
        "volume": (departures * dataset["share"].values).sum(axis=0),
        "initial_volume": (departures * dataset["initial_share"].values).sum(axis=0),
    }
    paths = [row[row >= 0] for row in dataset["path_links"].values]
    return {"links": links, "paths": _Lines(_joined(links, paths), properties)}


def _nodes(dataset: xarray.Dataset) -> NDArray:
    return np.stack([dataset["node_x"].values, dataset["node_y"].values], axis=1)


def _links(dataset: xarray.Dataset, figures: Mapping[str, NDArray]) -> _Lines:
    """Return the links, each along its own geometry if it has one, and otherwise straight between its nodes."""
    ends = np.stack([dataset["from_node"].values, dataset["to_node"].values], axis=1)
    lines = list(_nodes(dataset)[ends])
    for link, text in enumerate(dataset["link_geometry"].values.tolist() if "link_geometry" in dataset else ()):
        lines[link] = _along(text, lines[link])
    start, end = dataset["node_id"].values[ends.T]
    return _Lines(lines, {"link_id": dataset["link_id"].values, "from_node_id": start, "to_node_id": end, **figures})


def _along(text: str, ends: NDArray) -> NDArray:
    """Return the vertices of a WKT line in the direction of travel, or the link's ends if the text is no such line."""
    match = _LINESTRING.fullmatch(text)
    try:
        line = np.array([vertex.split()[:2] for vertex in match[1].split(",")], float) if match else ends
    except ValueError:
        return ends
    if line.shape[1] != 2:
        return ends
    return line[::-1] if np.abs(line[[-1, 0]] - ends).sum() < np.abs(line[[0, -1]] - ends).sum() else line


def _joined(links: _Lines, paths: Sequence[NDArray]) -> list[NDArray]:
    lines = links.vertices
    return [np.concatenate([lines[path[0]][:1], *(lines[link][1:] for link in path.tolist())]) for path in paths]


def _write_skims(dataset: xarray.Dataset, folder: Path) -> None:
    """Write `skims.omx`, with a matrix of each skim, of the trips and of each selection of links, for each class."""
    if dataset.attrs["model"] != "assignment":
        raise InputError(f"a result of {dataset.attrs['model']} has no skims between zones. Choose another format.")
    ends = np.stack([dataset[name].values for name in ("o_zone_id", "d_zone_id")], dtype=object)
    zones, index = np.unique(as_ids(ends), return_inverse=True)
    size = len(zones)
    origin, destination = index.reshape(2, -1)
    cell = size * origin + destination
    classes = {"": np.ones(len(cell), bool)}
    if "trip_class" in dataset:
        classes = {f"_{name}": dataset["trip_class"].values == k for k, name in enumerate(dataset["class_name"].values)}
    selections = dataset["selection_name"].values.tolist() if "selection_name" in dataset else []
    needed = 16 * size**2 * len(classes) * (len(_VOLUMES | _SKIMS) + len(selections))
    require_memory(needed, f"the matrices of {size:,} zones", "Use skims.csv.")

    matrices: list[tuple[str, NDArray]] = []
    for suffix, rows in classes.items():
        for name, variable in _VOLUMES.items():
            matrices.append((name + suffix, np.bincount(cell[rows], dataset[variable].values[rows], size**2)))
        for number, name in enumerate(selections):
            selected = dataset["selected_od_volume"].values[number, rows]
            matrices.append((f"selected_{name}{suffix}", np.bincount(cell[rows], selected, size**2)))
        for name, variable in _SKIMS.items():
            if variable in dataset:
                skim = np.where(np.eye(size), 0, np.nan).ravel()
                skim[cell[rows]] = dataset[variable].values[rows]
                matrices.append((name + suffix, skim))
    if missing := np.isnan([cells for name, cells in matrices if name.startswith("cost")]).any(axis=0).sum():
        warn(
            f"there are no trips for {counted(missing, 'pair')} of zones, whose skims are therefore NaN. Solve with "
            'skims = "all" to fill them.'
        )
    omx.write(folder / "skims.omx", [(name, cells.reshape(size, size)) for name, cells in matrices], zones)
