"""Regular grids of half-open cells."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from sqlgp._core import rows
from sqlgp._data.pooling import number_rows
from sqlgp._runtime.types import Floats, Indices, Integers

_TOLERANCE = 0.01  # of a cell, for centres that were rounded for publication
_SPARSEST = 32  # cells of the block for each known one, at which a table replaces the search
_FEW_ROWS = 50
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell i of an axis is [origin + i * size, origin + (i + 1) * size)."""

    origin: Floats
    size: Floats

    @classmethod
    def through(cls, centres: Floats, size: Floats) -> Self:
        """The grid that has these centres, or an error if there is none."""
        centres = np.asfortranarray(centres)  # reductions down a column are then far quicker
        low, high = centres.min(axis=0), centres.max(axis=0)
        rounding = check_resolution(np.maximum(high, -low), size)
        errors = (centres - low) / size
        errors -= np.round(errors)
        least, most = errors.min(axis=0), errors.max(axis=0)
        if ((most - least) / 2 > _TOLERANCE + rounding + 1e-9).any():
            # Measure from the typical centre, since the lowest one may be the culprit.
            typical = np.angle(np.exp(2j * np.pi * errors).sum(axis=0)) / (2 * np.pi)
            off = (errors - typical + 0.5) % 1 - 0.5
            off = np.abs(off - np.quantile(off, 0.5, axis=0, method="lower"))
            row, axis = np.argwhere(off >= min(_TOLERANCE, off.max()))[0]
            raise ValueError(
                f"cell_size {size[axis]:g} does not fit the locations: row {row} is "
                f"{off[row, axis]:.1%} of a cell off the grid on axis {axis}. Pass the true "
                "spacing of the cell centres, or no cell_size if the groups are not cells."
            )
        # Cells so large that a whole axis passes for one rounded centre mean a mix-up of units.
        narrow = (high - low < size / 2) & (high - low > 4 * rounding * size)
        if narrow.any() and _loses_rows(centres, np.round((centres - low) / size)):
            axis = int(np.argmax(narrow))
            raise ValueError(
                f"cell_size {size[axis]:g} does not fit the locations, which span only "
                f"{(high - low)[axis]:g}. Give it in the units of the locations."
            )
        return cls(low + ((least + most) / 2 - 0.5) * size, size)

    def misfit(self, centres: Floats) -> float:
        """How far the centres are from this grid's, at most, in cells and beyond rounding."""
        off = np.abs(centres - self.centres(self.cells(centres))) / self.size
        rounding = check_resolution(np.abs(centres).max(axis=0), self.size)
        return float(np.maximum(off - 8 * rounding - 1e-9, 0).max())

    def cells(self, X: Floats) -> Integers:
        """The cell of each row. A point on an edge, up to rounding, is in the upper cell."""
        out = np.empty(X.shape, dtype=np.int64)
        rows.cells(X, self.origin, self.size, out)
        return out

    def numbers(self, X: Floats, first: Integers, shape: Integers) -> Integers:
        """Each row's place, in C order, within the block of cells that starts at `first`, or -1."""
        out = np.empty(len(X), dtype=np.int64)
        rows.cell_numbers(X, self.origin, self.size, first, shape, out)
        return out

    def centres(self, cells: Integers) -> Floats:
        return self.origin + (cells + 0.5) * self.size


def _loses_rows(centres: Floats, cells: Floats) -> bool:
    """Whether the cells hold, on average, more than two distinct centres each."""
    return len(np.unique(centres, axis=0)) > 2 * len(np.unique(cells, axis=0))


def check_resolution(magnitude: Floats, size: Floats) -> Floats:
    """The rounding of coordinates of this magnitude, in cells; an error if it blurs the cells."""
    rounding = _EPS * magnitude / size
    if (rounding > _TOLERANCE).any():
        axis = int(np.argmax(rounding))
        raise ValueError(
            f"cell_size {size[axis]:g} is too small for float64 to resolve at coordinates near "
            f"{magnitude[axis]:g}. Subtract an offset from them, or use larger cells."
        )
    return rounding


def block_of(cells: Integers) -> tuple[Integers, Integers]:
    """The first cell and the shape of the least block that holds these."""
    first, last = np.array([(column.min(), column.max()) for column in cells.T]).T.copy()
    return first, last - first + 1


class CellIndex:
    """Finds which of some distinct cells a point falls in."""

    def __init__(self, grid: Grid, cells: Integers) -> None:
        self.grid = grid
        first, shape = self._block = block_of(cells)
        self._table: Indices | None = None  # with a last entry for the rows outside the block
        if (size := math.prod(shape.tolist())) <= _SPARSEST * len(cells):
            self._table, strides = np.full(size + 1, -1, dtype=np.int32), size // np.cumprod(shape)
            self._table[
                sum((x - a) * n for x, a, n in zip(cells.T, first, strides, strict=True))
            ] = np.arange(len(cells))
            self._labels = self._table[self._table >= 0]
        else:
            self._labels = number_rows(cells)[0].astype(np.int32)
        self._sorted = cells.take(self._labels, axis=0)

    def find(self, X: Floats) -> Indices:
        """The position of each row's cell among those given, or -1."""
        if self._table is not None and len(X) > _FEW_ROWS:
            return self._table.take(self.grid.numbers(X, *self._block))
        X, out = np.ascontiguousarray(X), np.empty(len(X), dtype=np.int32)
        rows.locate(X, self.grid.origin, self.grid.size, self._sorted, self._labels, out)
        return out
