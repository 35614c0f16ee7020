"""Areas that share much of their ground or of their members."""

import numpy as np

from sqlgp._data.outlines import Finder
from sqlgp._data.pooling import number_rows
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support.area_geometry import AreaGeometry

_MUCH = 0.4  # of an area's weight; rounded coordinates and rough borders share far less
_PROBES = 16  # points of each polygon that are looked for in the others


def overlapping(geometry: AreaGeometry, areas: Integers) -> tuple[int, int] | None:
    """Of these areas, the one that lies most within another, and that other, if it is by much."""
    pairs = _by_members if geometry.area_set.outlines is None else _by_outlines
    inner, outer, weights = pairs(geometry, areas)
    is_other = (inner != outer) & np.isin(outer, areas)
    if not is_other.any():
        return None
    inner, outer = inner[is_other], outer[is_other]
    first, number = number_rows(np.column_stack([inner, outer]))
    shares = np.bincount(number, weights[is_other]).round(9)
    most = first[np.argmax(shares)]
    return (int(inner[most]), int(outer[most])) if shares.max() >= _MUCH else None


def _by_outlines(geometry: AreaGeometry, areas: Integers) -> tuple[Integers, Integers, Floats]:
    """Members at even steps of each area's weight, with every polygon that holds them."""
    area_set = geometry.area_set
    assert area_set.outlines is not None
    steps = (areas[:, None] + (np.arange(_PROBES) + 0.5) / _PROBES).ravel()
    probes = area_set.members[np.searchsorted(np.cumsum(geometry.weights), steps)]
    rows, outer = Finder.of(
        area_set.outlines, np.arange(len(geometry)), not geometry.metric.is_flat
    ).every(probes)
    return areas[rows // _PROBES], outer, np.full(len(rows), 1 / _PROBES)


def _by_members(geometry: AreaGeometry, areas: Integers) -> tuple[Integers, Integers, Floats]:
    """Each member, with the area of most members that has one at the same point.

    Areas that have one member each are points, and may well coincide.
    """
    X, weights, runs, _ = geometry.interior(areas)
    live = np.flatnonzero(weights > 0)
    point, area = number_rows(X[live])[1], runs.number[live]
    size = np.bincount(area[number_rows(np.column_stack([point, area]))[0]])
    order = np.lexsort((size[area], point))
    largest = area[order[np.cumsum(np.bincount(point)) - 1]][point]
    return areas[area], areas[np.where(size[largest] > 1, largest, area)], weights[live]
