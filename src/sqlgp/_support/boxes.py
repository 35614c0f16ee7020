"""Cells on the plane, in up to three dimensions."""

from typing import Self

import numpy as np

from sqlgp._core import kernels
from sqlgp._runtime.types import Floats
from sqlgp._support.cells import Cells, shrink
from sqlgp._support.nodes import Nodes
from sqlgp._support.points import TablePlan, by_feature


class Boxes(Cells):
    """Averages by the three-point Gauss-Legendre rule on each axis; the features are centres."""

    shape = kernels.BOX

    @property
    def origin(self) -> Floats:
        return self.grid.centres(self._first_cell)

    def features_of(self, places: Self) -> Floats:
        return (places.keys() - self._first_cell) * self.grid.size

    def nodes(self) -> Nodes:
        nodes, weights = np.polynomial.legendre.leggauss(3)
        choice = np.indices([3] * len(self.grid.size)).reshape(len(self.grid.size), -1).T
        rule = nodes[choice] / 2 * self.grid.size, (weights[choice] / 2).prod(axis=1)
        each = (np.broadcast_to(part, (len(self), *part.shape)) for part in rule)
        return Nodes(self.grid.centres(self.keys()), *each)

    def box_sides(self, scale: Floats) -> tuple[float, ...]:
        return tuple((self.grid.size * scale).tolist())

    def plan_table(self, is_turned: bool = False, is_wide: bool = False) -> TablePlan:
        sides = self.block[1] * (1 + is_wide) + 2 * is_wide
        sides[0] += is_turned * (sides[0] - 1)
        shape = shrink(sides.tolist(), self._table_budget())
        offsets = np.indices(shape).reshape(len(shape), -1).T
        if is_turned:
            offsets[:, 0] = np.where(offsets[:, 0] % 2, -1 - offsets[:, 0], offsets[:, 0]) // 2
        features = by_feature(offsets * self.grid.size).T
        return TablePlan(shape, features, 1, 0, len(features))
