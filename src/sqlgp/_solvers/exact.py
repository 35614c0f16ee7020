"""The exact solver: one Cholesky factorisation of the m x m matrix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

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
    Posterior,
    Solver,
    System,
    Trend,
    with_least_jitter,
)
from sqlgp._solvers.dense import ExactPosterior, Solved, aligned_zeros, left_out_of
from sqlgp._support import Axes, padded

_WELL_CONDITIONED = 1e-5  # least diagonal term at which the fast inverse loses under a digit
_THREADED_FROM = 400  # places; below, BLAS's threads cost more than they save


class Exact(Solver):
    """Works in place in a single m x m array, which it keeps between calls."""

    is_exact = True
    block_entries = 1 << 18

    def __init__(self, model: CovarianceModel, axes: Axes, n_neighbors: int) -> None:
        load_blas()  # before the caller limits its threads
        self.m = m = model.n_sites
        self.blas_threads = None if m >= _THREADED_FROM else 1
        # An odd number of cache lines a row keeps a column from crowding into one cache set.
        self._ld = padded(m) | kernels.PAD
        self._block = max(self.block_entries // m, 1)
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

    def _solve(self, A: Floats, system: System) -> Solved:
        """Leave L^-1 in A."""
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
        linalg.inverse_diagonal(A, precision := np.empty(m))
        return Solved(*system[:3], trend, trend.rows @ alpha, precision, jitter)

    def evaluate(
        self, system: System, directions: Floats | None, is_final: bool = False
    ) -> Evaluation:
        slopes, information = np.empty(0), np.empty((0, 0))
        with self._workspace() as A:
            solved = self._solve(A, system)
            # Of a strided view, numpy 1.26 rounds the log by where its result lies in memory.
            log_det = -2 * float(np.log(A.diagonal().copy()).sum())
            posterior = self._keep(solved, A) if is_final else None
            if directions is not None:
                slopes, information = self._differentiate(A, solved, directions)
        return Evaluation(
            log_det, solved.trend, slopes, information, partial(left_out_of, solved), posterior
        )

    def _differentiate(
        self, A: Floats, solved: Solved, directions: Floats
    ) -> tuple[Floats, Floats]:
        """The slopes, and the average information: half of (dA alpha)' P (dA alpha).

        P is A^-1 less what the trend takes up, and dQ = sum((alpha alpha' - P) * dA) / 2.
        """
        m, linalg, alpha = self.m, load_blas(), solved.alpha
        linalg.inverse_from_factor(A)
        linalg.subtract_squares(A, alpha[1:])
        first, diagonal = alpha[0, :m], A.reshape(-1)[:: self._ld + 1]
        of_p = diagonal.copy()
        parts = run_blocks(partial(solved.covariance.contract, A, alpha[0]), m, self._block)
        by_length, diagonal[:] = sum(parts[1:], parts[0]), of_p
        slopes = np.concatenate([directions @ (first**2 - of_p) / 2, by_length[:, m]])
        residual = solved.trend.rows[:1] @ solved.columns
        moved = np.concatenate([residual, directions * first, by_length[:, :m]])
        linalg.symmetric_times(A, moved, solutions := np.empty(moved.shape))
        return slopes, moved @ solutions.T / 2

    def _keep(self, solved: Solved, A: Floats) -> Callable[[], Posterior]:
        """What makes the posterior later, with a copy of the factor in A."""
        packed = aligned_zeros(ExactPosterior.packed_size(self.m))
        load_blas().pack(A, kernels.PANEL, packed)
        return partial(ExactPosterior, solved, packed)

    def condition(self, system: System, is_tiled: bool = True) -> Posterior:
        with self._workspace() as A:
            return self._keep(self._solve(A, system), A)()

    def with_solution(self, system: System, solution: Floats, smoothed: Floats) -> Posterior:
        with self._workspace() as A:
            solved = self._solve(A, system)
            alpha = np.vstack(
                [np.pad(solution, ((0, 0), (0, padded(self.m) - self.m))), solved.alpha]
            )
            return self._keep(solved._replace(alpha=alpha), A)()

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
