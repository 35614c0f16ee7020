"""The exact solver: one Cholesky factorisation of the m x m matrix."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sqlgp._core import kernels, linalg
from sqlgp._covariance import Targets
from sqlgp._solvers.base import MIN_PIVOT, Evaluation, System, with_least_jitter
from sqlgp._threads import run_blocks
from sqlgp._types import Floats

_WELL_CONDITIONED = 1e-5  # least diagonal term at which the fast inverse loses under a digit
_THREADED_FROM = 400  # groups; below, BLAS's threads cost more than they save
_BLOCK_ENTRIES = 1 << 18


def _aligned_zeros(size: int) -> Floats:
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size]


class Exact:
    """Works in place in a single m x m array, which it keeps between calls."""

    def __init__(self, m: int, n_threads: int | None) -> None:
        self.m, self.n_threads = m, n_threads
        self.blas_threads = n_threads if m >= _THREADED_FROM else 1
        # An odd number of cache lines a row keeps a column from crowding into one cache set.
        self._ld = -(-m // kernels.PAD) * kernels.PAD | kernels.PAD
        self._block = max(_BLOCK_ENTRIES // m, 1)
        self._spare: list[Floats] = []

    @contextmanager
    def _workspace(self) -> Iterator[Floats]:
        try:
            A = self._spare.pop()
        except IndexError:  # the first call, or another thread has it
            A = _aligned_zeros(self.m * self._ld).reshape(self.m, self._ld)
        yield A
        self._spare[:] = [A]

    def _factor(self, A: Floats, system: System) -> tuple[Floats, float]:
        """Leave L^-1 in A. Returns alpha = A^-1 r, padded with zeros, and the jitter."""
        m, field = self.m, system.covariance.field
        diagonal = A.reshape(-1)[:: self._ld + 1]

        def attempt(jitter: float) -> Floats | None:
            run_blocks(lambda begin, end: field.fill(A, begin, end), m, self._block, self.n_threads)
            extra = system.noise + (system.covariance.nugget + jitter)
            diagonal[:] += extra
            alpha = np.zeros(self._ld)
            alpha[:m] = system.r
            careful = bool(extra.min() < _WELL_CONDITIONED)
            return alpha if linalg.invert_factor(A, alpha, MIN_PIVOT, careful) else None

        return with_least_jitter(attempt)

    def evaluate(self, system: System, with_gradient: bool) -> Evaluation:
        m, field = self.m, system.covariance.field
        sums = np.zeros(kernels.SLOPES + system.covariance.layout.n_scales)
        with self._workspace() as A:
            padded_alpha, jitter = self._factor(A, system)
            alpha = padded_alpha[:m]
            sums[:2] = -2 * np.log(A.diagonal()).sum(), (system.r * alpha).sum()
            if with_gradient:
                linalg.inverse_from_factor(A)
                precision = A.diagonal().copy()
                G = (alpha * alpha - precision) / 2
                sums[2:4] = G.sum(), (G * system.noise).sum()

                def contract(begin: int, end: int) -> Floats:
                    slopes = np.zeros(len(sums) - kernels.SLOPES)
                    field.contract(A, padded_alpha, begin, end, slopes)
                    return slopes

                sums[kernels.SLOPES :] = sum(run_blocks(contract, m, self._block, self.n_threads))
            else:
                precision = np.empty(m)
                linalg.inverse_diagonal(A, precision)
        return Evaluation(sums, lambda: _cavities(system, alpha, precision, jitter))

    def condition(self, system: System) -> "ExactPosterior":
        with self._workspace() as A:
            return ExactPosterior(system, A, *self._factor(A, system))


def _cavities(
    system: System, alpha: Floats, precision: Floats, jitter: float
) -> tuple[Floats, Floats]:
    variance = 1 / precision - (system.noise + jitter)
    nugget = system.covariance.nugget
    return system.r - alpha / precision, np.clip(variance, nugget, 1 + nugget)


class ExactPosterior:
    """alpha and the inverse factor, which is packed for the prediction kernel."""

    def __init__(self, system: System, inverse_factor: Floats, alpha: Floats, jitter: float):
        self.covariance, self.jitter = system.covariance, jitter
        self._field = system.covariance.field_for_prediction()
        self._m, self._alpha = len(system.r), alpha
        precision = np.empty(self._m)
        linalg.inverse_diagonal(inverse_factor, precision)
        self._cavities = _cavities(system, alpha[: self._m], precision, jitter)
        panels = -(-self._m // kernels.PANEL)
        self._packed = _aligned_zeros(panels * (panels + 1) // 2 * kernels.PANEL**2)
        linalg.pack(inverse_factor, kernels.PANEL, self._packed)

    def cost(self, with_variance: bool) -> float:
        return 20 + self._m * (0.7 + with_variance * self._m / 60)

    def predict(self, targets: Targets, with_variance: bool) -> tuple[Floats, Floats | None]:
        rows, are_points, _, own = targets
        mean = np.empty(len(rows))
        explained, packed = (np.empty(len(rows)), self._packed) if with_variance else (None, None)
        nugget = self.covariance.nugget
        self._field.predict(rows, are_points, own, nugget, self._alpha, packed, mean, explained)
        return mean, explained

    def explained_covariance(self, targets: Targets) -> Floats:
        m, size = self._m, kernels.PANEL
        K = self.covariance.cross(targets, np.arange(m, dtype=np.int32))
        # Last panel first, so that each overwrites only columns that the rest do not read.
        for p in reversed(range(-(-m // size))):
            start, end = p * (p + 1) // 2 * size**2, min((p + 1) * size, m)
            panel = self._packed[start : start + end * size].reshape(end, size)
            K[:, p * size : end] = K[:, :end] @ panel[:, : end - p * size]
        return K @ K.T

    def cavities(self, n_threads: int | None) -> tuple[Floats, Floats]:
        return self._cavities
