"""Making the points of a cell add up to the cell, under a link that is not the identity.

A cell's value is its mean of g(f), which is not g of its mean of f. So the posterior mean of f
gives only the shape within a cell. One shift on the latent scale then makes g of it average to the
value that the model has for the cell.
"""

import zlib

import numpy as np

from sqlgp._data.pooling import number_rows
from sqlgp._likelihoods import BaseFamily
from sqlgp._model.latent import Latent
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._support import Points, Support

_BLOCK_POINTS = 1 << 14


class Shifts:
    """The shift of any cell, fitted or not. Each is worked out when a point first falls in it.

    It depends on the cell alone, so threads that race for one find the same number.
    """

    def __init__(self, latent: Latent, family: BaseFamily, groups: Support) -> None:
        self._latent, self._family, self._groups = latent, family, groups
        self._level, self._slope = latent.level[0], family.flattening(float(latent.within.mean()))
        self._known: Floats | None = None  # for the fitted groups, no slot, and each slot

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": None}

    def link_at(self, points: Support, mean: Floats, values: Floats) -> Floats:
        """The link of the prediction at located points, from the posterior mean of f there.

        `values` are those of the fitted groups, on the data's scale.
        """
        return self._slope * (mean - self._level) + self._of(points, values)

    def _of(self, points: Support, values: Floats) -> Floats:
        groups, X, member_of = self._groups, points.locations, points.member_of
        assert member_of is not None
        known = self._known
        if known is None:
            known = self._known = np.full(len(groups) + 1 + groups.n_slots, np.nan)
        no_slot = len(groups)  # that entry stays unknown
        slot = np.where(member_of < 0, groups.slots(X) + (no_slot + 1), member_of)
        shifts = known.take(slot)
        if not (new := np.flatnonzero(np.isnan(shifts))).size:
            return shifts

        cells = groups.holding(X[new])
        first, number = number_rows(np.column_stack([cells.keys(), slot[new]]).astype(np.int64))
        slot, group, found = slot[new[first]], member_of[new[first]], np.empty(len(first))
        step = max(_BLOCK_POINTS // cells.take(slice(1)).interior()[1].size, 1)
        # Threads that race for the same cells start at different ones, and so share the work.
        turn = np.roll(np.arange(len(first)), zlib.crc32(X[0].tobytes()) % len(first))

        def work(begin: int, end: int) -> None:
            some = turn[begin:end]
            found[some] = known[slot[some]]
            if (some := some[np.isnan(found[some])]).size:
                found[some] = self._solve(cells.take(first[some]), group[some], values)
                some = some[slot[some] != no_slot]
                known[slot[some]] = found[some]

        run_blocks(work, len(first), step)
        shifts[new] = found[number]
        return shifts

    def _solve(self, cells: Support, group: Indices, values: Floats) -> Floats:
        target = values[group]
        if (others := np.flatnonzero(group < 0)).size:
            target[others] = self._family.mean(*self._latent.at(cells.take(others)))
        nodes, weights = cells.interior()
        points = Points(
            cells.metric, nodes.reshape(-1, nodes.shape[2]), group.repeat(weights.shape[1])
        )
        f = self._slope * (self._latent.mean(points) - self._level).reshape(weights.shape)
        return self._family.shift_to_average(f, weights, target)
