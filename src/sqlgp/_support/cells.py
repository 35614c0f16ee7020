"""Cells of one regular grid."""

import math
from collections.abc import Callable
from functools import cache
from typing import Self

import numpy as np

from sqlgp._data.grid import CellIndex, Grid, block_of
from sqlgp._data.pooling import Runs, number_rows
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.lazy import imported
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support.metrics import Metric
from sqlgp._support.points import Interior, Points, Support, rows_of

TABLE_ENTRIES = 1 << 17  # correlations by offset; with their slopes, they fit the L2 cache
_MOST_SLOTS, _MARGIN = 1 << 21, 16


class Cells(Support):
    """Every point in a cell shares its effect. The field is taken at the cell's centre.

    The subclasses average it over the cell, which takes 3^d nodes and so suits few dimensions.
    """

    is_extended = True
    cell_size: Floats

    def __init__(self, metric: Metric, locations: Floats, grid: Grid) -> None:
        super().__init__(metric, locations)
        self.grid, self.cell_size = grid, grid.size
        self._saved_rule: tuple[Floats, Floats] | None = None

    def _at(self, locations: Floats) -> Self:
        others = type(self)(self.metric, locations, self.grid)
        others._saved_rule = self._saved_rule
        return others

    def take(self, rows: Integers | Indices | slice) -> Self:
        return self._at(rows_of(self.locations, rows))

    def keys(self) -> Integers:
        return self.grid.cells(self.locations)

    @cached_property
    def _index(self) -> CellIndex:
        return CellIndex(self.grid, self.keys())

    @cached_property
    def block(self) -> tuple[Integers, Integers]:
        """The first cell and the shape of the least block that holds these."""
        return block_of(self.keys())

    @property
    def _first_cell(self) -> Integers:
        return self.block[0]

    def locate(self, X: Floats, area: Integers | None = None) -> Points:
        member_of = self._index.find(self.metric.onto_grid(X, self.grid))
        unclaimed = self.metric.on_many_cells(X)
        if unclaimed is not None:
            member_of[unclaimed] = -1
        return Points(self.metric, X, member_of)

    def effect_labels(self, points: Support) -> Integers:
        X = points.locations
        number = number_rows(self.grid.cells(self.metric.onto_grid(X, self.grid)))[1]
        unclaimed = self.metric.on_many_cells(X)
        return number if unclaimed is None else np.where(unclaimed, -1 - np.arange(len(X)), number)

    def _cells_of(self, X: Floats) -> Integers:
        cells = self.grid.cells(self.metric.onto_grid(X, self.grid))
        unclaimed = self.metric.on_many_cells(X)
        if unclaimed is not None:  # any one of them will do, if it is always the same
            cells[unclaimed, 0] = self._first_cell[0]
        return cells

    def holding(self, points: Support) -> Self:
        return self.with_keys(self._cells_of(points.locations))

    def with_keys(self, keys: Integers) -> Self:
        return self._at(self.grid.centres(keys))

    @cached_property
    def _box(self) -> tuple[Integers, Integers]:
        """The first cell and the shape of the block that has slots: the data, with a margin."""
        across = self.block[1]
        for margin in across + _MARGIN, across + 2, across // 2 + 2, 0 * across:
            if math.prod((across + 2 * margin).tolist()) <= _MOST_SLOTS:
                return self._first_cell - margin, across + 2 * margin
        return self._first_cell, 0 * across

    def slots_of(self, keys: Integers) -> Integers:
        return self.grid.numbers(self.grid.centres(keys), *self._box)

    @property
    def n_slots(self) -> int:
        return math.prod(self._box[1].tolist())

    def slots(self, points: Support) -> Integers:
        X = points.locations
        numbers = self.grid.numbers(self.metric.onto_grid(X, self.grid), *self._box)
        unclaimed = self.metric.on_many_cells(X)
        return numbers if unclaimed is None else np.where(unclaimed, -1, numbers)

    @property
    def rule(self) -> tuple[Floats, Floats]:
        """The offsets of the `interior` in the unit cell, and their weights."""
        return self._saved_rule or _interior_rule(len(self.grid.size))

    def arrays(self) -> Arrays:
        return dict(zip(("offsets", "weights"), self.rule, strict=True))

    def restore(self, saved: Saved) -> None:
        offsets = saved.floats("offsets", None, len(self.grid.size), least=-0.5)
        saved.require(0 < len(offsets) <= 128 and offsets.max() <= 0.5, "offsets", "leaves a cell")
        self._saved_rule = offsets, saved.floats("weights", len(offsets), least=1e-9)

    def interior(self) -> Interior:
        offsets, weights = self.rule
        points = self.grid.centres(self.keys())[:, None] + offsets * self.grid.size
        points, runs = np.concatenate(points), Runs.of_sizes(np.full(len(self), len(weights)))
        mass = np.tile(weights, len(self)) * self.metric.area(points)
        return Interior(points, runs.shares(mass), runs)

    def probes(self) -> tuple[Floats, Runs]:
        steps = np.linspace(-0.4995, 0.4995, 4)[np.indices([4] * len(self.grid.size))]
        offsets = steps.reshape(len(steps), -1).T * self.grid.size
        points = np.concatenate(self.grid.centres(self.keys())[:, None] + offsets)
        return points, Runs.of_sizes(np.full(len(self), len(offsets)))

    def sizes(self) -> Floats:
        return self.grid.size.prod() * self.metric.area(self.locations)

    @property
    def interior_size(self) -> int:
        return len(self.rule[1])

    @property
    def reach(self) -> Floats:
        return self.metric.cell_sides(self.grid.size)

    def farthest(self, stretch: Callable[[Floats], Floats]) -> float:
        """A corner. On the sphere it is on the side nearer the equator."""
        embed, half = self.metric.embed, self.grid.size / 2
        across = np.append(-1, np.ones(len(half) - 1))
        corners = (embed(self.locations + way * half) for way in (1, -1, across, -across))
        return max(
            float(np.linalg.norm(stretch(x - self.positions), axis=1).max()) for x in corners
        )

    def _table_budget(self) -> int:
        """Tabulate all offsets, unless the grid is vast or so sparse that pairs are fewer."""
        return min(TABLE_ENTRIES, max(len(self) ** 2 // 2, 1))


@cache
def _interior_rule(dim: int) -> tuple[Floats, Floats]:
    """Offsets in the unit cell and their weights.

    A rough kernel's mean has cusps at the three nodes an axis that define a cell, so these are
    others: a Gauss-Legendre rule of even order or, above three axes, a symmetric Sobol set.
    """
    if dim > 3:
        offsets = (
            imported("scipy.stats").qmc.Sobol(dim, scramble=False).random_base2(6) + 1 / 128 - 0.5
        )
        return np.vstack([offsets, -offsets]), np.ones(128)
    nodes, weights = np.polynomial.legendre.leggauss((24, 6, 4)[dim - 1])
    choice = np.indices([len(nodes)] * dim).reshape(dim, -1).T
    return nodes[choice] / 2, weights[choice].prod(axis=1)


def shrink(shape: list[int], most_entries: int) -> tuple[int, ...]:
    """The shape, with its longest sides cut until it fits."""
    while math.prod(shape) > most_entries:
        longest = max(shape)
        shape = [min(n, longest * 7 // 8) for n in shape]
    return tuple(shape)
