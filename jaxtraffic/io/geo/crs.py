"""Coordinate reference systems (CRS), as objects of pyproj."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.io.geo import library

LONGITUDE_LATITUDE = "OGC:CRS84"
_UNIT_NAMES = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft", "Statute mile": "mi"}


class Extent(NamedTuple):
    """The rectangle that a file covers, as its south-west and north-east corners [2, 2], and its CRS or None."""

    corners: NDArray
    crs: Any

    def transformed(self, crs: Any) -> NDArray:
        """Return the corners of the rectangle that holds this one in another CRS."""
        if crs is None or self.crs is None or crs == self.crs:
            return self.corners
        return np.reshape(_transformer(self.crs, crs).transform_bounds(*self.corners.ravel()), (2, 2))

    def meets(self, corners: NDArray, crs: Any) -> bool:
        """Return whether this rectangle overlaps one in another CRS."""
        own = self.transformed(crs)
        return bool((own[0] <= corners[1]).all() and (corners[0] <= own[1]).all())


def parse_crs(text: str) -> Any:
    """Return the CRS of an EPSG code, a PROJ string or WKT."""
    pyproj = library("pyproj", "a coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(text).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(f'{text[:60]!r} is no coordinate reference system. Give one such as "EPSG:32633".') from None


def transform(points: NDArray, source: Any, target: Any) -> NDArray:
    """Return points [..., 2] in another CRS. Longitude comes before latitude. With no CRS, they stay as they are."""
    if source is None or target is None or source == target:
        return points
    return np.stack(_transformer(source, target).transform(points[..., 0], points[..., 1]), axis=-1)


def could_be_degrees(points: NDArray) -> bool:
    """Return whether all points [..., 2] are within the range of longitude and latitude."""
    return not ((np.abs(points[..., 0]) > 180).any() or (np.abs(points[..., 1]) > 90).any())


def utm_zone(point: NDArray, metres_per_unit: float = 1.0) -> Any:
    """Return the zone of the Universal Transverse Mercator projection that holds a longitude and latitude."""
    longitude, latitude = point
    zone = 1 + int((longitude + 180) // 6 % 60)
    if metres_per_unit == 1:
        return parse_crs(f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}")
    return parse_crs(f"+proj=utm +zone={zone} {'+south' * int(latitude < 0)} +datum=WGS84 +to_meter={metres_per_unit}")


def length_unit(crs: Any) -> str:
    """Return the short name of a projected CRS's unit of length."""
    name = crs.axis_info[0].unit_name
    return _UNIT_NAMES.get(name, name)


@lru_cache
def _transformer(source: Any, target: Any) -> Any:
    pyproj = library("pyproj", "a coordinate reference system")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{source.name} cannot be converted to {target.name}. Give all maps a CRS on the earth."
        ) from None
