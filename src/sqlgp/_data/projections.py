"""What pyproj knows about a coordinate system. It came with GeoPandas, as did the system."""

from functools import lru_cache
from typing import Any

import numpy as np

from sqlgp._runtime.types import Floats

_UNNAMED = ("unknown", "d_unknown", "not specified", "not_specified")
_METRES_A_RADIAN = 6.4e6
_ROUNDING = 0.05  # metres, from the digits that a spelling drops
_SAME_SHIFT = 20  # metres; the published shifts of one datum differ by less


def _parsed(wkt: str) -> Any:
    from pyproj import CRS

    return CRS(wkt)


def _horizontal(crs: Any) -> Any:
    """Without a height system, or a shift to another datum."""
    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs if crs.is_bound else crs.sub_crs_list[0]
    return crs


def _unit(crs: Any) -> float:
    """Of x, in radians or metres."""
    return float(crs.axis_info[0].unit_conversion_factor)


@lru_cache(maxsize=32)
def angular_unit(wkt: str) -> tuple[str, float] | None:
    """The name and the size in degrees of a geographic system's unit."""
    if not (crs := _horizontal(_parsed(wkt))).is_geographic:
        return None
    return crs.axis_info[0].unit_name, round(float(np.degrees(_unit(crs))), 9)


@lru_cache(maxsize=32)
def region_of_use(wkt: str) -> tuple[float, float, float, float] | None:
    """West, south, east and north in degrees, if the system says where it applies."""
    crs = _parsed(wkt)
    region = crs.area_of_use or _horizontal(crs).area_of_use
    return None if region is None else tuple(region.bounds)


def _may_share_datum(a: Any, b: Any) -> bool:
    """A PROJ string names few datums. Of the others it keeps only the ellipsoid."""
    names = [crs.datum.name.lower().removesuffix(" ensemble") for crs in (a, b)]
    if any(name.startswith(_UNNAMED) for name in names):
        ours, theirs = a.ellipsoid, b.ellipsoid
        major = abs(ours.semi_major_metre - theirs.semi_major_metre)
        return bool(max(major, abs(ours.semi_minor_metre - theirs.semi_minor_metre)) < _ROUNDING)
    return names[0] == names[1] or a.datum == b.datum or a.equals(b, ignore_axis_order=True)


def _agree(source: Any, a: Any, b: Any, region: tuple[float, ...], metres: float) -> bool:
    """Whether a and b give the same x and y to places all over a region of a geographic system."""
    from pyproj import Transformer

    west, south, east, north = region
    ticks = np.linspace(west, east, 24), np.linspace(south, north, 12)
    x, y = (np.radians(tick).ravel() / _unit(source) for tick in np.meshgrid(*ticks))
    found: Floats = np.array(
        [Transformer.from_crs(source, crs, always_xy=True).transform(x, y) for crs in (a, b)]
    )
    ours, theirs = found[:, :, np.isfinite(found).all(axis=(0, 1))]
    tolerance = metres / _unit(a) / (_METRES_A_RADIAN if a.is_geographic else 1)
    close = np.isclose(ours, theirs, rtol=1e-8, atol=tolerance).all(axis=0)
    # Near its singular points, a projection magnifies the rounding of its parameters.
    return bool(close.sum() > 0.8 * len(close))


@lru_cache(maxsize=32)
def same_coordinates(wkt_a: str, wkt_b: str) -> bool:
    """Whether two systems have one datum, and give each place the same x and y.

    pyproj's own comparison also minds heights, names and the order of projected axes. GeoPandas
    keeps x first whatever that order is.
    """
    from pyproj.exceptions import ProjError

    whole = _parsed(wkt_a), _parsed(wkt_b)
    a, b = map(_horizontal, whole)
    if whole[0].equals(whole[1], ignore_axis_order=True):
        return True
    if a.geodetic_crs is None or b.geodetic_crs is None:
        return bool(a.equals(b))
    if not _may_share_datum(a.geodetic_crs, b.geodetic_crs):
        return False
    world = -173, -83, 173, 83
    west, south, east, north = region_of_use(wkt_a) or region_of_use(wkt_b) or world
    # Towards the edges of its region, PROJ may know no shift for a datum.
    x, y = west + (east - west) % 360 / 2, (south + north) / 2
    middle = x - 0.1, y - 0.1, x + 0.1, y + 0.1
    source = a.geodetic_crs
    while source.is_derived:  # a rotated pole
        source = source.source_crs
    try:
        return _agree(source, a, b, world, _ROUNDING) and (
            not any(crs.is_bound for crs in whole)
            or _agree(_parsed("OGC:CRS84"), whole[0], whole[1], middle, _SAME_SHIFT)
        )
    except ProjError:  # a method that PROJ cannot work out
        return False
