"""The errors of a posterior at all its places together, and at further ones, given the trend.

With f the field and effects, e the noise and V its variance, the error is f - K A^-1 (f + e). That
needs only products with K, with a root of it, and with A^-1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from sqlgp._core.sparse import SparseFactor
from sqlgp._covariance import Covariance, mirrored
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Integers
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers.base import with_least_jitter
from sqlgp._solvers.conjugate import by_blocks, solve_by_blocks
from sqlgp._solvers.ordered import LATENT_NOISE, Terms
from sqlgp._support import Neighbors, Support, padded, spatial_order

# Of conjugate gradients. A variance is off by the square, beside that before the data are seen.
_FOR_DRAWS, _FOR_VARIANCES = 1e-3, 1e-5
_NEIGHBORS = 30
_PANEL = 384  # rows of a triangular matrix in one product


class Joint(ABC):
    """The first m of the n places are the posterior's. Arrays have a row for each place."""

    def __init__(self, noise: Floats, n: int) -> None:
        self._noise, self._m, self.n = noise[:, None], len(noise), n
        self.n_normals = n  # that a draw of the prior takes
        # K = A - V, and each place takes the side on which a subtraction loses the least.
        self._is_precise = noise < 1

    @abstractmethod
    def _times(self, X: Floats, rows: Integers | slice = slice(None)) -> Floats:
        """These rows of K X."""

    def _times_drawn(self, X: Floats, rows: Integers) -> Floats:
        """The same, by whatever a draw has made already."""
        return self._times(X, rows)

    @abstractmethod
    def _times_root(self, Z: Floats) -> Floats: ...

    @abstractmethod
    def _solve(self, B: Floats, tolerance: float) -> Floats:
        """A^-1 B."""

    def draws(self, of_field: Floats, of_noise: Floats) -> Floats:
        """From `n_normals` and m rows of standard normal numbers, with a column for each draw."""
        f, e = self._times_root(of_field), np.sqrt(self._noise) * of_noise
        X = np.zeros(f.shape)
        X[: self._m] = self._solve(f[: self._m] + e, _FOR_DRAWS)
        precise = np.flatnonzero(self._is_precise)
        f[precise] = self._noise[precise] * X[precise] - e[precise]
        if (rest := np.setdiff1d(np.arange(self.n), precise, assume_unique=True)).size:
            f[rest] -= self._times_drawn(X, rest)
        return f

    def _loadings(self, W: Floats) -> tuple[Floats, Floats]:
        """How the errors of the weighted sums W' f load on f, and on the standardised noise."""
        on_noise, on_f = W[: self._m] * self._is_precise[:, None], W.copy()
        on_f[: self._m] -= on_noise
        X = self._solve(self._times(on_f, slice(self._m)) - self._noise * on_noise, _FOR_VARIANCES)
        on_f[: self._m] -= X
        return on_f, (on_noise + X) * np.sqrt(self._noise)

    def variances(self, W: Floats) -> Floats:
        """Of the sums that the columns of W make."""
        on_f, on_noise = self._loadings(W)
        return np.maximum(np.sum(on_f * self._times(on_f), axis=0), 0) + np.sum(on_noise**2, axis=0)

    def covariance(self, W: Floats) -> Floats:
        on_f, on_noise = self._loadings(W)
        matrix = on_f.T @ self._times(on_f)
        return (matrix + matrix.T) / 2 + on_noise.T @ on_noise


def lower_times(L: Floats, X: Floats, is_transposed: bool = False) -> Floats:
    out = np.empty(X.shape)
    for a in range(0, len(L), _PANEL):
        b = a + _PANEL
        left, right = (L[a:, a:b].T, X[a:]) if is_transposed else (L[a:b, :b], X[:b])
        np.matmul(left, right, out=out[a:b])
    return out


def _factor_in_place(A: Floats) -> Floats | None:
    """Cholesky's, if A has one. numpy's would make two copies, and scoring may not import SciPy."""
    for a in range(0, len(A), _PANEL):
        b = a + _PANEL
        A[a:, a:b] -= A[a:, :a] @ A[a:b, :a].T
        try:
            A[a:b, a:b], A[a:b, b:] = np.linalg.cholesky(A[a:b, a:b]), 0
        except np.linalg.LinAlgError:
            return None
        A[b:, a:b] = np.linalg.solve(A[a:b, a:b], A[b:, a:b].T).T
    return A


