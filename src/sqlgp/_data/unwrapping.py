"""Polygons in degrees that cross the date line or go round a pole, as polygons of the plane."""

from typing import Any

import numpy as np

from sqlgp._data.geometry import import_shapely
from sqlgp._runtime.types import Flags, Floats

# Gaps, in degrees, by which an edge falls short of a whole turn.
_EXACT, _ROUNDED, _WIDEST = 1e-6, 1e-3, 1.0
_SLIVER = 300  # a strip so many times as high as it is wide was meant to go round the globe


def _along_the_map(ring: Floats, turns: Floats) -> Flags:
    """The edges of about a whole turn that are meant as drawn, like those of a box of the world."""
    dx, dy = np.diff(ring, axis=0).T
    dx -= 360 * turns
    gap, height = np.abs(dx), np.ptp(ring[:, 1])
    near = (turns != 0) & (gap <= np.clip(height / _SLIVER, _EXACT, _WIDEST))
    if not near.any():
        return near
    # Taken the short way, such an edge is the tip of a spike along the meridian.
    rise = np.where(gap <= np.abs(dy) / 100, np.sign(dy), 0)
    is_tip = np.roll(rise, 1) * np.roll(rise, -1) < 0
    is_step = (rise == 0) & (gap < 45)
    runs_on = np.roll(is_step, 1) & np.roll(is_step, -1) & (gap > _EXACT)
    is_sound = near[turns != 0].all() and import_shapely().linearrings(ring).is_simple
    along = near & np.where(gap <= _ROUNDED, is_tip | (is_sound & ~runs_on), is_tip & is_sound)
    # They must not leave a ring going round a pole that did not otherwise.
    return along & (turns[~along].sum() == 0 or turns.sum() != 0)


def _rings(polygon: Any) -> list[tuple[Floats, Floats]]:
    """The vertices of each ring, and the turns by which each of its edges jumps."""
    shapely, rings = import_shapely(), []
    for ring in map(shapely.get_coordinates, shapely.get_rings(polygon)):
        if len(ring):
            kept = ring[np.append(True, np.diff(ring, axis=0).any(axis=1))]
            vertices = kept if len(kept) > 3 else ring
            turns = np.round(np.diff(vertices[:, 0]) / 360)
            rings.append((vertices, np.where(_along_the_map(vertices, turns), 0, turns)))
    return rings


def jumps(polygon: Any) -> bool:
    """Whether some edge goes the other way round than it would on a plane."""
    return any(turns.any() for _, turns in _rings(polygon))


def _winding(ring: Floats) -> float:
    """How far east an unwrapped ring ends of its start: 0, unless it goes round a pole."""
    return float(360 * np.round((ring[-1, 0] - ring[0, 0]) / 360))


def _latitude(ring: Floats) -> float:
    """The mean over the longitudes, of a ring round a pole."""
    return float(np.diff(ring[:, 0]) @ (ring[1:, 1] + ring[:-1, 1]) / 2 / _winding(ring))


def _surface(geometry: Any) -> Any:
    """Made valid, and without the lines and points that this leaves."""
    shapely = import_shapely()
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(geometry)))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


def _inside(ring: Floats, side: float | None, west: float) -> Any:
    """A ring round a pole holds what lies to one side of it, by default the smaller."""
    shapely = import_shapely()
    if not (winding := _winding(ring)):
        return _surface(shapely.Polygon(ring))
    # The ends of several laps lie off the map, so the edges that close them cross no coast on it.
    start = ring[:-1] - [360 * np.floor((ring[0, 0] - west) / 360), 0]
    laps = np.vstack([start + np.array([lap * winding, 0]) for lap in range(-2, 3)])
    pole = np.copysign(90, _latitude(ring) if side is None else side)
    cap = _surface(shapely.Polygon([*laps, (laps[-1, 0], pole), (laps[0, 0], pole)]))
    return _surface(cap & shapely.box(west, -90, west + 360, 90))


def unwrapped(polygon: Any) -> Any:
    """With each edge taken the short way round. A ring round a pole is closed over that."""
    shapely, rings = import_shapely(), _rings(polygon)
    if not any(turns.any() for _, turns in rings):
        return polygon
    west = 0 if rings[0][0][:, 0].min() >= 0 else -180
    shell, *holes = (ring - np.outer(np.cumsum([0, *turns]), [360, 0]) for ring, turns in rings)
    side = None
    if _winding(shell):  # a band lies between its two rings, on whichever side of the equator
        side = next((_latitude(hole) - _latitude(shell) for hole in holes if _winding(hole)), None)
    region = _inside(shell, side, west)
    for hole in (_inside(hole, side, west) for hole in holes):
        if region.is_empty or hole.is_empty:
            continue
        first, last = region.bounds[0] - hole.bounds[2], region.bounds[2] - hole.bounds[0]
        for turn in range(int(np.ceil(first / 360)), int(np.floor(last / 360)) + 1):
            moved = shapely.transform(hole, lambda xy, by=(360 * turn, 0): xy + by)
            region = region - _surface(moved)
    return region
