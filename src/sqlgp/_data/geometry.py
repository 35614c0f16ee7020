"""Reading shapely's geometries and GeoPandas's objects, and their coordinate systems."""

import sys
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqlgp._runtime.warnings import SqlgpWarning, warn


class Crs(NamedTuple):
    """A coordinate reference system."""

    name: str
    wkt: str
    is_geographic: bool


def import_shapely() -> ModuleType:
    try:
        import shapely
    except ImportError as error:
        raise ImportError("Polygons need shapely: pip install 'sqlgp[geo]'.") from error
    return shapely


def common_crs(a: Crs | None, b: Crs | None, of_a: str, of_b: str) -> Crs | None:
    """The system of either, or an error if both have one and they differ."""
    if a is None or b is None or a.wkt == b.wkt:
        return a or b
    from pyproj import CRS  # which came with GeoPandas

    if CRS(a.wkt).equals(b.wkt, ignore_axis_order=True):
        return a
    raise ValueError(
        f"The CRS of {of_a} is {a.name}, but that of {of_b} is {b.name}. Convert one with to_crs."
    )


def check_crs(crs: Crs | None, is_flat: bool, of: str) -> None:
    """Whether a system suits the metric."""
    if crs is None or crs.is_geographic != is_flat:
        return
    if not is_flat:
        raise ValueError(
            f"The CRS of {of} is projected ({crs.name}), but metric='lonlat' takes degrees. Use "
            "the default metric, or convert with to_crs(4326)."
        )
    warn(
        f"The CRS of {of} is geographic ({crs.name}), and its degrees are taken as a plane. Pass "
        "metric='lonlat', or project with to_crs.",
        SqlgpWarning,
    )


def as_geometries(data: Any) -> tuple[NDArray[Any], Crs | None] | None:
    """The geometries of a GeoPandas object or a sequence, or None for anything else."""
    if (shapely := sys.modules.get("shapely")) is None:
        return None
    if (geopandas := sys.modules.get("geopandas")) and isinstance(data, geopandas.GeoDataFrame):
        data = data if data.active_geometry_name is None else data.geometry
    kind = getattr(getattr(data, "dtype", None), "name", None)
    if kind == "geometry":
        crs = getattr(getattr(data, "array", data), "crs", None)
        return np.asarray(data), crs and Crs(crs.name, crs.to_wkt(), crs.is_geographic)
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
    return points, crs
