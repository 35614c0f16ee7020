"""Reading shapely's geometries and GeoPandas's objects, and their coordinate systems."""

import re
import sys
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqlgp._data.projections import angular_unit, region_of_use, same_coordinates
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import SqlgpWarning, warn

# A shape may run past the end of 0 to 360, and a cell at a pole past that.
_MOST_DEGREES = np.array([540, 95])


class Crs(NamedTuple):
    """A coordinate reference system."""

    name: str
    wkt: str
    is_geographic: bool  # and in degrees; other angles are only ever taken as a plane


def import_shapely() -> ModuleType:
    try:
        import shapely
    except ImportError as error:
        raise ImportError("Polygons need shapely: pip install 'sqlgp[geo]'.") from error
    return shapely


def common_crs(a: Crs | None, b: Crs | None, of_a: str, of_b: str) -> Crs | None:
    """The system of either, or an error if both have one and they differ."""
    if a is None or b is None or a.wkt == b.wkt or same_coordinates(a.wkt, b.wkt):
        return a or b
    other = "another of that name" if a.name == b.name else b.name
    raise ValueError(
        f"The CRS of {of_a} is {a.name}, but that of {of_b} is {other}. Convert one with to_crs."
    )


def check_crs(crs: Crs | None, is_flat: bool, of: str) -> None:
    """Whether a system suits the metric. It reads the text, as a saved one comes without pyproj."""
    if crs is None:
        return
    has_angles = crs.is_geographic or ("GEOGCRS[" in crs.wkt and "PROJCRS[" not in crs.wkt)
    if is_flat:
        if has_angles:
            unit, first = (
                ("degrees", "Pass") if crs.is_geographic else ("angles", "Use to_crs(4326) and")
            )
            warn(
                f"The CRS of {of} is geographic ({crs.name}), and its {unit} are taken as a plane. "
                f"{first} metric='lonlat', or project with to_crs.",
                SqlgpWarning,
            )
    elif not crs.is_geographic:
        raise ValueError(
            f"The CRS of {of} is {'in another unit' if has_angles else 'projected'} ({crs.name}), "
            "but metric='lonlat' takes degrees. Use the default metric, or convert with "
            "to_crs(4326)."
        )
    elif re.search(r'PRIMEM\["[^"]*",(?!0[,\]])|DERIVINGCONVERSION', crs.wkt):
        warn(
            f"The CRS of {of} ({crs.name}) does not count longitudes from Greenwich, and "
            "coordinates without a CRS are taken to count as it does. Convert with to_crs(4326).",
            SqlgpWarning,
        )


def check_coordinates(points: Floats, crs: Crs | None, of: str, whose: str = "its") -> None:
    """Whether (n, 2) coordinates can be in a system. Any that are not finite are passed over."""
    if crs is None or not len(points := points[np.isfinite(points).all(axis=1)]):
        return
    if (unit := angular_unit(crs.wkt)) is None:
        if _are_degrees_in(points, region_of_use(crs.wkt)):
            warn(
                f"The coordinates of {of} look like longitudes and latitudes, but {whose} CRS is "
                f"projected ({crs.name}). If they are, label them with set_crs(4326, "
                "allow_override=True), and then convert with to_crs.",
                SqlgpWarning,
            )
        return
    for x, y in points[(np.abs(points) > _MOST_DEGREES / unit[1]).any(axis=1)][:1]:
        raise ValueError(
            f"({x:g}, {y:g}) in {of} is no longitude and latitude, but {whose} CRS is geographic "
            f"({crs.name}, by the {unit[0]}). A GeoJSON file that names no CRS is read as WGS 84, "
            "whatever it holds. Give the true CRS, or None, with set_crs(..., "
            "allow_override=True); or see whether x and y are swapped."
        )


def _are_degrees_in(points: Floats, region: tuple[float, float, float, float] | None) -> bool:
    """Small numbers alone show nothing, unless as degrees they lie just where a system applies."""
    if region is None or (np.abs(points) > (360, 90)).any():
        return False
    (west, south, east, north), (x, y) = region, np.median(points, axis=0)
    return bool((x - west) % 360 <= (east - west) % 360 > 0 and south <= y <= north)


def _read_crs(crs: Any) -> Crs:
    if crs.is_geocentric:
        raise ValueError(
            f"The CRS {crs.name} is geocentric, so x and y alone are no location. Convert with "
            "to_crs(4326), or to a projected CRS."
        )
    unit = angular_unit(wkt := crs.to_wkt())
    return Crs(crs.name, wkt, unit is not None and unit[1] == 1)


def as_geometries(data: Any) -> tuple[NDArray[Any], Crs | None] | None:
    """The geometries of a GeoPandas object or a sequence, or None for anything else."""
    if (shapely := sys.modules.get("shapely")) is None:
        return None
    if (geopandas := sys.modules.get("geopandas")) and isinstance(data, geopandas.GeoDataFrame):
        data = data if data.active_geometry_name is None else data.geometry
    kind = getattr(getattr(data, "dtype", None), "name", None)
    if kind == "geometry":
        crs = getattr(getattr(data, "array", data), "crs", None)
        return np.asarray(data), crs and _read_crs(crs)
    if isinstance(data, list | tuple) or (kind == "object" and data.ndim == 1):
        first = next((item for item in data if item is not None), None)
        if isinstance(first, shapely.Geometry):
            return np.fromiter(data, dtype=object, count=len(data)), None
    return None


def read_points(data: Any, name: str) -> tuple[Any, Crs | None]:
    """The x and y of point geometries, with their system. Anything else is left as it is."""
    if (found := as_geometries(data)) is None:
        return data, None
    (geometries, crs), shapely = found, import_shapely()
    kinds = shapely.get_type_id(geometries)
    for row in np.flatnonzero(kinds > 0)[:1]:
        raise ValueError(
            f"{name} has a {geometries[row].geom_type} in row {row}, where a point should be. For "
            "polygons, pass sqlgp.Areas.from_polygons(...)."
        )
    points = np.full((len(geometries), 2), np.nan)
    coordinates, rows = shapely.get_coordinates(geometries, return_index=True)
    points[rows] = coordinates
    check_coordinates(coordinates, crs, name)
    return points, crs
