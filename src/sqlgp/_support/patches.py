"""Cells of longitude and latitude."""

from typing import Self

import numpy as np

from sqlgp._core import kernels
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support.cells import TABLE_ENTRIES, Cells, shrink
from sqlgp._support.nodes import Nodes
from sqlgp._support.points import TablePlan, padded

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_OFFSETS = np.stack(np.meshgrid(_NODES, _NODES), axis=-1).reshape(9, 2) / 2  # in cells


class Patches(Cells):
    """Averages over 3 x 3 Gauss-Legendre nodes, weighted by area."""

    shape = kernels.PATCH

    def features_of(self, places: Self) -> Floats:
        return self._features_at(places.keys() - self._first_cell)

    def nodes(self) -> Nodes:
        weighted = self.features_of(self)[:, :-2].reshape(len(self), -1, 4)
        positions, weights = weighted[..., :3], weighted[..., 3]
        centres = np.einsum("nk,nkd->nd", weights, positions)
        return Nodes(self.origin + centres, positions - centres[:, None], weights)

    def _features_at(self, offsets: Integers) -> Floats:
        centres = self.grid.centres(self._first_cell + offsets)
        nodes = (centres[:, None, :] + _OFFSETS * self.grid.size).reshape(-1, 2)
        mass = np.outer(_WEIGHTS, _WEIGHTS).ravel() * self.metric.area(nodes).reshape(-1, 9)
        positions = self.metric.embed(nodes).reshape(-1, 9, 3) - self.origin
        weighted = np.dstack([positions, mass / mass.sum(axis=1, keepdims=True)])
        return np.hstack([weighted.reshape(len(offsets), -1), offsets])

    def plan_table(self, is_turned: bool = False, is_wide: bool = False) -> TablePlan | None:
        """Cells are alike only along a parallel, so each latitude has its own offsets."""
        across, rows = self.block[1].tolist()
        budget = max(self._table_budget(), min(4 * len(self), 8 * TABLE_ENTRIES))
        if rows * kernels.PAD > budget:
            return None
        north, east = shrink([rows, across], budget // rows)
        east = padded(east)
        offsets = np.indices((rows + north, east)).reshape(2, -1).T[:, ::-1]
        return TablePlan((rows, north, east), self._features_at(offsets), rows, east, north * east)
