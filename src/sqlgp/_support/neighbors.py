"""Which places are near which."""

import numpy as np

from sqlgp._core import neighbors
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.ranks import median
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support.axes import Axes

# Searches run on coordinates rounded to this many steps across the data. Then it is not rounding
# that breaks the many ties on a grid, and a change of units finds the same neighbours.
_STEPS = 2.0**36


def _lattice(positions: Floats, unit: Floats | float) -> tuple[Floats, Floats]:
    low, high = np.array([(x.min(), x.max()) for x in positions.T]).T  # quicker than by an axis
    span = ((high - low) / unit).max() or 1.0
    return low, np.full(len(low), _STEPS / span) / unit


def spatial_order(positions: Floats, per_axis: bool) -> Indices:
    """An order that keeps nearby positions together; `per_axis` ignores the axes' units."""
    spans = np.ptp(positions, axis=0)
    low, factor = _lattice(positions, np.where(spans > 0, spans, 1) if per_axis else 1)
    return neighbors.spatial_order(np.ascontiguousarray(np.round((positions - low) * factor)))


class Nearest:
    """Finds the nearest of some positions, which may be in any order."""

    def __init__(self, positions: Floats, order: Indices | None = None) -> None:
        """`order` is that of an earlier one."""
        positions = np.ascontiguousarray(positions)
        self.order = neighbors.spatial_order(positions) if order is None else order
        self._tree = neighbors.Tree(positions.take(self.order, axis=0))

    def __call__(self, positions: Floats) -> tuple[Indices, Floats]:
        """Its row for each of these, and the distance."""
        found, squares = self._tree.nearest(np.ascontiguousarray(positions))
        return self.order[found], np.sqrt(squares)


class Neighbors:
    """Nearest-neighbour searches among positions in spatial order, by the distance of `Axes`.

    Results are (n, k) indices in no particular order, padded with -1.
    """

    def __init__(self, positions: Floats, unit: Floats, angle: float | None = None) -> None:
        self._axes, self._first = Axes(unit, angle), positions[0]
        self._low, self._factor = _lattice(self._turned(positions), unit / unit.max())
        self._step = float(1 / (self._factor * unit)[0])  # of the lattice, in units
        self._points = self._round(positions)
        self._tree = neighbors.Tree(self._points)

    def _turned(self, positions: Floats) -> Floats:
        return positions if self._axes.angle is None else self._axes.turned(positions - self._first)

    def _round(self, positions: Floats) -> Floats:
        return np.ascontiguousarray(np.round((self._turned(positions) - self._low) * self._factor))

    @cached_property
    def max_min_order(self) -> Indices:
        """From the middle, each next place is the farthest from those before it."""
        middle = self._points.max(axis=0) / 2
        return self._tree.max_min(int(np.argmin(((self._points - middle) ** 2).sum(axis=1))))

    @cached_property
    def _ordered_tree(self) -> neighbors.Tree:
        _ = self.max_min_order
        return self._tree

    def arrays(self) -> Arrays:
        ranks, first_ranks, gaps = self._ordered_tree.ordering
        return {"ranks": ranks, "first_ranks": first_ranks, "gaps": gaps[1:]}

    def restore(self, saved: Saved) -> None:
        """Take the order that searches use from `arrays`."""
        m = len(self._points)
        ranks = saved.indices("ranks", m, m), saved.indices("first_ranks", m, None)
        self._tree.__setstate__((*ranks, np.append(np.inf, saved.floats("gaps", m - 1))))
        self._ordered_tree = self._tree

    def gaps(self) -> Floats:
        """Along `max_min_order`, each place's distance in units to those before it."""
        return np.sqrt(self._ordered_tree.squared_gaps()) * self._step

    def clusters(self, n: int) -> Integers:
        """Number each place by the nearest of the first n in `max_min_order`."""
        seeds = np.sort(self.max_min_order[:n])
        return np.searchsorted(seeds, self._ordered_tree.nearest_early(n))

    def of_positions(self, positions: Floats, k: int) -> Indices:
        """Half near and half spread out (see kdtree.h)."""
        out = np.empty((len(positions), k), dtype=np.int32)
        self._ordered_tree.surrounding(self._round(positions), out)
        return out

    def of_places(self, places: Indices, k: int, *, earlier: bool = False) -> Indices:
        """The nearest other places; with `earlier`, those before in `max_min_order`."""
        out = np.empty((len(places), k), dtype=np.int32)
        tree = self._ordered_tree if earlier else self._tree
        run_blocks(
            lambda begin, end: tree.around(places[begin:end], earlier, out[begin:end]),
            len(places),
            512,
        )
        return out


def median_spacing(positions: Floats, unit: Floats, k: int, n_sampled: int) -> float | None:
    """The median distance, in `unit`, from some positions in spatial order to their k nearest.

    Distances of 0 are left out, and None means that there were no others.
    """
    m = len(positions)
    some = np.arange(0, m, -(-m // n_sampled), dtype=np.int32)
    nearest = Neighbors(positions, unit).of_places(some, min(k, m - 1)) if m > 1 else some[:, None]
    distances = np.linalg.norm((positions[nearest] - positions[some, None]) / unit, axis=2)
    return float(median(distances[distances > 0])) if distances.any() else None


def central_members(positions: Floats, number: Integers, weight: Floats) -> Integers:
    """For each number from 0, the position that is nearest to the weighted centroid of its own."""
    offsets = (positions - positions[0]) / np.maximum(np.ptp(positions, axis=0), 1e-300)
    centroids = [np.bincount(number, weight * x) / np.bincount(number, weight) for x in offsets.T]
    distances = np.linalg.norm(offsets - np.column_stack(centroids)[number], axis=1)
    # Rounded, so that it is not rounding that chooses between the two of a pair.
    order = np.lexsort((distances.round(10), number))
    return order[np.searchsorted(number[order], np.arange(number.max() + 1))]
