"""Tiles for the whole plane or sphere, each either far from every place or left undivided.

Over a far tile, whatever the places imply is smooth. The tiles grow with their distance, so a few
hundred reach to where nothing is left of any correlation.
"""

from typing import NamedTuple, Self

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Covariance
from sqlgp._runtime.saved import Saved
from sqlgp._runtime.types import Flags, Floats, Indices, Integers
from sqlgp._support import Cells, Chart, Nearest, chart_under

_REACH = 45.0  # length scales, beyond which every correlation is under 1e-16
_FAR = 1.5  # radii of a tile from its centre; each degree of a polynomial then gains a factor of 4
_WIDEST = 45.0  # degrees
_POLAR = 80.0  # degrees, beyond which the shape of a cell changes too quickly for polynomials
_FEW_CELLS = 81  # that cost no more one by one than a polynomial's nodes do
_MOST_TILES = 1200
_SMALLEST = 1e-10  # of a tile's side, relative to its coordinates
_MOST_CELLS = 1e9  # along an axis


def leaves_of(tiling: kernels.Tiling, X: Floats) -> Indices:
    """The leaf of each location, or the number of tiles if it has none."""
    leaves = np.empty(len(X), dtype=np.int32)
    tiling.find(np.ascontiguousarray(X), leaves)
    return leaves


class Mosaic(NamedTuple):
    """`rows` are as from `Tiling.arrays`, where only a far leaf has no near place."""

    chart: Chart  # with a cell of 0, unless the tiles are of whole cells
    rows: Floats
    tiling: kernels.Tiling

    @classmethod
    def for_points(cls, covariance: Covariance) -> Self | None:
        """For the points that the covariance's own chart leaves out."""
        if (inner := covariance.chart()) is None:
            return None
        if inner.radius:
            middle = (inner.low[0] + inner.high[0]) / 2
            low, high = (np.array([middle + 2 * end, end - inner.origin[1]]) for end in (-90, 90))
        else:
            margin = _margin(covariance)
            low, high = inner.low - margin, inner.high + margin
        chart = Chart(inner.origin, low, high, 0 * inner.cell, inner.radius)
        rows = _divide(covariance, chart, covariance.places.locations, inner)
        return cls(chart, rows, covariance.tiling_of(rows))

    @classmethod
    def for_cells(cls, covariance: Covariance, avoided: Floats) -> Self | None:
        """For the cells of the places' grid. No far tile is near any of the `avoided` locations."""
        places, inner = covariance.places, covariance.chart()
        if inner is None or not isinstance(places, Cells):
            return None
        corner, size = places.grid.origin, places.grid.size
        if inner.radius:
            first = np.array([0, np.ceil((-_POLAR - corner[1]) / size[1])])
            last = np.array([np.ceil(360 / size[0]) + 2, np.floor((_POLAR - corner[1]) / size[1])])
            low, high = (corner + end * size - inner.origin for end in (first, last))
        else:
            margin = np.ceil(_margin(covariance) / size) * size
            low, high = inner.low - margin, inner.high + margin
        if not ((high - low > size / 2) & (high - low < _MOST_CELLS * size)).all():
            return None
        rows = _divide(covariance, chart := inner._replace(low=low, high=high), avoided, None)
        return cls(chart, rows, covariance.tiling_of(rows))

    @classmethod
    def restored(cls, covariance: Covariance, saved: Saved, cell: Floats | None = None) -> Self:
        rows = saved.floats("mosaic", None, 9)
        saved.require(len(rows) <= _MOST_TILES, "mosaic", "has too many tiles")
        return cls(chart_under(covariance.places, rows, cell), rows, covariance.tiling_of(rows))

    @property
    def is_far(self) -> Flags:
        return self.rows[:, 7] == 0

    def ends(self, tile: int) -> Floats:
        """(2, axes) its low and its high corner on the chart."""
        return self.rows[tile, :4].reshape(2, 2)[:, : len(self.chart.origin)]

    def holds(self, X: Floats) -> Flags:
        """Whether each location is in a far tile."""
        return self.are_far(leaves_of(self.tiling, X))

    def are_far(self, leaves: Indices) -> Flags:
        """On the plane, what lies beyond every tile is far too."""
        return np.append(self.is_far, not self.chart.radius)[leaves]

    def near_cells(self, most: int) -> Floats:
        """The centres of at most so many cells that are in no far tile."""
        chart, found = self.chart, [np.empty((0, len(self.chart.origin)))]
        is_leaf = self.rows[:, 4] == np.arange(len(self.rows))
        for tile in np.flatnonzero(is_leaf & ~self.is_far).tolist():
            low, high = self.ends(tile)
            if (n := (shape := np.round((high - low) / chart.cell)).prod()) <= most:
                cells: Integers = (
                    np.indices(shape.astype(np.int64).tolist()).reshape(len(low), -1).T
                )
                found.append(chart.origin + low + (cells + 0.5) * chart.cell)
                most -= int(n)
        return np.concatenate(found)


