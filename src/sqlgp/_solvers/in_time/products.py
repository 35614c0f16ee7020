"""Products with the covariance of occasions, through the grid of all places by all periods.

They are exact in time, where the covariance is Markov. In space it is Vecchia's.
"""

import numpy as np

from sqlgp._core import series
from sqlgp._core.sparse import SparseFactor
from sqlgp._covariance import Occasions
from sqlgp._data.pooling import sums_by
from sqlgp._runtime import limits
from sqlgp._runtime.types import Floats
from sqlgp._solvers.conjugate import by_blocks
from sqlgp._solvers.joint import Ordered
from sqlgp._solvers.ordered import LATENT_NOISE


def check_grid(n_places: int, n_periods: int) -> None:
    size, what = n_places * n_periods, "Under solver='vecchia', {} pairs of a place and a period"
    remedy = "Round the periods, as to months, or pool the places into cells."
    limits.refuse_above(limits.PERIOD_GRID, size, what, 48 * size, remedy)


def in_space(covariance: Occasions, k: int) -> Ordered:
    return Ordered(covariance.space, np.full(covariance.space.m, LATENT_NOISE), k)


class Products:
    """Arrays have a row for each occasion."""

    def __init__(self, covariance: Occasions, space: Ordered) -> None:
        self._shares, self._space, (place, time, trend_time) = (
            covariance.shares,
            space,
            covariance.panel,
        )
        (times, period), self._m = np.unique(time, return_inverse=True), covariance.space.m
        knots, self._knot = np.unique(trend_time, return_inverse=True)
        check_grid(self._m, len(times))
        self._cell, self._shape = period * self._m + place, (len(times), self._m)
        self._decays = np.exp(-np.diff(times) / self._shares.time_scale)
        self._of_trend = np.exp(-np.diff(knots) / self._shares.trend_scale)
        self.n_normals = 2 * (len(times) + 1) * self._m + len(knots) + len(place)

    def _in_space(self, product: object, grid: Floats) -> Floats:
        """On each period of (periods, places)."""
        return by_blocks(lambda X: self._space.times(product, X), grid.T).T  # type: ignore[arg-type]

    def _times_one(self, x: Floats) -> Floats:
        shares, size = self._shares, self._shape[0] * self._m
        spread = sums_by(self._cell, x, size).reshape(self._shape)
        lasting, moving = spread.sum(axis=0), series.times_decay(spread, self._decays, False)
        grid = shares.moving_place * moving + shares.passing * spread + shares.lasting * lasting
        grid += self._in_space(
            SparseFactor.times_covariance, lasting + shares.moving_field * moving
        )
        totals = sums_by(self._knot, x * shares.trend)
        return grid.take(self._cell) + series.times_decay(totals, self._of_trend, False)[self._knot]

    def times(self, X: Floats) -> Floats:
        """K X, the effects included."""
        return np.column_stack([self._times_one(x) if x.any() else x for x in X.T])

    def _root_one(self, z: Floats) -> Floats:
        shares, size = self._shares, (self._shape[0] + 1) * self._m
        field, own = z[: 2 * size].reshape(2, -1, self._m)
        field = self._in_space(SparseFactor.times_root, field)
        moving = shares.moving_field**0.5 * field[1:] + shares.moving_place**0.5 * own[1:]
        grid = series.times_decay(np.ascontiguousarray(moving), self._decays, True)
        grid += field[0] + shares.lasting**0.5 * own[0]
        passing, trend = np.split(z[2 * size :], [len(self._cell)])
        trend = series.times_decay(trend * shares.trend**0.5, self._of_trend, True)
        return grid.take(self._cell) + shares.passing**0.5 * passing + trend[self._knot]

    def times_root(self, Z: Floats) -> Floats:
        """Draws of the prior, from `n_normals` rows of standard normal numbers."""
        return np.column_stack([self._root_one(np.ascontiguousarray(z)) for z in Z.T])
