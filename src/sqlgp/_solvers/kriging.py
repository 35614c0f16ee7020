"""The Vecchia solver's posterior: kriging each target from the places that surround it."""

from collections.abc import Callable

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Sums
from sqlgp._runtime.saved import Arrays, under
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import LeftOut, Trend, fill_gaps
from sqlgp._solvers.joint import Joint, SparseJoint, with_others
from sqlgp._solvers.kriged_sums import BLOCK_PAIRS, KrigedSums, explained_by, pair_cost
from sqlgp._solvers.observed import Observed, block_size, regression_cost
from sqlgp._solvers.sharing import ALONE, Sharing
from sqlgp._support import Support

_ROUGH_NEIGHBORS = 12
_LOUD = 100.0  # a noise that would magnify the error of conjugate gradients as many times


class VecchiaPosterior:
    """Kriging from a few places: of `latent` means for means, and of `noisy` values for variances.

    Without noise the two are the same, and `latent` is None.
    """

    error = 0.03

    def __init__(
        self,
        noisy: Observed,
        latent: Observed | None,
        solution: Floats,
        trend: Trend,
        jitter: float,
        converged: bool,
        sharing: Sharing,
    ) -> None:
        self.covariance, self.solution, self.trend = noisy.covariance, solution, trend
        self.jitter, self.converged = jitter, converged
        self._noisy, self._latent, self.sharing = noisy, latent, sharing

    def with_solution(self, solution: Floats, smoothed: Floats) -> "VecchiaPosterior":
        """As a solver's."""
        own = self._latent or self._noisy
        latent = Observed(
            self.covariance, own.noise, np.vstack([smoothed + own.noise * solution, own.columns])
        )
        rest = self.trend, self.jitter, self.converged, self.sharing
        return VecchiaPosterior(self._noisy, latent, np.vstack([solution, self.solution]), *rest)

    def arrays(self) -> Arrays:
        arrays = {"solution": self.solution, "jitter": self.jitter}
        for name, observed in ("noisy", self._noisy), ("latent", self._latent):
            if observed is not None:
                arrays |= under(name, {"noise": observed.noise, "columns": observed.columns})
        return arrays | under("trend", self.trend.arrays()) | under("near", self.sharing.arrays())

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        return None if self.sharing.tiling is None else self.sharing.tiles_of

    def _point_cost(self, with_variance: bool) -> float:
        return 100 * self.sharing.k + regression_cost(self.sharing.k) * (1 + with_variance)

    def prepare(self, with_variance: bool, thoroughly: bool = False) -> float:
        if self.sharing.tiling is not None and thoroughly:
            _ = self.sharing.mosaic
        return self._point_cost(with_variance)

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        if (sharing := self.sharing).tiling is None:
            return self.predict(points, with_variance)
        n, c = len(points), len(self.solution) if with_variance else 1
        leaf = sharing.tiles_of(points.locations)
        order = np.argsort(leaf)
        leaf = leaf[order]
        inside = int(np.searchsorted(leaf, ALONE))
        starts = np.flatnonzero(np.diff(leaf[:inside], prepend=-1, append=-1)).astype(np.int32)
        results = np.full((c + with_variance, n), np.nan)

        def work(begin: int, end: int) -> None:
            rows, runs = order[starts[begin] : starts[end]], starts[begin : end + 1] - starts[begin]
            some, near = points.pick(rows), sharing.around(leaf[starts[begin:end]])
            found = np.empty((len(results), len(rows)))
            explained = found[c] if with_variance else None
            if self._latent is None:
                self._noisy.regress_runs(some, near, runs, found[:c], explained)
            else:
                self._latent.regress_runs(some, near, runs, found[:c], None)
                if with_variance:
                    self._noisy.regress_runs(some, near, runs, found[:0], explained)
            results[:, rows] = found

        run_blocks(work, max(len(starts) - 1, 0), 4 * block_size(sharing.shared_k))
        means, explained = results[:c], results[c] if with_variance else None
        if np.isnan(results).any():
            if explained is not None:  # the other means go with it
                explained[np.isnan(means[0])] = np.nan
            fill_gaps(self.predict, self._point_cost, points, means, explained)
        return means, explained

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        near, c = self.sharing.of_targets(targets), len(self.solution) if with_variance else 1
        found = (self._latent or self._noisy).krige(targets, near, c)
        if not with_variance:
            return found["means"], None
        noisy = found if self._latent is None else self._noisy.krige(targets, near, 0)
        return found["means"], noisy["explained"]

    def interior_means(self, places: Support, points: Support) -> Floats:
        """On three axes, where there are no tiles, the points of a cell share its places."""
        if places.shape != kernels.BOX or places.locations.shape[1] != 3:
            return self.score(points, False)[0][0]
        starts = np.arange(0, len(points) + 1, places.interior_size, dtype=np.int32)
        centres, means = points.pick(starts[:-1].astype(np.int64)), np.empty((1, len(points)))
        centres.locations = places.locations
        near = self.sharing.of_targets(centres)
        (self._latent or self._noisy).regress_runs(points, near, starts, means, None)
        fill_gaps(self.predict, self._point_cost, points, means, None)
        return means[0]

    def _krige(self, observed: Observed, points: Support, near: Indices, name: str) -> Floats:
        """The "means" or the "weights", in blocks short enough for Ctrl-C to be seen."""
        c = len(self.solution) if name == "means" else 0

        def work(begin: int, end: int) -> Floats:
            some = points.pick(np.arange(begin, end))
            return observed.krige(some, near[begin:end], c, name)[name]

        size = max(BLOCK_PAIRS // (pair_cost(observed) * near.shape[1] ** 2), kernels.PAD)
        return np.concatenate(run_blocks(work, len(near), size), axis=1 if c else 0)

    def _kriged(self, sums: Sums) -> KrigedSums:
        return KrigedSums(self._noisy, sums, np.maximum(self.sharing.of_targets(sums.centres()), 0))

    def explain(self, sums: Sums) -> tuple[Floats, Floats]:
        return self._kriged(sums).each()

    def explain_jointly(self, sums: Sums) -> tuple[Floats, Floats]:
        if not sums.are_points:
            return self._kriged(sums).jointly()
        points, near = sums.points, self.sharing.of_targets(sums.points)
        weights = self._krige(self._noisy, points, near, "weights").ravel()
        rows, at = np.arange(sums.n).repeat(near.shape[1]), np.maximum(near, 0).ravel()
        matrix = explained_by(self._noisy, sums, rows, at, weights)
        return self._krige(self._latent or self._noisy, points, near, "means"), matrix

    def joint(self, others: Support, effect: float) -> Joint:
        covariance = with_others(self.covariance, others, effect)
        return SparseJoint(covariance, self._noisy.noise, -(-self.sharing.k // 2))

    def left_out(self, roughly: bool = False, around: Indices | None = None) -> LeftOut:
        noisy, covariance = self._noisy, self.covariance
        k = min(self.sharing.k, _ROUGH_NEIGHBORS) if roughly else self.sharing.k
        explained = np.empty(covariance.m)

        def work(begin: int, end: int) -> None:
            places = np.arange(begin, end, dtype=np.int32)
            near = self.sharing.search.of_places(places, k) if around is None else around[begin:end]
            explained[begin:end] = noisy.krige(places, near, 0)["explained"]

        run_blocks(work, covariance.m, 4 * block_size(k))
        variance = np.maximum(covariance.own_correlations - explained, 0)
        latent = self._latent or noisy
        total = variance + noisy.diagonal
        misses = self.solution * total
        # The two are equal, but the first subtracts the noise, which may be too large for that.
        means = np.where(
            noisy.noise < _LOUD,
            noisy.columns - misses,
            latent.columns - self.solution * (variance + latent.diagonal),
        )
        return LeftOut(self.trend, means, misses, variance, total)
