"""Where a map of the sphere is cut open, and the outlines that this cuts."""

import numpy as np

from sqlgp._data.pooling import Runs
from sqlgp._runtime.types import Floats, Integers

_LEAST_GAP = 60  # degrees; what leaves no wider gap is a map of the world
_SLACK = 1e-3  # degrees, by which files overshoot the date line


def western_edge(west: Floats, east: Floats) -> float:
    """Of a map one turn wide, for shapes that span these longitudes.

    It lies amid the widest gap, such that most shapes keep their longitudes. A map of the world
    starts where its longitudes do, at -180 or 0.
    """
    usual = 0.0 if (west + east).min() >= 0 and (west + east).max() > 360 else -180.0
    regional = east - west < 360 - _LEAST_GAP  # the others are cut wherever the edge is
    if not regional.any():
        return usual
    west, east = west[regional], east[regional]
    order = np.argsort(west % 360)
    starts = (west % 360)[order]
    ends = starts + (east - west)[order]
    reached = np.maximum(np.maximum.accumulate(ends), ends.max() - 360)
    gaps = np.append(starts[1:], starts[0] + 360) - reached
    widest = np.argmax(gaps)
    # Beside a shape like Antarctica the map is a turn wide anyway, so only a region moves its edge.
    if gaps[widest] < _LEAST_GAP or (
        not regional.all()
        and (gaps[widest] < 180 or (usual - reached[widest]) % 360 <= gaps[widest])
    ):
        return usual
    edge = reached[widest] + gaps[widest] / 2
    turns = np.sort(np.floor((west - edge) / 360))
    medians = edge + 360 * turns[[(len(turns) - 1) // 2, len(turns) // 2]]
    return float(medians[np.argmin(np.abs(medians + 90))])


def together(points: Floats) -> Floats:
    """The same points, on one map."""
    x = points[:, 0]
    edge = western_edge(x, x)
    turns = np.where(np.abs(x - edge - 180) <= 180, 0, np.floor((x - edge) / 360))
    return points - np.outer(turns, [360, 0])


def _cut(vertices: Floats, ring: Integers, meridian: float) -> tuple[Floats, Integers]:
    """With a vertex wherever an edge crosses the meridian."""
    beyond = vertices[:, 0] - meridian
    at = np.flatnonzero((beyond[:-1] * beyond[1:] < 0) & (ring[:-1] == ring[1:]))
    share = (beyond[at] / (beyond[at] - beyond[at + 1]))[:, None]
    added = vertices[at] + share * (vertices[at + 1] - vertices[at])
    return np.insert(vertices, at + 1, added, axis=0), np.insert(ring, at + 1, ring[at])


def on_one_map(vertices: Floats, rings: Runs) -> tuple[Floats, Integers, Integers]:
    """Closed rings, of which one that crosses the map's edge has a piece at either end.

    Returns the vertices, the piece of each, and the ring of each piece.
    """
    west, east = (f.reduceat(vertices[:, 0], rings.starts) for f in (np.minimum, np.maximum))
    edge = western_edge(west, east)
    first = np.floor((west - edge + _SLACK) / 360)
    last = np.maximum(np.floor((east - edge - _SLACK) / 360), first)
    copies = Runs.of_sizes((last - first + 1).astype(np.int64))
    turns = np.arange(len(copies.number)) + copies.spread(first - copies.starts)
    rows, pieces = rings.items_of(copies.number)
    vertices, piece = vertices[rows] - np.outer(pieces.spread(turns), [360, 0]), pieces.number
    for meridian in edge, edge + 360:
        vertices, piece = _cut(vertices, piece, meridian)
    vertices[:, 0] = vertices[:, 0].clip(edge, edge + 360)
    return vertices, piece, copies.number
