"""The trend in time under Vecchia's solver. All places share it, so no few can stand in for it.

It is a term of the mean, with a coefficient at each knot and the prior covariance S. A row of U is
what a regression leaves of the knots' indicators.
"""

import numpy as np

from sqlgp._core import series
from sqlgp._covariance import Occasions, Panel
from sqlgp._data.periods import by_period
from sqlgp._runtime.lazy import lapack
from sqlgp._runtime.types import Floats, Indices


class SharedTrend:
    """Its posterior given U' U, the `gram`.

    Attributes
    ----------
    spread : its covariance at the knots.
    log_det : what it adds to that of A.
    """

    def __init__(self, covariance: Occasions, gram: Floats) -> None:
        self._covariance, self._knots, self._gram = covariance, covariance.calendar.knots, gram
        self._shares, root = covariance.shares, covariance.trend_root
        inner = root.T @ gram @ root
        inner.flat[:: len(gram) + 1] += 1 + 1e-15 * inner.diagonal()
        factor = np.linalg.cholesky(inner)
        self._inverse = lapack.dtrtri(factor, lower=True)[0]
        half = self._half = self._inverse @ root.T
        self.spread, self.log_det = half.T @ half, 2 * float(np.log(factor.diagonal()).sum())

    def derivatives(self, pulls: Floats) -> tuple[Floats, Floats, Floats]:
        """By the logs of its variance and its scale: Q's slopes, Fisher's information, and means.

        `pulls` is U' times the whitened columns `trend.rows @ B`.
        """
        knots, shares, gram = self._knots, self._shares, self._gram
        means, prior = self.spread @ pulls, shares.of_trend(knots, knots)
        left, known = pulls - gram @ means, gram - gram @ self.spread @ gram
        changes = prior, shares.trend_slope(knots, knots)
        moved = [known @ change for change in changes]
        slopes = [
            np.vdot(left, x @ left) - np.trace(y) for x, y in zip(changes, moved, strict=True)
        ]
        information = [[np.vdot(a, b.T) for a in moved] for b in moved]
        return np.array(slopes) / 2, np.array(information) / 2, means

    def covariance(self, times: Floats, weights: Floats) -> Floats:
        """Of its values at n times, less sums over the knots with these (n, knots) weights."""
        loadings = self._covariance.trend_loadings(times)
        left = self._inverse @ loadings - self._half @ weights.T
        return self._shares.of_trend(times, times) - loadings.T @ loadings + left.T @ left

    def variance(self, targets: Panel, bins: Indices, weights: Floats) -> Floats:
        """What it adds to the variance of targets that are regressed on occasions in these bins."""
        time = targets.trend_time
        at = np.searchsorted(self._knots[:-1], time).astype(np.int32)
        is_knot = self._knots[at] == time
        every, left = np.column_stack([bins, at]), np.column_stack([-weights, is_knot])
        found = np.einsum("ij,ij->i", left, series.times_matrix(every, left, self.spread))
        others = np.flatnonzero(~is_knot)
        for when, rows in by_period(time[others]):
            own, with_knots = self._off_the_knots(when)
            some = others[rows]
            found[some] += own - 2 * np.einsum("ij,ij->i", weights[some], with_knots[bins[some]])
        return np.maximum(found, 0)

    def _off_the_knots(self, time: float) -> tuple[float, Floats]:
        """Its variance at one time, and its covariance with the knots.

        Times go one by one, since a product of matrices would round each by the others.
        """
        loadings = self._covariance.trend_loadings(np.array([time]))[:, 0]
        left = self._inverse @ loadings
        return self._shares.trend - loadings @ loadings + left @ left, left @ self._half


def knots_of(covariance: Occasions) -> Indices:
    return np.searchsorted(covariance.calendar.knots, covariance.panel.trend_time).astype(np.int32)
