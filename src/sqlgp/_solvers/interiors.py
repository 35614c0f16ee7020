"""The mean all over cells on three axes, where there are no tiles.

A point's correlation with a cell depends only on its offset, and every cell has the same points. So
one table by the offset in cells replaces 27 exponentials for each point and place.
"""

import math

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Covariance
from sqlgp._runtime.threads import Once, run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._support import Cells

_MOST_OFFSETS = 1 << 16  # at 512 bytes each


class Interiors:
    """A table for the block of the places and one that reaches around it; both have equal rows."""

    def __init__(self, covariance: Covariance, places: Cells, alpha: Floats) -> None:
        self._covariance, self._places, self._alpha = covariance, places, alpha
        self._keys, self._tables = places.keys(), (Once[Floats](), Once[Floats]())
        first, across = places.block
        self._ends = first, first + across - 1
        most = min(_MOST_OFFSETS, 64 * covariance.m)  # or the table costs more than it saves
        self._shapes = [x for x in (across, 2 * across + 2) if math.prod(x.tolist()) <= most]

    def _table(self, number: int) -> Floats:
        def make() -> Floats:
            shape, size = self._shapes[number].tolist(), self._places.grid.size
            offsets, inside = np.indices(shape).reshape(3, -1).T, self._places.rule[0]

            def work(begin: int, end: int) -> Floats:
                return self._covariance.with_boxes(inside * size, -offsets[begin:end] * size).T

            rows = np.concatenate(run_blocks(work, len(offsets), 512))
            return np.ascontiguousarray(rows).reshape(*shape, -1)

        return self._tables[number](make)

    def means(self, cells: Cells) -> Floats:
        """(n, 64) k' alpha at their `interior`, without effects; NaN beyond the tables."""
        keys, out = cells.keys(), np.full((len(cells), 4, 4, 4), np.nan)
        reach = np.maximum(keys - self._ends[0], self._ends[1] - keys)
        is_open = np.ones(len(cells), dtype=bool)
        for number, shape in enumerate(self._shapes):
            if (rows := np.flatnonzero(is_open & (reach < shape).all(axis=1))).size:
                sums = kernels.over_lattice(
                    keys[rows], self._keys, self._alpha, self._table(number)
                )
                sums = sums.reshape(-1, 2, 2, 2, 4, 4, 4)
                for axis in range(3):  # a negative offset mirrors the points
                    sums = sums[:, 0] + np.flip(sums[:, 1], axis - 3)
                out[rows], is_open[rows] = sums, False
        return out.reshape(len(cells), -1)
