"""From shapely's geometries to outlines."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data.geometry import import_shapely
from sqlgp._data.outlines import Outlines
from sqlgp._data.pooling import Runs
from sqlgp._data.unwrapping import jumps, unwrapped
from sqlgp._runtime.limits import LARGEST_NUMBER
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._runtime.warnings import SqlgpWarning, warn

_POLYGON = 3  # shapely's number for the type; those above it are collections
_STRIP = 50  # times as high as wide


def _refuse(faulty: Flags, labels: NDArray[Any], fault: str) -> None:
    for label in labels[faulty][:1].tolist():
        raise ValueError(f"The geometry of area {label!r} {fault}.")


def _polygons_in(geometries: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    """The single polygons within collections of any depth, and the geometry that each is from."""
    shapely, owner = import_shapely(), np.arange(len(geometries))
    while (shapely.get_type_id(geometries) > _POLYGON).any():
        geometries, source = shapely.get_parts(geometries, return_index=True)
        owner = owner[source]
    kept = (shapely.get_type_id(geometries) == _POLYGON) & ~shapely.is_empty(geometries)
    return geometries[kept], owner[kept]


def check_geometries(geometries: NDArray[Any], labels: NDArray[Any]) -> None:
    shapely = import_shapely()
    _refuse(~shapely.is_valid_input(geometries), labels, "is not a shapely geometry")
    absent = shapely.is_missing(geometries) | shapely.is_empty(geometries)
    _refuse(absent, labels, "is empty or missing. Drop it, or mend the boundary file")
    vertices, owner = shapely.get_coordinates(geometries, return_index=True)
    wild = ~(np.abs(vertices) <= LARGEST_NUMBER).all(axis=1)
    _refuse(np.isin(np.arange(len(labels)), owner[wild]), labels, "has a vertex that is not finite")


def _crossing(geometries: NDArray[Any]) -> Integers:
    """Those with an edge that jumps the date line."""
    shapely = import_shapely()
    polygons, owner = _polygons_in(geometries)
    west, _, east, _ = shapely.bounds(polygons).T
    wide = np.flatnonzero(east - west > 180)
    return np.unique(owner[[at for at in wide if jumps(polygons[at])]])


def warn_of_strips(geometries: NDArray[Any], labels: NDArray[Any]) -> None:
    """A box of the world that stops well short of the date line reads as a strip across it."""
    for at in _crossing(geometries):
        for polygon in filter(jumps, _polygons_in(geometries[at : at + 1])[0]):
            west, south, east, north = unwrapped(polygon).bounds
            if north - south > _STRIP * (east - west):
                warn(
                    f"The area {labels[at : at + 1].tolist()[0]!r} is taken as a strip "
                    f"{east - west:g} degrees wide, since its edges go the short way round. If it "
                    "goes round the globe, add vertices with segmentize(90).",
                    SqlgpWarning,
                )
                return


def differ_on_sphere(geometries: NDArray[Any], points: Floats | None) -> bool:
    """Whether these could be degrees, and would then mean something else than on a plane."""
    vertices = import_shapely().get_coordinates(geometries)
    both = vertices if points is None else np.vstack([vertices, points])
    if (np.abs(both) > (360, 90)).any():
        return False
    return (points is not None and np.abs(both[:, 0]).max() >= 180) or len(
        _crossing(geometries)
    ) > 0


def outlines_of(geometries: NDArray[Any], labels: NDArray[Any], on_sphere: bool) -> Outlines:
    """An invalid geometry is the union of its polygons, each made valid."""
    shapely, geometries = import_shapely(), geometries.copy()
    for at in _crossing(geometries) if on_sphere else ():
        polygons = _polygons_in(geometries[at : at + 1])[0]
        geometries[at] = shapely.GeometryCollection(list(map(unwrapped, polygons)))
    is_collection = shapely.get_type_id(geometries) == shapely.GeometryType.GEOMETRYCOLLECTION
    for at in np.flatnonzero(~shapely.is_valid(geometries) | is_collection):
        with np.errstate(invalid="ignore"):  # which an empty ring sets in older GEOS
            mended = shapely.make_valid(_polygons_in(geometries[at : at + 1])[0])
        geometries[at] = shapely.union_all(_polygons_in(mended)[0])
    polygons, area = _polygons_in(geometries)
    has_size = shapely.area(polygons) > 0
    polygons, area = polygons[has_size], area[has_size]
    fault = (
        "has no area. For points, use Areas.from_points; give a line a buffer, and a ring round a "
        "pole its CRS"
    )
    _refuse(~np.isin(np.arange(len(labels)), area), labels, fault)
    rings, part = shapely.get_rings(polygons, return_index=True)
    has_vertices = ~shapely.is_empty(rings)
    rings, part = rings[has_vertices], part[has_vertices]
    is_shell = np.isin(np.arange(len(rings)), Runs(part).starts)
    rings = np.where(shapely.is_ccw(rings) == is_shell, rings, shapely.reverse(rings))
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    return Outlines(vertices, *(number.astype(np.int64) for number in (ring, part, area)))
