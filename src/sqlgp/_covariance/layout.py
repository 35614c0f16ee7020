"""All that the covariance knows before it has hyperparameters."""

import math
from functools import cached_property

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance.metrics import Metric
from sqlgp._covariance.neighbors import Neighbors
from sqlgp._grid import CellIndex, Grid
from sqlgp._pooling import number_rows
from sqlgp._types import Floats, Indices, Integers

_TABLE_ENTRIES = 1 << 17  # at most, in the table of correlations by offset


def padded(m: int) -> int:
    """The length of an array along m groups."""
    return -(-m // kernels.PAD) * kernels.PAD


def by_feature(rows: Floats) -> Floats:
    """One row a feature, as the kernels read them, with the last group repeated as padding."""
    out = np.empty((rows.shape[1], padded(len(rows))))
    out[:, : len(rows)] = rows.T
    out[:, len(rows) :] = rows[-1][:, None]
    return out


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
        self.cells = None
        if grid is not None:
            cells = grid.cells(locations)
            self.cells = CellIndex(grid, cells)
            if locations.shape[1] <= kernels.BOX_DIM:
                self.support = metric.cell_support
            if self.support == kernels.BOX:
                self._first_cell = cells[0]
                self.centre = grid.centres(cells[0])
                self.table_shape = _table_shape(np.ptp(cells, axis=0) + 1, self.m)
                offsets = np.indices(self.table_shape).reshape(self.dim, -1).T
                self.table_offsets = by_feature(offsets * grid.size)
        self.features = by_feature(self.describe(locations))

    def describe(self, locations: Floats) -> Floats:
        """The features (see kernels.h) of groups at these locations, before any scaling."""
        if self.grid is None or self.support == kernels.POINT:
            return self.metric.embed(locations) - self.centre
        cells = self.grid.cells(locations)
        if self.support == kernels.BOX:
            return (cells - self._first_cell) * self.grid.size
        nodes, weights = self.metric.patches(self.grid.centres(cells), self.grid.size)
        return np.dstack([nodes - self.centre, weights]).reshape(len(cells), -1)

    def feature_scale(self, scale: Floats) -> Floats:
        """The factor on each feature when the axes are multiplied by `scale`."""
        if self.support != kernels.PATCH:
            return scale
        return np.tile(np.append(scale, 1), len(self.features) // (self.dim + 1))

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


def _table_shape(cells_across: Integers, m: int) -> tuple[int, ...]:
    """The offsets to tabulate: all, unless the grid is vast or so sparse that pairs are fewer."""
    shape = cells_across.tolist()
    while math.prod(shape) > min(_TABLE_ENTRIES, max(m * m // 2, 1)):
        longest = max(shape)
        shape = [min(n, longest * 7 // 8) for n in shape]
    return tuple(shape)
