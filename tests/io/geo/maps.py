"""A small city in UTM coordinates, and writers of the files that a GIS would make of it."""

import json

import numpy as np
import rasterio
from pyproj import Transformer

from jaxtraffic.io.scenarios.geometry import build_grid, locate_city
from jaxtraffic.io.wardrop.settings import WardropSettings

UTM = "EPSG:32633"
# The city has 21 × 13 nodes, of which this is the south-west one.
CORNER = np.array([389_000.0, 5_819_000.0])
SPACING = 100.0
SHAPE = (21, 13)
MASK = np.ones(SHAPE, np.uint8)
MASK[10, 4:] = 0  # A river, with a bridge in the south.
SPEED = np.where(MASK, 30.0 + np.add.outer(np.arange(21), 2 * np.arange(13)), -9999)


def write_tif(path, values, corner=CORNER, spacing=SPACING, crs=UTM, **options):
    """Write an array [i, j] with the centre of its south-west pixel at the corner."""
    west, south = np.asarray(corner) - spacing / 2
    width, height = values.shape
    place = rasterio.Affine(spacing, 0, west, 0, -spacing, south + height * spacing)
    options = {"crs": crs, "transform": place, "dtype": values.dtype, "count": 1} | options
    with rasterio.open(path, "w", driver="GTiff", width=width, height=height, **options) as raster:
        raster.write(values.T[::-1], 1)


def degrees(points, crs="EPSG:4326"):
    """Return the longitude and latitude, or other coordinates, of points that are given in metres from the corner."""
    x, y = np.moveaxis(CORNER + np.asarray(points, float), -1, 0)
    return np.stack(Transformer.from_crs(UTM, crs, always_xy=True).transform(x, y), axis=-1).tolist()


def ring(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def feature(kind, points, **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": points}}


def write_geojson(path, *features, **members):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))


def write_scenario(folder, text, model="wardrop"):
    path = folder / "city.toml"
    path.write_text(f'model = "{model}"\n{text}')
    return path


def grid_and_fields(folder, named=None, of_cells=False, obstacles=(), **section):
    """Return the grid and the fields that these keys of [grid] give, without building a problem."""
    scenario = {"model": "wardrop", "trips": "trips.csv", "grid": section, "obstacles": list(obstacles)}
    settings = WardropSettings.model_validate(scenario | {"fields": named or {}})
    places, city = locate_city(settings, folder, of_cells)
    return build_grid(settings, places, settings.fields, folder, city, of_cells)


def write_city(folder):
    """Write the city as two GeoTIFFs and a scenario, whose path is returned."""
    write_tif(folder / "mask.tif", MASK)
    write_tif(folder / "speed.tif", SPEED.astype(np.int16), nodata=-9999)
    origin = (CORNER + np.array([200, 1000])).tolist()
    return write_scenario(
        folder,
        f"""
        cost = "(1 + sqrt(intensity)) / speed"
        trips = [{{ origin = {origin}, destination = {degrees([1800, 900])}, volume = 500 }}]
        fields.speed = "speed.tif"
        grid.mask = "mask.tif"
        """,
    )