class DenseJoint(Joint):
    """`inverse` gives L^-1, where L L' = A. Draws hold a root of K, and variances K itself."""

    def __init__(self, covariance: Covariance, noise: Floats, inverse: Floats) -> None:
        super().__init__(noise, covariance.m)
        self._covariance, self._inverse = covariance, inverse

    def _filled(self, jitter: float = 0) -> Floats:
        n, K = self.n, np.empty((self.n, padded(self.n)))
        run_blocks(lambda begin, end: self._covariance.fill(K, begin, end), n, 64)
        K[np.diag_indices(n)] += self._covariance.effects + jitter
        return mirrored(K[:, :n])

    @cached_property
    def _matrix(self) -> Floats:
        return self._filled()

    @cached_property
    def _root(self) -> Floats:
        return with_least_jitter(lambda jitter: _factor_in_place(self._filled(jitter)))[0]

    def _times(self, X: Floats, rows: Integers | slice = slice(None)) -> Floats:
        return self._matrix[rows] @ X

    def _times_drawn(self, X: Floats, rows: Integers) -> Floats:
        half = lower_times(self._root, X, True)
        return self._root[rows] @ half if 4 * len(rows) < self.n else self._times_root(half)[rows]

    def _times_root(self, Z: Floats) -> Floats:
        return lower_times(self._root, Z)

    def _solve(self, B: Floats, tolerance: float) -> Floats:
        return lower_times(self._inverse, lower_times(self._inverse, B), True)


class Ordered:
    """Vecchia's factor of places in any order."""

    def __init__(self, covariance: Covariance, noise: Floats, k: int) -> None:
        places, (lengths, angle) = covariance.places, covariance.axes
        self._order = spatial_order(places.positions, len(lengths) > 1 and angle is None)
        self._back, places = np.argsort(self._order), places.take(self._order)
        search, k = Neighbors(places.positions, lengths, angle), max(min(k, len(places) - 1), 1)
        terms = Terms(search.max_min_order, search.of_places(search.max_min_order, k, earlier=True))
        ordered = covariance.on(places, covariance.effects[self._order])
        self._factor = terms.factor(ordered, noise[self._order])[0]

    def times(self, product: Callable[[SparseFactor, Floats], Floats], X: Floats) -> Floats:
        return product(self._factor, X.take(self._order, axis=0)).take(self._back, axis=0)


class SparseJoint(Joint):
    """K is Vecchia's with k neighbours, and A^-1 is by conjugate gradients."""

    def __init__(self, covariance: Covariance, noise: Floats, k: int) -> None:
        super().__init__(noise, covariance.m)
        if 2 * k >= self._m:  # k was cut to suit few fitted places, but there may be many others
            k = max(k, _NEIGHBORS)
        own = covariance.on(covariance.places.take(slice(self._m)), covariance.effects[: self._m])
        self._prior = Ordered(covariance, np.maximum(LATENT_NOISE - covariance.effects, 0), k)
        self._noisy = Ordered(own, noise + np.maximum(LATENT_NOISE - own.effects, 0), k)

    def _times(self, X: Floats, rows: Integers | slice = slice(None)) -> Floats:
        return by_blocks(lambda X: self._prior.times(SparseFactor.times_covariance, X), X)[rows]

    def _times_root(self, Z: Floats) -> Floats:
        return by_blocks(lambda Z: self._prior.times(SparseFactor.times_root, Z), Z)

    def _multiply(self, X: Floats) -> Floats:
        whole = X if self.n == self._m else np.pad(X, ((0, self.n - self._m), (0, 0)))
        return self._prior.times(SparseFactor.times_covariance, whole)[: self._m] + self._noise * X

    def _solve(self, B: Floats, tolerance: float) -> Floats:
        precondition = partial(self._noisy.times, SparseFactor.times_precision)
        X, converged = solve_by_blocks(self._multiply, precondition, B, tolerance)
        warn_unless(converged)
        return X


def warn_unless(converged: bool) -> None:
    if not converged:
        warn(
            "The joint posterior did not converge, so it may be too wide. Raise n_neighbors, or "
            "use a rougher kernel.",
            ConvergenceWarning,
        )


def with_others(covariance: Covariance, others: Support, effect: float) -> Covariance:
    """That of its own places and then some more, whose effects have this variance."""
    if not len(others):
        return covariance
    effects = np.append(covariance.effects, np.full(len(others), effect))
    return covariance.on(covariance.places.joined(others), effects)
