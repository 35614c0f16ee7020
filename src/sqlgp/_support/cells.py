"""Cells of one regular grid."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from sqlgp._data.grid import CellIndex, Grid
from sqlgp._data.pooling import number_rows
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support.metrics import Metric
from sqlgp._support.points import Points, Support

TABLE_ENTRIES = 1 << 17  # correlations by offset; with their slopes, they fit the L2 cache


class Cells(Support):
    """Every point in a cell shares its effect. The field is taken at the cell's centre.

    The subclasses average it over the cell, which takes 3^d nodes and so suits few dimensions.
    """

    pools_rows = True
    cell_size: Floats

    def __init__(self, metric: Metric, locations: Floats, grid: Grid) -> None:
        super().__init__(metric, locations)
        self.grid, self.cell_size = grid, grid.size

    def take(self, rows: Integers | Indices | slice) -> Self:
        return type(self)(self.metric, self.locations[rows], self.grid)

    def keys(self) -> Integers:
        return self.grid.cells(self.locations)

    @cached_property
    def _index(self) -> CellIndex:
        return CellIndex(self.grid, self.keys())

    @cached_property
    def _first_cell(self) -> Integers:
        return self.keys().min(axis=0)

    def locate(self, X: Floats) -> Points:
        member_of = self._index.find(self.metric.onto_grid(X, self.grid))
        unclaimed = self.metric.on_many_cells(X)
        if unclaimed is not None:
            member_of[unclaimed] = -1
        return Points(self.metric, X, member_of)

    def effect_labels(self, X: Floats) -> Integers:
        number = number_rows(self.grid.cells(self.metric.onto_grid(X, self.grid)))[1]
        unclaimed = self.metric.on_many_cells(X)
        return number if unclaimed is None else np.where(unclaimed, -1 - np.arange(len(X)), number)

    @property
    def reach(self) -> Floats:
        return self.metric.cell_sides(self.grid.size)

    def _table_budget(self) -> int:
        """Tabulate all offsets, unless the grid is vast or so sparse that pairs are fewer."""
        return min(TABLE_ENTRIES, max(len(self) ** 2 // 2, 1))


def shrink(shape: list[int], most_entries: int) -> tuple[int, ...]:
    """The shape, with its longest sides cut until it fits."""
    while math.prod(shape) > most_entries:
        longest = max(shape)
        shape = [min(n, longest * 7 // 8) for n in shape]
    return tuple(shape)
