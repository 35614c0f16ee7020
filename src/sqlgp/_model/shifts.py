"""Making the points of a cell add up to the cell, under a link that is not the identity.

A cell's value is its mean of g(f), which is not g of its mean of f. So the posterior mean of f
gives only the shape within a cell. One shift on the latent scale then makes g of it average to the
value that the model has for the cell.
"""

import numpy as np

from sqlgp._data.pooling import number_rows
from sqlgp._likelihoods import BaseFamily
from sqlgp._model.latent import Latent
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import Points, Support

_BLOCK_POINTS = 1 << 14


class Shifts:
    """The shift of any cell, fitted or not. Each is worked out when a point first falls in it.

    It depends on the cell alone, so threads that race for one find the same number.
    """

    def __init__(self, latent: Latent, family: BaseFamily, groups: Support) -> None:
        self._latent, self._family, self._groups = latent, family, groups
        self._level, self._slope = latent.level[0], family.flattening(float(latent.within.mean()))
        self._known: Floats | None = None  # for the fitted groups, and then for each slot

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": None}

    def link_at(self, points: Support, mean: Floats, values: Floats) -> Floats:
        """The link of the prediction at located points, from the posterior mean of f there.

        `values` are those of the fitted groups, on the data's scale.
        """
        return self._slope * (mean - self._level) + self._of(points, values)

    def _of(self, points: Support, values: Floats) -> Floats:
        groups, m, X = self._groups, len(self._groups), points.locations
        assert points.member_of is not None
        known = self._known
        if known is None:  # the last entry stays unknown, for the cells that have no slot
            known = self._known = np.full(m + groups.n_slots + 1, np.nan)
        slot = points.member_of.astype(np.int64)
        if (outside := np.flatnonzero(slot < 0)).size:
            others = groups.slots(X[outside])
            slot[outside] = np.where(others < 0, -1, m + others)
        shifts = known[slot]
        if (new := np.flatnonzero(np.isnan(shifts))).size:
            cells = groups.holding(X[new])
            first, number = number_rows(np.column_stack([cells.keys(), slot[new]]).astype(np.int64))
            group = points.member_of[new[first]].astype(np.int64)
            shifts[new] = self._solve(cells.take(first), group, values)[number]
            kept = new[first][slot[new[first]] >= 0]
            known[slot[kept]] = shifts[kept]
        return shifts

    def _solve(self, cells: Support, group: Integers, values: Floats) -> Floats:
        target, fitted = values[group], group >= 0
        if not fitted.all():
            target[~fitted] = self._family.mean(
                *self._latent.at(cells.take(np.flatnonzero(~fitted)))
            )
        shifts, step = [], max(_BLOCK_POINTS // cells.take(slice(1)).interior()[1].size, 1)
        for begin in range(0, len(cells), step):
            some = slice(begin, begin + step)
            nodes, weights = cells.take(some).interior()
            member_of = group[some].repeat(weights.shape[1]).astype(np.int32)
            points = Points(cells.metric, nodes.reshape(-1, nodes.shape[2]), member_of)
            f = self._slope * (self._latent.mean(points) - self._level).reshape(weights.shape)
            shifts.append(self._family.shift_to_average(f, weights, target[some]))
        return np.concatenate(shifts)
