"""The Vecchia solver's posterior: kriging each target from the places that surround it."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse

from sqlgp._core import kernels
from sqlgp._runtime import limits
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import Once, run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import LeftOut, Trend, fill_gaps
from sqlgp._solvers.observed import Observed, block_size, regression_cost
from sqlgp._support import Neighbors, Support

_NEAR = 0.8  # places near a tile, at most, for each that a lone point would be kriged from
_ROUGH_NEIGHBORS = 12
_BLOCK_PAIRS = 1 << 26  # correlations between points, in about a tenth of a second
_LOUD = 100.0  # a noise that would magnify the error of conjugate gradients as many times


def _leaves_of(tiles: kernels.Tiling, X: Floats) -> Indices:
    leaves = np.empty(len(X), dtype=np.int32)
    tiles.find(np.ascontiguousarray(X), leaves)
    return leaves


class VecchiaPosterior:
    """Kriging from k places: of their `latent` means for means, of `noisy` values for variances.

    Without noise the two are the same, and `latent` is None. On one or two axes, the points of a
    small tile share the places around its centre, which are a third more.
    """

    joint_points = 1

    def __init__(
        self,
        noisy: Observed,
        latent: Observed | None,
        solution: Floats,
        trend: Trend,
        jitter: float,
        converged: bool,
        search: Neighbors,
        k: int,
    ) -> None:
        self.covariance, self.solution, self.trend = noisy.covariance, solution, trend
        self.jitter, self.converged = jitter, converged
        self._noisy, self._latent = noisy, latent
        self._search, self._k = search, min(k, self.covariance.m)
        self._shared_k = min(k + k // 3, self.covariance.m)
        self._tiling = Once[kernels.Tiling | None]()
        self._shares = True

    def as_first_released(self) -> Self:
        alone = copy.copy(self)
        alone._shares = False
        return alone

    def _tiles(self) -> kernels.Tiling | None:
        if not self._shares:
            return None
        return self._tiling(lambda: self.covariance.shared_tiling(max(int(_NEAR * self._k), 1)))

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        tiles = self._tiles()
        return None if tiles is None else partial(_leaves_of, tiles)

    def _around_tiles(self, tiles: kernels.Tiling, leaves: Indices) -> Indices:
        places = self.covariance.places
        centres = np.empty((len(leaves), places.locations.shape[1]))
        tiles.centres(leaves, centres)
        return self._search.of_positions(places.metric.embed(centres), self._shared_k)

    def _point_cost(self, with_variance: bool) -> float:
        return 100 * self._k + regression_cost(self._k) * (1 + with_variance)

    def prepare(self, with_variance: bool) -> float:
        self._tiles()
        return self._point_cost(with_variance)

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        if (tiles := self._tiles()) is None:
            return self.predict(points, with_variance)
        n, c = len(points), len(self.solution) if with_variance else 1
        leaf = _leaves_of(tiles, points.locations)
        order = np.argsort(leaf)
        leaf = leaf[order]
        inside = int(np.searchsorted(leaf, len(tiles)))
        starts = np.flatnonzero(np.diff(leaf[:inside], prepend=-1, append=-1)).astype(np.int32)
        results = np.full((c + with_variance, n), np.nan)

        def work(begin: int, end: int) -> None:
            rows, runs = order[starts[begin] : starts[end]], starts[begin : end + 1] - starts[begin]
            some, near = points.pick(rows), self._around_tiles(tiles, leaf[starts[begin:end]])
            found = np.empty((len(results), len(rows)))
            explained = found[c] if with_variance else None
            if self._latent is None:
                self._noisy.regress_runs(some, near, runs, found[:c], explained)
            else:
                self._latent.regress_runs(some, near, runs, found[:c], None)
                if with_variance:
                    self._noisy.regress_runs(some, near, runs, found[:0], explained)
            results[:, rows] = found

        run_blocks(work, max(len(starts) - 1, 0), 4 * block_size(self._shared_k))
        means, explained = results[:c], results[c] if with_variance else None
        if np.isnan(results).any():
            if explained is not None:  # the other means go with it
                explained[np.isnan(means[0])] = np.nan
            fill_gaps(self.predict, self._point_cost, points, means, explained)
        return means, explained

    def _near(self, targets: Support) -> Indices:
        on_chart = (
            targets.shape == kernels.POINT
            and targets.metric.is_flat == self.covariance.places.metric.is_flat
        )
        holder, tiles = targets.member_of, self._tiles() if on_chart else None
        if tiles is None:
            near = self._search.of_positions(targets.positions, self._k)
        else:
            leaf = _leaves_of(tiles, targets.locations)
            near = np.empty((len(targets), self._shared_k), np.int32)
            inside = leaf < len(tiles)
            near[inside] = self._around_tiles(tiles, leaf[inside])
            near[~inside] = self._search.of_positions(targets.positions[~inside], self._shared_k)
        if holder is not None:
            # With very oblong cells, a point's own cell need not be among the nearest.
            lacking = (holder >= 0) & (near != holder[:, None]).all(axis=1)
            near[lacking, self._k // 2] = holder[lacking]
        return near

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        near, c = self._near(targets), len(self.solution) if with_variance else 1
        found = (self._latent or self._noisy).krige(targets, near, c)
        if not with_variance:
            return found["means"], None
        noisy = found if self._latent is None else self._noisy.krige(targets, near, 0)
        return found["means"], noisy["explained"]

    @cached_property
    def _pair_cost(self) -> int:
        """How many correlations between points one between two places takes."""
        nodes = self.covariance.places.take(slice(1)).nodes()
        return 1 if nodes is None else nodes.weights.shape[1] ** 2

    def _krige(self, observed: Observed, points: Support, near: Indices, name: str) -> Floats:
        """The "means" or the "weights", in blocks short enough for Ctrl-C to be seen."""
        c = len(self.solution) if name == "means" else 0

        def work(begin: int, end: int) -> Floats:
            some = points.pick(np.arange(begin, end))
            return observed.krige(some, near[begin:end], c, name)[name]

        size = max(_BLOCK_PAIRS // (self._pair_cost * near.shape[1] ** 2), kernels.PAD)
        return np.concatenate(run_blocks(work, len(near), size), axis=1 if c else 0)

    def means(self, targets: Support) -> Floats:
        return self._krige(self._latent or self._noisy, targets, self._near(targets), "means")

    def explained_covariance(self, targets: Support, sums: Any = None) -> Floats:
        """W K + K' W' - W A W' for the kriging weights W, which leaves a valid covariance."""
        near = self._near(targets)
        n, covariance = len(near), self.covariance
        places, columns = np.unique(np.maximum(near, 0).ravel(), return_inverse=True)
        limits.refuse_above(
            limits.JOINT_PLACES,
            len(places),
            "Under solver='vecchia', a joint covariance of points whose neighbours are {} places",
            8 * len(places) ** 2,
            "Ask for fewer or closer points, or use return_std=True.",
        )
        weights = self._krige(self._noisy, targets, near, "weights")
        taken = covariance.places.take(places)
        starts = np.arange(n + 1) * near.shape[1]
        W = scipy.sparse.csr_array((weights.ravel(), columns, starts), shape=(n, len(places)))
        if sums is not None:
            W, n = sums @ W, sums.shape[0]
        step = min(
            (1 << 23) // max(len(places), n), _BLOCK_PAIRS // (self._pair_cost * len(places))
        )
        half, step = np.zeros((n, n)), max(step, kernels.PAD)
        for begin in range(0, len(places), step):
            some = places[begin : begin + step]
            A = covariance.cross(taken, some)
            A[begin + np.arange(len(some)), np.arange(len(some))] += self._noisy.diagonal[some]
            half += (
                W[:, begin : begin + step]
                @ (covariance.cross_of_sums(targets, sums, some) - W @ A / 2).T
            )
        return half + half.T

    def left_out(self, roughly: bool = False, around: Indices | None = None) -> LeftOut:
        noisy, covariance = self._noisy, self.covariance
        k = min(self._k, _ROUGH_NEIGHBORS) if roughly else self._k
        explained = np.empty(covariance.m)

        def work(begin: int, end: int) -> None:
            places = np.arange(begin, end, dtype=np.int32)
            near = self._search.of_places(places, k) if around is None else around[begin:end]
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
