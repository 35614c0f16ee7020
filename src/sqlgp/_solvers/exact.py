"""The exact solver: one Cholesky factorisation of the m x m matrix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from sqlgp._core import kernels, linalg
from sqlgp._covariance import CovarianceModel
from sqlgp._runtime import limits
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Integers
from sqlgp._solvers.base import (
    MIN_PIVOT,
    Evaluation,
    LeftOut,
    Solver,
    System,
    Trend,
    fill_gaps,
    with_least_jitter,
)
from sqlgp._solvers.tiles import Tiles
from sqlgp._support import Axes, Support, padded

_WELL_CONDITIONED = 1e-5  # least diagonal term at which the fast inverse loses under a digit
_THREADED_FROM = 400  # places; below, BLAS's threads cost more than they save
_BLOCK_ENTRIES = 1 << 18
# Above this noise, 1 / P - noise has lost half its digits, and the place says just as little of
# itself. Its cavity is then a plain prediction.
_DROWNED = 1e8


def _aligned_zeros(size: int) -> Floats:
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size]


class Exact(Solver):
    """Works in place in a single m x m array, which it keeps between calls."""

    is_exact = True

    def __init__(self, model: CovarianceModel, axes: Axes, n_neighbors: int) -> None:
        self.m = m = model.m
        self.blas_threads = None if m >= _THREADED_FROM else 1
        # An odd number of cache lines a row keeps a column from crowding into one cache set.
        self._ld = padded(m) | kernels.PAD
        self._block = max(_BLOCK_ENTRIES // m, 1)
        self._spare: list[Floats] = []

    @staticmethod
    def check_size(m: int, k: int) -> None:
        what = "solver='exact' on {} places"
        limits.refuse_above(limits.EXACT_PLACES, m, what, 12 * m * m, "Use solver='vecchia'.")

    @staticmethod
    def heavy_work(m: int, k: int) -> str | None:
        return f"factors a matrix of {m:,} places" if m > limits.LOADED_PLACES else None

    @contextmanager
    def _workspace(self) -> Iterator[Floats]:
        try:
            A = self._spare.pop()
        except IndexError:  # the first call, or another thread has it
            A = _aligned_zeros(self.m * self._ld).reshape(self.m, self._ld)
        yield A
        self._spare[:] = [A]

    def _factor(self, A: Floats, system: System) -> tuple[Floats, Trend, float]:
        """Leave L^-1 in A. Returns the solution, padded with zeros, its trend and the jitter."""
        m, covariance = self.m, system.covariance
        diagonal = A.reshape(-1)[:: self._ld + 1]

        def attempt(jitter: float) -> Floats | None:
            run_blocks(lambda begin, end: covariance.fill(A, begin, end), m, self._block)
            extra = system.noise + (covariance.effects + jitter)
            diagonal[:] += extra
            alpha = np.zeros((len(system.columns), padded(m)))
            alpha[:, :m] = system.columns
            careful = bool(extra.min() < _WELL_CONDITIONED)
            return alpha if linalg.invert_factor(A, alpha, MIN_PIVOT, careful) else None

        alpha, jitter = with_least_jitter(attempt)
        trend = system.trend(system.columns @ alpha[:, :m].T)
        return trend.rows @ alpha, trend, jitter

    def evaluate(self, system: System, directions: Floats | None) -> Evaluation:
        m, slopes = self.m, np.empty(0)
        with self._workspace() as A:
            alpha, trend, jitter = self._factor(A, system)
            # Of a strided view, numpy 1.26 rounds the log by where its result lies in memory.
            log_det = -2 * float(np.log(A.diagonal().copy()).sum())
            if directions is None:
                precision = np.empty(m)
                linalg.inverse_diagonal(A, precision)
            else:
                # dQ = sum(G * dA), with 2 G = sum(alpha alpha') - A^-1 over the rows alpha.
                linalg.inverse_from_factor(A)
                precision = A.diagonal().copy()
                linalg.subtract_squares(A, alpha[1:])
                along_diagonal = directions @ (alpha[0, :m] ** 2 - A.diagonal()) / 2
                by_length = run_blocks(
                    lambda begin, end: system.covariance.contract(A, alpha[0], begin, end),
                    m,
                    self._block,
                )
                slopes = np.concatenate([along_diagonal, sum(by_length[1:], by_length[0])])
        return Evaluation(
            log_det,
            trend,
            slopes,
            lambda: _left_out(system, trend, alpha, precision, jitter),
        )

    def condition(self, system: System) -> "ExactPosterior":
        with self._workspace() as A:
            return ExactPosterior(system, A, *self._factor(A, system))


def _left_out(
    system: System,
    trend: Trend,
    alpha: Floats,
    precision: Floats,
    jitter: float,
    unexplained: Callable[[Integers], Floats] | None = None,
) -> LeftOut:
    """From the diagonal P of A^-1: the mean r - alpha / P and the variance 1 / P - noise."""
    total, alpha = 1 / precision, alpha[:, : len(precision)]
    variance = np.clip(total - (system.noise + jitter) - system.covariance.effects, 0, 1)
    if unexplained is not None and (drowned := np.flatnonzero(total > _DROWNED)).size:
        variance[drowned] = unexplained(drowned)
    misses = alpha * total
    return LeftOut(trend, trend.rows @ system.columns - misses, misses, variance, total)


class ExactPosterior:
    """The solution, and the inverse factor, which is packed for the prediction kernel."""

    converged = True
    regions = None
    joint_points = 512

    def __init__(
        self, system: System, inverse_factor: Floats, alpha: Floats, trend: Trend, jitter: float
    ) -> None:
        self.covariance, self.trend, self.jitter = system.covariance, trend, jitter
        self._m, self._alpha, self._first = system.covariance.m, alpha, alpha[:1].copy()
        self.solution = alpha[:, : self._m]
        self._system, self._precision = system, np.empty(self._m)
        linalg.inverse_diagonal(inverse_factor, self._precision)
        panels = -(-self._m // kernels.PANEL)
        self._packed = _aligned_zeros(panels * (panels + 1) // 2 * kernels.PANEL**2)
        linalg.pack(inverse_factor, kernels.PANEL, self._packed)
        self.tiles = Tiles(self.covariance, alpha, self._packed)

    def as_first_released(self) -> Self:
        return self

    def _cost(self, with_variance: bool) -> float:
        per_place = 0.7 if self.covariance.places.shape == kernels.POINT else 7
        return 20 + self._m * (per_place + with_variance * self._m / 60)

    def prepare(self, with_variance: bool) -> float:
        tiled = self.tiles.prepare(with_variance)
        return 100 * (1 + with_variance) if tiled else self._cost(with_variance)

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        if not self.tiles.prepare(False):
            return self.predict(points, with_variance)
        means, explained, has_gaps = self.tiles.score(points, with_variance)
        if has_gaps:
            fill_gaps(self.predict, self._cost, points, means, explained)
        return means, explained

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        if with_variance:
            return self.covariance.weighted_sums(targets, self._alpha, self._packed)
        return self.covariance.weighted_sums(targets, self._first)

    def means(self, targets: Support) -> Floats:
        return self.covariance.weighted_sums(targets, self._alpha)[0]

    def explained_covariance(self, targets: Support, sums: Any = None) -> Floats:
        m, size = self._m, kernels.PANEL
        K = self.covariance.cross_of_sums(targets, sums, np.arange(m, dtype=np.int32))
        # Last panel first, so that each overwrites only columns that the rest do not read.
        for p in reversed(range(-(-m // size))):
            start, end = p * (p + 1) // 2 * size**2, min((p + 1) * size, m)
            panel = self._packed[start : start + end * size].reshape(end, size)
            K[:, p * size : end] = K[:, :end] @ panel[:, : end - p * size]
        return K @ K.T

    def left_out(self, roughly: bool = False) -> LeftOut:
        def unexplained(places: Integers) -> Floats:
            explained: Any = self.predict(self.covariance.places.take(places), True)[1]
            return np.maximum(self.covariance.own_correlations[places] - explained, 0)

        return _left_out(
            self._system, self.trend, self._alpha, self._precision, self.jitter, unexplained
        )
