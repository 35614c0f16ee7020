"""Polygons as plain arrays, so that a model can be scored and drawn without shapely."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from sqlgp._core import shapes
from sqlgp._data.pooling import Runs
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.types import Floats, Integers

POINTS = 233  # all over an area; the golden ratio spreads a Fibonacci number of them best


_PARTS = (
    *("frame", "side", "cell_starts", "listed", "boxes", "ranks"),
    *("slab_gain", "first_slab", "slab_starts", "edges"),
)


class Outlines(NamedTuple):
    """Closed rings, which make up parts, which make up areas. Holes run clockwise.

    Each of the three numberings is sorted, and leaves out no number.
    """

    vertices: Floats  # (v, 2)
    ring: Integers  # of each vertex
    part: Integers  # of each ring
    area: Integers  # of each part

    def _sides(self) -> tuple[Floats, Integers]:
        """(e, 4) the edges, as they run, and the ring of each."""
        at = np.flatnonzero(self.ring[1:] == self.ring[:-1])
        return np.hstack([self.vertices[at], self.vertices[at + 1]]), self.ring[at]

    def ring_sizes(self) -> Floats:
        """The area within each ring, negative if it runs clockwise."""
        edges, ring = self._sides()
        x0, y0, x1, y1 = (edges - np.tile(self.vertices[Runs(self.ring).starts], 2)[ring]).T
        return np.bincount(ring, x0 * y1 - x1 * y0) / 2

    def part_sizes(self) -> Floats:
        return np.maximum(np.bincount(self.part, self.ring_sizes()), 0)

    def edges(self) -> tuple[Floats, Runs]:
        """(e, 4) the edges, lower end first, and a run of them for each part."""
        edges, ring = self._sides()
        upward = np.where(edges[:, 1:2] <= edges[:, 3:], edges, edges[:, [2, 3, 0, 1]])
        return np.ascontiguousarray(upward), Runs(self.part[ring])

    def boxes(self) -> Floats:
        """(parts, 4) the least x and y of each part, and the greatest."""
        starts = Runs(self.part[self.ring]).starts
        return np.hstack([f.reduceat(self.vertices, starts) for f in (np.minimum, np.maximum)])

    def scatter(
        self, areas: Integers, n: Integers | None = None
    ) -> tuple[Floats, Floats, Integers]:
        """Points all over these areas, with the size that each stands for and its area.

        `n` says how many, for each area of the set.
        """
        sizes, parts = self.part_sizes(), np.flatnonzero(np.isin(self.area, areas))
        shares = (sizes / np.bincount(self.area, sizes)[self.area])[parts]
        shares *= POINTS if n is None else n[self.area[parts]]
        points = Runs.of_sizes(np.maximum(np.round(shares), 1).astype(np.int64))
        edges, runs = self.edges()
        rows, runs = runs.items_of(parts)
        out = np.empty((len(points.number), 3))
        shapes.scatter(edges[rows], runs.edges, points.edges, out)
        weights = points.shares(out[:, 2] + 1e-300) * points.spread(sizes[parts])
        return out[:, :2], weights, points.spread(self.area[parts])


def _bins(x: Floats, low: Floats, gain: Floats, n: Integers | int) -> Integers:
    """As `bin_of` in shapes.pyx."""
    return np.clip((x - low) * gain, 0, n - 1).astype(np.int64)


def _spans(first: Integers, last: Integers) -> tuple[Integers, Integers]:
    """Each item once for every bin from its first to its last, and those bins."""
    runs = Runs.of_sizes(last - first + 1)
    return runs.number, np.arange(len(runs.number)) + runs.spread(first - runs.starts)


def _by_bin(bins: Integers, n: int) -> tuple[Integers, Integers]:
    """The order that sorts the items by bin, and where each bin starts."""
    return np.argsort(bins, kind="stable"), np.append(0, np.cumsum(np.bincount(bins, minlength=n)))


class Finder:
    """Finds the areas that hold points. A border belongs to the area above it or to its right."""

    def __init__(self, parts: tuple[Any, ...], order: Integers, on_sphere: bool) -> None:
        """`parts` are the arguments of a `PolygonIndex`."""
        self._parts, self._index = parts, shapes.PolygonIndex(*parts)
        self._order, self._on_sphere = np.append(order, -1), on_sphere

    def arrays(self) -> Arrays:
        return dict(zip(_PARTS, self._parts, strict=True)) | {"order": self._order[:-1]}

    @classmethod
    def restored(cls, saved: Saved, n_areas: int, on_sphere: bool) -> Self:
        """From `arrays`. The index checks its own offsets."""

        def offsets(name: str) -> Integers:
            return saved.integers(name, 1 << 40, None)

        grid = (
            saved.floats("frame", 4),
            int(saved.integers("side", 1 << 20)),
            offsets("cell_starts"),
        )
        polygons = saved.floats("boxes", None, 4), saved.integers("ranks", n_areas, None)
        slabs = saved.floats("slab_gain", None), offsets("first_slab"), offsets("slab_starts")
        parts = *grid, offsets("listed"), *polygons, *slabs, saved.floats("edges", None, 4)
        return cls(parts, saved.integers("order", n_areas, n_areas), on_sphere)

    @classmethod
    def of(cls, outlines: Outlines, order: Integers, on_sphere: bool) -> Self:
        """`order` lists the areas, first those that win where areas overlap."""
        (edges, runs), boxes = outlines.edges(), outlines.boxes()
        parts, turns = np.arange(len(boxes)), np.zeros(len(boxes))
        if on_sphere:  # a copy of each part for each turn that brings some of it within 180 degrees
            ends = np.ceil((-180 - boxes[:, 2]) / 360), np.floor((180 - boxes[:, 0]) / 360)
            parts, whole_turns = _spans(*(end.astype(np.int64) for end in ends))
            turns = 360 * whole_turns.astype(np.float64)
        ranks = np.argsort(order)[outlines.area[parts]]
        by_rank = np.argsort(ranks, kind="stable")
        parts, moves = parts[by_rank], turns[by_rank, None] * [1, 0, 1, 0]
        rows, runs = runs.items_of(parts)
        edges, boxes = edges[rows] + moves[runs.number], boxes[parts] + moves
        index = *_grid(boxes), boxes, ranks[by_rank], *_slabs(edges, runs, boxes)
        return cls(index, order, on_sphere)

    def _ranks(self, X: Floats, after: Integers | None = None) -> Integers:
        if self._on_sphere and ((X[:, 0] < -180) | (X[:, 0] >= 180)).any():
            X = X - np.floor((X[:, :1] + 180) / 360) * [360, 0]
        ranks = np.empty(len(X), dtype=np.int64)
        self._index.find(np.ascontiguousarray(X), ranks, after)
        return ranks

    def first(self, X: Floats) -> Integers:
        """Each point's area, or -1."""
        return self._order[self._ranks(X)]

    def every(self, X: Floats) -> tuple[Integers, Integers]:
        """Each pair of a point and an area that holds it."""
        rows, ranks, found = np.arange(len(X)), self._ranks(X), []
        while True:
            rows, ranks = rows[ranks >= 0], ranks[ranks >= 0]
            found.append([rows, self._order[ranks]])
            if not len(rows):
                return tuple(np.hstack(found))
            ranks = self._ranks(X[rows], ranks)


