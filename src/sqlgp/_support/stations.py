"""Points that are seen in several periods."""

from typing import Self

import numpy as np

from sqlgp._data.pooling import hash_rows
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Flags, Floats, Indices, Integers
from sqlgp._support.points import Points, rows_of

_BITS = np.uint64(64 - 20)  # of a key that are dropped for a first, quick look


class Stations(Points):
    """A query point at exactly the location of one is that place, and shares its effects."""

    @cached_property
    def _index(self) -> tuple[Flags, Integers, Integers]:
        keys, is_used = hash_rows(self.locations.T), np.zeros(1 << 20, dtype=bool)
        is_used[keys >> _BITS], order = True, np.argsort(keys)
        return is_used, keys[order], order  # type: ignore[return-value]

    def take(self, rows: Integers | Indices | slice) -> Self:
        return type(self)(self.metric, rows_of(self.locations, rows))

    def locate(self, X: Floats, area: Integers | None = None) -> Points:
        (is_used, known, order), keys = self._index, hash_rows(X.T)
        rows, member_of = (
            np.flatnonzero(is_used.take((keys >> _BITS).view(np.int64))),
            np.full(len(X), -1, np.int32),
        )
        place = order.take(np.searchsorted(known, keys[rows]), mode="clip")
        member_of[rows] = np.where((X[rows] == self.locations[place]).all(axis=1), place, -1)
        return Points(self.metric, X, member_of)
