"""Products with the covariance of occasions, through the grid of all places by all periods.

They are exact in time, where the covariance is Markov. In space it is Vecchia's.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sqlgp._core.sparse import SparseFactor
from sqlgp._covariance import Occasions
from sqlgp._data.pooling import Runs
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
    """Arrays have a row for each occasion. Of equal occasions, all but the first must be 0."""

    def __init__(self, covariance: Occasions, space: Ordered) -> None:
        (place, time, trend_time), self._m = covariance.panel, covariance.space.m
        times, first, period = np.unique(time, return_index=True, return_inverse=True)
        check_grid(self._m, len(times))
        knots, knot = np.unique(trend_time[first], return_inverse=True)
        self._shares, self._space, self._by_knot = covariance.shares, space, Runs(knot)
        self._cell, self._n_periods = period * self._m + place, len(times)
        self._moved = partial(self._shares.memory.times, times)
        self._of_trend = partial(self._shares.trend_memory.times, knots)
        self.n_normals = 2 * (len(times) + 1) * self._m + len(knots) + len(place)

    def _in_space(self, product: Callable[[SparseFactor, Floats], Floats], grid: Floats) -> Floats:
        """On each period and column of (periods, places, columns)."""
        by_place = grid.transpose(1, 0, 2)
        found = by_blocks(partial(self._space.times, product), by_place.reshape(self._m, -1))
        return found.reshape(by_place.shape).transpose(1, 0, 2)

    def _with_trend(self, grid: Floats, trend: Floats) -> Floats:
        grid += trend[self._by_knot.number, None]
        return grid.reshape(-1, grid.shape[2]).take(self._cell, axis=0)

    def times(self, X: Floats) -> Floats:
        """K X, the effects included."""
        shares, spread = self._shares, np.zeros((self._n_periods, self._m, X.shape[1]))
        spread.reshape(-1, X.shape[1])[self._cell[::-1]] = X[::-1]
        lasting, moving = spread.sum(axis=0), self._moved(spread)
        totals = np.add.reduceat(spread.sum(axis=1), self._by_knot.starts) * shares.trend
        grid = shares.moving_place * moving + shares.passing * spread + shares.lasting * lasting
        grid += self._in_space(
            SparseFactor.times_covariance, lasting + shares.moving_field * moving
        )
        return self._with_trend(grid, self._of_trend(totals))

    def times_root(self, Z: Floats) -> Floats:
        """Draws of the prior, from `n_normals` rows of standard normal numbers."""
        shares, size = self._shares, 2 * (self._n_periods + 1) * self._m
        field, own = Z[:size].reshape(2, -1, self._m, Z.shape[1])
        field = self._in_space(SparseFactor.times_root, field)
        moving = shares.moving_field**0.5 * field[1:] + shares.moving_place**0.5 * own[1:]
        grid = self._moved(moving, True)
        grid += field[0] + shares.lasting**0.5 * own[0]
        passing, trend = np.split(Z[size:], [len(self._cell)])
        trend = self._of_trend(trend * shares.trend**0.5, True)
        return self._with_trend(grid, trend) + shares.passing**0.5 * passing