def _margin(covariance: Covariance) -> Floats:
    """How far the places' influence reaches along each axis."""
    lengths, angle = covariance.axes
    lengths = lengths if angle is None else lengths.max(keepdims=True)
    return (_REACH + covariance.largest_radius) * lengths


def _divide(covariance: Covariance, chart: Chart, avoided: Floats, inner: Chart | None) -> Floats:
    """Level by level, halving the longer side. What lies within `inner` needs no far tiles."""
    nearest, extent = Nearest(covariance.scaled(avoided)), covariance.largest_radius
    axes, levels, n_tiles = len(chart.origin), [], 1
    steps = np.indices([3] * axes).reshape(axes, -1).T / 2
    low, high = chart.low[None], chart.high[None]
    while n := len(low):
        sides = high - low
        lattice = chart.origin + low[:, None] + sides[:, None] * steps
        at = covariance.scaled(lattice.reshape(-1, axes)).reshape(n, len(steps), -1)
        centres = at[:, len(steps) // 2]
        radii = np.linalg.norm(at - centres[:, None], axis=2).max(axis=1)
        at = at.reshape(n, *[3] * axes, -1)
        gaps = (np.linalg.norm(np.diff(at, axis=1 + axis), axis=-1) for axis in range(axes))
        lengths = np.column_stack([gap.reshape(n, -1).max(axis=1) for gap in gaps])
        lengths[(sides > _WIDEST) & bool(chart.radius)] = np.inf
        is_far = (nearest(centres)[1] - extent >= _FAR * radii) & np.isfinite(lengths).all(axis=1)
        if inner is None:
            cells = np.round(sides / chart.cell)
            is_done, halves = cells.prod(axis=1) <= _FEW_CELLS, cells // 2 * chart.cell
            lengths[cells < 2] = -1
        else:
            is_done, halves = ((low >= inner.low) & (high <= inner.high)).all(axis=1), sides / 2
        is_far &= ~is_done
        axis = np.argmax(lengths * (1 + 1e-7 * np.arange(axes)), axis=1)  # ties go one way
        edge = (low + halves)[np.arange(n), axis]
        is_done |= sides[np.arange(n), axis] < _SMALLEST * np.abs([low, high]).max(axis=(0, 2))
        split = np.flatnonzero(~(is_far | is_done))[: (_MOST_TILES - n_tiles) // 2]
        rows = np.zeros((n, 9))
        rows[:, :axes], rows[:, 2 : 2 + axes], rows[:, 5], rows[:, 6] = low, high, axis, edge
        rows[:, 4], rows[:, 7] = np.arange(n_tiles - n, n_tiles), ~is_far
        rows[split, 4] = n_tiles + 2 * np.arange(len(split))
        levels.append(rows)
        low, high, lower = (
            low[split].repeat(2, 0),
            high[split].repeat(2, 0),
            2 * np.arange(len(split)),
        )
        high[lower, axis[split]] = low[lower + 1, axis[split]] = edge[split]
        n_tiles += len(low)
    return np.concatenate(levels)
