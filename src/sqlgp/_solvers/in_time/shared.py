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
        self._decays = np.exp(-np.diff(self._knots) / self._shares.trend_scale)
        root = series.times_decay(np.eye(len(gram)), self._decays, True) * self._shares.trend**0.5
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
        slopes = [np.vdot(left, x @ left) - np.trace(y) for x, y in zip(changes, moved, strict=True)]
        information = [[np.vdot(a, b.T) for a in moved] for b in moved]
        return np.array(slopes) / 2, np.array(information) / 2, means

    def between_knots(self, targets: Panel) -> tuple[Indices, Floats]:
        """(n, 2) the knots around each target, and the weights of its mean given those."""
        knots, scale, time = self._knots, self._shares.trend_scale, targets.trend_time
        before = np.searchsorted(knots, time, "right") - 1
        at = np.column_stack([before, before + 1])
        gaps = np.abs(time[:, None] - knots.take(at, mode="clip")) / scale
        gaps[(at < 0) | (at >= len(knots))] = np.inf
        weights = np.exp(-gaps) * -np.expm1(-2 * gaps[:, ::-1])
        weights /= -np.expm1(-2 * gaps.sum(axis=1, keepdims=True))
        return at.clip(0, len(knots) - 1).astype(np.int32), weights

    def unexplained(self, a: Panel, loadings: Floats) -> Floats:
        """The covariance that the knots leave, if these are the targets' weights on them."""
        of_trend = self._shares.of_trend
        return of_trend(a.trend_time, a.trend_time) - loadings @ of_trend(self._knots, a.trend_time)

    def variance(self, targets: Panel, bins: Indices, weights: Floats) -> Floats:
        """What it adds to the variance of targets that are regressed on occasions in these bins."""
        at, own = self.between_knots(targets)
        seen = np.exp(-np.abs(targets.trend_time[:, None] - self._knots[at]) / self._shares.trend_scale)
        fresh = self._shares.trend * np.maximum(1 - np.sum(own * seen, axis=1), 0)
        bins, weights = np.hstack([bins, at]), np.hstack([-weights, own])
        return fresh + np.einsum("ij,ij->i", weights, series.times_matrix(bins, weights, self.spread))

    def means(self, targets: Panel, at_knots: Floats) -> Floats:
        """(c, n) from (knots, c)."""
        at, weights = self.between_knots(targets)
        return np.einsum("nj,njc->cn", weights, at_knots[at])


def knots_of(covariance: Occasions) -> Indices:
    return np.searchsorted(covariance.calendar.knots, covariance.panel.trend_time).astype(np.int32)
