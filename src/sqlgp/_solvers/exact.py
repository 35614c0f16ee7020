"""The exact solver: one Cholesky factorisation of the m x m matrix."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Covariance, CovarianceModel
from sqlgp._runtime import limits
from sqlgp._runtime.blas import load_blas
from sqlgp._runtime.saved import Saved
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._solvers.base import (
    MIN_PIVOT,
    Evaluation,
    Solver,
    System,
    Trend,
    with_least_jitter,
)
from sqlgp._solvers.dense import ExactPosterior, Solved, aligned_zeros, left_out_of
from sqlgp._support import Axes, padded

_WELL_CONDITIONED = 1e-5  # least diagonal term at which the fast inverse loses under a digit
_THREADED_FROM = 400  # places; below, BLAS's threads cost more than they save
_BLOCK_ENTRIES = 1 << 18


class Exact(Solver):
    """Works in place in a single m x m array, which it keeps between calls."""

    is_exact = True

    def __init__(self, model: CovarianceModel, axes: Axes, n_neighbors: int) -> None:
        load_blas()  # before the caller limits its threads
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
            A = aligned_zeros(self.m * self._ld).reshape(self.m, self._ld)
        yield A
        self._spare[:] = [A]

    def _factor(self, A: Floats, system: System) -> tuple[Floats, Trend, float]:
        """Leave L^-1 in A. Returns the solution, padded with zeros, its trend and the jitter."""
        m, covariance, linalg = self.m, system.covariance, load_blas()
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
        m, slopes, linalg = self.m, np.empty(0), load_blas()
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
            lambda: left_out_of(Solved(*system[:3], trend, alpha, precision, jitter)),
        )

    def condition(self, system: System, is_tiled: bool = True) -> ExactPosterior:
        precision, packed = np.empty(self.m), aligned_zeros(ExactPosterior.packed_size(self.m))
        with self._workspace() as A:
            alpha, trend, jitter = self._factor(A, system)
            load_blas().inverse_diagonal(A, precision)
            load_blas().pack(A, kernels.PANEL, packed)
        return ExactPosterior(Solved(*system[:3], trend, alpha, precision, jitter), packed)

    @staticmethod
    def restored(
        covariance: Covariance, c: int, n_neighbors: int, saved: Saved, is_tiled: bool = True
    ) -> ExactPosterior:
        m = covariance.m
        solved = Solved(
            covariance,
            saved.floats("noise", m, least=0),
            saved.floats("columns", c, m),
            Trend.restored(c, saved.part("trend")),
            saved.floats("alpha", c, padded(m)),
            saved.floats("precision", m, least=1e-300),
            saved.number("jitter", 0),
        )
        return ExactPosterior(solved, saved.floats("factor", ExactPosterior.packed_size(m)), saved)
