"""The region around some places that tiles cover."""

from typing import NamedTuple

import numpy as np

from sqlgp._runtime.types import Floats
from sqlgp._support.metrics import EARTH_RADIUS
from sqlgp._support.points import Support


class Chart(NamedTuple):
    """The sq_chart of tiling.h."""

    origin: Floats
    low: Floats
    high: Floats
    cell: Floats
    radius: float


def _origin(places: Support) -> Floats:
    return places.origin if places.metric.is_flat else places.locations[0]


def chart_under(places: Support, rows: Floats, cell: Floats | None = None) -> Chart:
    """That of the tiles which `Tiling.arrays` gave as these rows."""
    origin, radius = _origin(places), 0.0 if places.metric.is_flat else EARTH_RADIUS
    if len(origin) > 2 or not len(rows):
        raise ValueError("The tiles do not fit the places.")
    low, high = rows[0, :4].reshape(2, 2)[:, : len(origin)]
    return Chart(origin, low, high, 0 * origin if cell is None else cell, radius)


def chart_of(places: Support, scale: Floats) -> Chart | None:
    """The places with a margin of half their extent, if they have one, on at most two axes.

    Distance is measured after the axes are multiplied by `scale`.
    """
    axes, is_flat = places.locations.shape[1], places.metric.is_flat
    if axes > 2:
        return None
    cell = np.zeros(axes) if places.cell_size is None else places.cell_size
    origin = _origin(places)
    offsets = places.locations - origin
    if not is_flat:  # cut the circle at its widest gap
        east = np.sort(offsets[:, 0] % 360)
        cut = np.argmax(np.diff(east, append=360))
        offsets[:, 0] = np.where(east > east[cut], east - 360, east)
        scale = np.array([max(np.cos(np.radians(places.locations[:, 1])).max(), 0.01), 1])
    low, high = offsets.min(axis=0), offsets.max(axis=0)
    margin = np.max((high - low + cell) * scale) / 2 / scale
    low, high = low - margin, high + margin
    if not is_flat:
        excess = max(high[0] - low[0] - 360, 0) / 2
        low = np.array([low[0] + excess, max(low[1], -90 - origin[1])])
        high = np.array([high[0] - excess, min(high[1], 90 - origin[1])])
    if cell.all():  # the origin is a cell's centre
        low = (np.floor(low / cell + 0.501) - 0.5) * cell
        high = (np.ceil(high / cell - 0.501) + 0.5) * cell
    if not (low < high).all():
        return None
    return Chart(origin, low, high, cell, 0.0 if is_flat else EARTH_RADIUS)
