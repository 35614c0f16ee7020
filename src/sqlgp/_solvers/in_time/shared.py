"""The trend in time under Vecchia's solver. All places share it, so no few can stand in for it.

It is a term of the mean, with a coefficient at each knot and the prior covariance S. A row of U is
what a regression leaves of the knots' indicators.
"""

import numpy as np

from sqlgp._core import series
from sqlgp._covariance import Occasions, Panel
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
        self._shares, self._knots, self._gram = covariance.shares, covariance.calendar.knots, gram
        self._calendar, decays = (
            covariance.calendar,
            np.exp(-np.diff(self._knots) / self._shares.trend_scale),
        )
        root = series.times_decay(np.eye(len(gram)), decays, True) * self._shares.trend**0.5
        inner = root.T @ gram @ root
        inner.flat[:: len(gram) + 1] += 1 + 1e-15 * inner.diagonal()
        factor = np.linalg.cholesky(inner)
        half = lapack.dtrtri(factor, lower=True)[0] @ root.T
        self.spread, self.log_det = half.T @ half, 2 * float(np.log(factor.diagonal()).sum())

    def derivatives(self, pulls: Floats) -> tuple[Floats, Floats, Floats]:
        """By the logs of its variance and its scale: Q's slopes, Fisher's information, and means.

        `pulls` is U' times the whitened columns `trend.rows @ B`.
        """
        knots, shares, gram = self._knots, self._shares, self._gram
        means, prior = self.spread @ pulls, shares.of_trend(knots, knots)
        left, known = pulls - gram @ means, gram - gram @ self.spread @ gram
        changes = prior, prior * np.abs(knots[:, None] - knots) / shares.trend_scale
        moved = [known @ change for change in changes]
        slopes = [
            np.vdot(left, x @ left) - np.trace(y) for x, y in zip(changes, moved, strict=True)
        ]
        information = [[np.vdot(a, b.T) for a in moved] for b in moved]
        return np.array(slopes) / 2, np.array(information) / 2, means

    def between_knots(self, targets: Panel) -> tuple[Indices, Floats, Floats]:
        return self._calendar.bridge(targets.trend_time, self._shares.trend_scale)

    def unexplained(self, a: Panel, loadings: Floats) -> Floats:
        """The covariance that the knots leave, if these are the targets' weights on them."""
        of_trend = self._shares.of_trend
        return of_trend(a.trend_time, a.trend_time) - loadings @ of_trend(self._knots, a.trend_time)

    def variance(self, targets: Panel, bins: Indices, weights: Floats) -> Floats:
        """What it adds to the variance of targets that are regressed on occasions in these bins."""
        at, own, fresh = self.between_knots(targets)
        fresh *= self._shares.trend
        bins, weights = np.hstack([bins, at]), np.hstack([-weights, own])
        return fresh + np.einsum(
            "ij,ij->i", weights, series.times_matrix(bins, weights, self.spread)
        )


def knots_of(covariance: Occasions) -> Indices:
    return np.searchsorted(covariance.calendar.knots, covariance.panel.trend_time).astype(np.int32)
