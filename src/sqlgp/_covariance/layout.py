"""All that the covariance knows before it has hyperparameters."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance.metrics import Metric
from sqlgp._covariance.neighbors import Neighbors
from sqlgp._grid import CellIndex, Grid
from sqlgp._pooling import number_rows
from sqlgp._types import Floats, Indices, Integers

_TABLE_ENTRIES = 1 << 17  # in the table of correlations by offset


def padded(m: int) -> int:
    """The length of an array along m groups."""
    return -(-m // kernels.PAD) * kernels.PAD


def by_feature(rows: Floats) -> Floats:
    """One row a feature, as the kernels read them, with the last group repeated as padding."""
    out = np.empty((rows.shape[1], padded(len(rows))))
    out[:, : len(rows)] = rows.T
    out[:, len(rows) :] = rows[-1][:, None]
    return out


class TablePlan(NamedTuple):
    """Cells whose correlations make up the table of kernels.h, and the arguments of `tabulate`."""

    shape: tuple[int, ...]
    features: Floats
    rows: int
    stride: int
    length: int


class Layout:
    """Groups in spatial order, as points or, when `grid` is given, as its cells.

    A cell is the average of the field over it, in up to three dimensions, and the points inside
    share its nugget in any dimension.
    """

    def __init__(
        self, kernel: str, metric: Metric, anisotropic: bool, locations: Floats, grid: Grid | None
    ) -> None:
        self.kernel, self.metric, self.grid = kernel, metric, grid
        self.m = len(locations)
        self.positions = metric.embed(locations)
        self.dim = self.positions.shape[1]
        self.n_scales = self.dim if anisotropic else 1
        self.centre = self.positions[0].copy()
        self.support = kernels.POINT
        self.cells: CellIndex | None = None
        self.table: TablePlan | None = None
        if grid is not None:
            cells = grid.cells(locations)
            self.cells = CellIndex(grid, cells)
            if locations.shape[1] <= kernels.BOX_DIM:
                self.support = metric.cell_support
            self._first_cell = cells.min(axis=0)
            if self.support == kernels.BOX:
                self.centre = grid.centres(self._first_cell)
            if self.support != kernels.POINT:
                self.table = self._plan_table(grid, np.ptp(cells, axis=0) + 1)
        self.features = by_feature(self.describe(locations))

    def describe(self, locations: Floats) -> Floats:
        """The features (see kernels.h) of groups at these locations, before any scaling."""
        if self.grid is None or self.support == kernels.POINT:
            return self.metric.embed(locations) - self.centre
        return self._describe_cells(self.grid, self.grid.cells(locations) - self._first_cell)

    def _describe_cells(self, grid: Grid, offsets: Integers) -> Floats:
        if self.support == kernels.BOX:
            return offsets * grid.size
        nodes, weights = self.metric.patches(grid.centres(self._first_cell + offsets), grid.size)
        nodes = np.dstack([nodes - self.centre, weights]).reshape(len(offsets), -1)
        return np.hstack([nodes, offsets])

    def _plan_table(self, grid: Grid, cells_across: Integers) -> TablePlan | None:
        """Tabulate all offsets, unless the grid is vast or so sparse that pairs are fewer."""
        budget = min(_TABLE_ENTRIES, max(self.m**2 // 2, 1))
        if self.support == kernels.BOX:
            shape = _shrink(cells_across.tolist(), budget)
            offsets = np.indices(shape).reshape(self.dim, -1).T
            features = by_feature(self._describe_cells(grid, offsets))
            return TablePlan(shape, features, 1, 0, features.shape[1])
        # Cells on a sphere are alike only along a parallel, so each latitude has its own offsets.
        across, rows = cells_across.tolist()
        budget = max(budget, min(4 * self.m, 8 * _TABLE_ENTRIES))
        if rows * kernels.PAD > budget:
            return None
        north, east = _shrink([rows, across], budget // rows)
        east = padded(east)
        offsets = np.indices((rows + north, east)).reshape(2, -1).T[:, ::-1]
        features = by_feature(self._describe_cells(grid, offsets))
        return TablePlan((rows, north, east), features, rows, east, north * east)

    def feature_scale(self, scale: Floats) -> Floats:
        """The factor on each feature when the axes are multiplied by `scale`."""
        if self.support != kernels.PATCH:
            return scale
        nodes = np.tile(np.append(scale, 1), len(self.features) // (self.dim + 1))
        return np.append(nodes, [1, 1])

    def own_group(self, X: Floats) -> Indices | None:
        """The group whose nugget each point shares, or -1; None if groups are not cells."""
        if self.cells is None:
            return None
        own = self.cells.find(self.metric.onto_grid(X, self.cells.grid))
        unclaimed = self.metric.on_many_cells(X)
        if unclaimed is not None:
            own[unclaimed] = -1
        return own

    def nugget_numbers(self, X: Floats) -> Integers:
        """A number for each point, equal for those that share a nugget."""
        alone = np.arange(len(X))
        if self.grid is None:
            return alone
        number = number_rows(self.grid.cells(self.metric.onto_grid(X, self.grid)))[1]
        unclaimed = self.metric.on_many_cells(X)
        return number if unclaimed is None else np.where(unclaimed, -1 - alone, number)

    @cached_property
    def ticks(self) -> tuple[Floats, Indices, Indices] | None:
        """The distinct coordinates, if the kernel factors by axis and they are few enough."""
        if self.kernel != "gaussian" or self.support == kernels.PATCH:
            return None
        axes = [np.unique(x[: self.m], return_inverse=True) for x in self.features]
        starts = np.cumsum([0] + [len(ticks) for ticks, _ in axes], dtype=np.int32)
        if self.support == kernels.POINT and starts[-1] > 0.7 * self.m:
            return None
        tick_of = np.column_stack([index for _, index in axes]).astype(np.int32) + starts[:-1]
        return np.concatenate([ticks for ticks, _ in axes]), starts, tick_of

    @cached_property
    def extent(self) -> Floats:
        """The reach of the data, for each length scale; positive even for a single point."""
        spans = np.ptp(self.positions, axis=0)
        if self.grid is not None:
            sides = self.metric.cell_sides(self.grid.size)
            spans = spans + (sides if len(sides) == self.dim else sides.max())
        whole = math.hypot(*spans) or 1.0
        return np.where(spans > 0, spans, whole) if self.n_scales > 1 else np.array([whole])

    @cached_property
    def spacing(self) -> Floats:
        """The typical distance from a group to the next, for each length scale."""
        if self.m == 1:
            return self.extent
        some = np.arange(0, self.m, -(-self.m // 200), dtype=np.int32)
        nearest = self.neighbors(self.extent).of_groups(some, min(3, self.m - 1), 1)
        gaps = (self.positions[nearest] - self.positions[some, None]) / self.extent
        distances = np.linalg.norm(gaps, axis=2)
        apart = distances[distances > 0]
        return self.extent * (np.median(apart) if len(apart) else self.m ** (-1 / self.dim))

    @property
    def shortest_scale(self) -> Floats:
        """Below this length scale, points are uncorrelated and three nodes cannot span a cell."""
        if self.grid is None or self.support == kernels.POINT:
            return self.spacing / 20
        sides = self.metric.cell_sides(self.grid.size)
        return (sides if self.n_scales > 1 else sides.max(keepdims=True)) / 4

    def neighbors(self, length_scale: Floats) -> Neighbors:
        """Searches by the distance that these length scales imply."""
        return Neighbors(self.positions, length_scale)


def _shrink(shape: list[int], most_entries: int) -> tuple[int, ...]:
    """The shape, with its longest sides cut until it fits."""
    while math.prod(shape) > most_entries:
        longest = max(shape)
        shape = [min(n, longest * 7 // 8) for n in shape]
    return tuple(shape)