def _grid(boxes: Floats) -> tuple[Floats, int, Integers, Integers]:
    low, span = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0) - boxes[:, :2].min(axis=0)
    shares = (boxes[:, 2:] - boxes[:, :2]) / span
    # Fine cells, unless the boxes would then be listed in too many.
    most = 32 * len(boxes) + 4096
    side = int(min(math.sqrt(most / max(shares.prod(axis=1).sum(), 1)), most / (shares.sum() + 1)))
    first, last = (_bins(corner, low, side / span, side) for corner in (boxes[:, :2], boxes[:, 2:]))
    parts, across = _spans(first[:, 0], last[:, 0])
    again, up = _spans(first[parts, 1], last[parts, 1])
    order, starts = _by_bin(across[again] * side + up, side * side)
    return np.append(low, side / span), side, starts, parts[again][order]


def _slabs(edges: Floats, runs: Runs, boxes: Floats) -> tuple[Floats, Integers, Integers, Floats]:
    """So many that an edge is in about three, on average."""
    heights, part = boxes[:, 3] - boxes[:, 1], runs.number
    n = np.ceil(2 * runs.sizes * heights / runs.sums(edges[:, 3] - edges[:, 1])).astype(np.int64)
    first_slab, gain = np.append(0, np.cumsum(n)), n / heights
    ends = (_bins(y, boxes[part, 1], gain[part], n[part]) for y in (edges[:, 1], edges[:, 3]))
    rows, slabs = _spans(*ends)
    order, starts = _by_bin(first_slab[part[rows]] + slabs, first_slab[-1])
    return gain, first_slab, starts, edges[rows[order]]
