"""The Vecchia solver: time and memory linear in the number of groups.

Q is the product of each group's density given its nearest predecessors in max-min order.

Conditioning on a few noisy values throws away what the farther ones know, so the posterior mean
is not found that way. The approximation is applied to the latent field instead, where neighbours
do screen, and (K + V) alpha = r is solved by conjugate gradients, preconditioned by the
approximation of the noisy values. A prediction interpolates the resulting latent means.

Variances come from the surrounding noisy values alone, so they err on the large side.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sqlgp import _limits
from sqlgp._core import kernels, neighbors
from sqlgp._covariance import Layout, Neighbors, Targets
from sqlgp._solvers.base import MIN_PIVOT, Evaluation, System, with_least_jitter
from sqlgp._threads import run_blocks
from sqlgp._types import Floats, Indices
from sqlgp._warnings import ConvergenceWarning, warn

# The latent field keeps this much of the noise, which bounds its condition number.
_LATENT_NOISE = 1e-5
_TOLERANCE = 1e-8
_MAX_ITERATIONS = 1000


def _block(k: int) -> int:
    """Groups in a block of about a millisecond's work."""
    return max(int(1e6 / _cost(k)) // kernels.PAD, 1) * kernels.PAD


def _cost(k: int) -> float:
    return 100 + k * k * (0.7 + k / 100)


def _regress(system: System, near: Indices, jitter: float, **results: Any) -> bool:
    nugget, noise = system.covariance.nugget, system.noise
    noise = noise + jitter if jitter else noise
    return system.covariance.field.regress(near, nugget, noise, system.r, MIN_PIVOT, **results)


class _Factor(NamedTuple):
    """A sparse factor; see _core/neighbors.pyx."""

    order: Indices
    neighbors: Indices
    weights: Floats
    variance: Floats


class Vecchia:
    """With `most_terms`, Q is estimated from a sample of its terms, and only Q is available."""

    def __init__(
        self,
        layout: Layout,
        length_scale: Floats,
        n_neighbors: int,
        n_threads: int | None,
        most_terms: int | None = None,
    ) -> None:
        self.n_threads = n_threads
        self.blas_threads: int | None = 1
        self._k = max(min(n_neighbors, layout.m - 1), 1)
        self._search = layout.neighbors(length_scale)
        order = self._search.max_min_order()
        parts = [(order, 1.0)]
        if most_terms is not None and layout.m > most_terms:
            # The first terms span the long distances, so they are all kept.
            head = most_terms // 5
            stride = math.ceil((layout.m - head) / (most_terms - head))
            sample = order[head::stride].copy()
            parts = [(order[:head], 1.0), (sample, (layout.m - head) / len(sample))]
        self._terms = [
            (targets, self._search.of_groups(targets, self._k, n_threads, earlier=True), weight)
            for targets, weight in parts
        ]

    def evaluate(self, system: System, with_gradient: bool) -> Evaluation:
        size = kernels.SLOPES + system.covariance.layout.n_scales

        def add_up(targets: Indices, near: Indices, jitter: float) -> Floats:
            def work(begin: int, end: int) -> Floats:
                sums = np.zeros(size)
                results = {"targets": targets[begin:end], "with_gradient": with_gradient}
                ok = _regress(system, near[begin:end], jitter, sums=sums, **results)
                return sums if ok else np.full(size, np.nan)

            return np.sum(run_blocks(work, len(targets), _block(self._k), self.n_threads), axis=0)

        def attempt(jitter: float) -> Floats | None:
            parts = [
                weight * add_up(targets, near, jitter) for targets, near, weight in self._terms
            ]
            sums = np.sum(parts, axis=0)
            return None if math.isnan(sums[0]) else sums

        sums, _ = with_least_jitter(attempt)
        return Evaluation(sums, lambda: self.condition(system).cavities(self.n_threads))

    def _factor(self, system: System, jitter: float) -> _Factor | None:
        ((order, near, _),) = self._terms
        weights, variance = np.empty(near.shape), np.empty(len(order))
        covariance = system.covariance

        def work(begin: int, end: int) -> bool:
            rows = slice(begin, end)
            results = {"weights": weights[rows], "explained": variance[rows]}
            if not _regress(system, near[rows], jitter, targets=order[rows], **results):
                return False
            prior = covariance.variance(covariance.fitted_groups(order[rows]))
            variance[rows] = prior + system.noise[order[rows]] + jitter - variance[rows]
            return bool(variance[rows].min() >= MIN_PIVOT)

        ok = all(run_blocks(work, len(order), _block(self._k), self.n_threads))
        return _Factor(order, near, weights, variance) if ok else None

    def condition(self, system: System) -> "VecchiaPosterior":
        noisy, jitter = with_least_jitter(lambda jitter: self._factor(system, jitter))
        system = system._replace(noise=system.noise + jitter)
        kept = np.minimum(system.noise, max(_LATENT_NOISE - system.covariance.nugget, 0))
        latent, rest = system._replace(noise=kept), system.noise - kept
        if rest.any():
            prior, _ = with_least_jitter(lambda jitter: self._factor(latent, jitter))
            alpha = _conjugate_gradients(
                lambda x: neighbors.times_covariance(*prior, x) + rest * x,
                lambda x: neighbors.times_precision(*noisy, x),
                system.r,
            )
            latent = latent._replace(r=neighbors.times_covariance(*prior, alpha))
        else:
            alpha, latent = neighbors.times_precision(*noisy, system.r), system
        return VecchiaPosterior(system, latent, alpha, jitter, self._search, 2 * self._k)


def _conjugate_gradients(
    multiply: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], b: Floats
) -> Floats:
    """Solve A x = b. SciPy's cg stops on the plain residual, which the noisiest rows dominate."""
    x, residual = np.zeros(len(b)), b.copy()
    direction = precondition(residual)
    size = float(np.sum(residual * direction))
    goal = _TOLERANCE**2 * min(size, len(b))
    for _ in range(_MAX_ITERATIONS):
        if size <= goal:
            return x
        image = multiply(direction)
        step = size / np.sum(direction * image)
        x += step * direction
        residual -= step * image
        improved = precondition(residual)
        size, previous = float(np.sum(residual * improved)), size
        direction = improved + size / previous * direction
    warn(
        f"The Vecchia solver's posterior mean did not converge in {_MAX_ITERATIONS} iterations. "
        "Raise n_neighbors, or use a rougher kernel or a larger nugget.",
        ConvergenceWarning,
    )
    return x


class VecchiaPosterior:
    """Kriging from k surrounding groups: of `latent` for means, of `noisy` for variances."""

    def __init__(
        self, noisy: System, latent: System, alpha: Floats, jitter: float, search: Neighbors, k: int
    ) -> None:
        self.covariance, self.jitter = noisy.covariance, jitter
        self._noisy, self._latent, self._alpha = noisy, latent, alpha
        self._search, self._k = search, min(k, len(alpha))

    def cost(self, with_variance: bool) -> float:
        return 100 * self._k + _cost(self._k) * (1 + with_variance)

    def _near(self, targets: Targets) -> Indices:
        near = self._search.of_positions(targets.positions, self._k)
        if targets.own is not None:
            # With very oblong cells, a point's own cell need not be among the nearest.
            lacking = (targets.own >= 0) & (near != targets.own[:, None]).all(axis=1)
            near[lacking, self._k // 2] = targets.own[lacking]
        return near

    def _krige(self, system: System, near: Indices, targets: Targets, **results: Any) -> None:
        results.update(others=targets.rows, are_points=targets.are_points, own=targets.own)
        with_least_jitter(lambda jitter: _regress(system, near, jitter, **results) or None)

    def predict(self, targets: Targets, with_variance: bool) -> tuple[Floats, Floats | None]:
        near = self._near(targets)
        mean, explained = np.empty(len(near)), np.empty(len(near))
        self._krige(self._latent, near, targets, mean=mean, explained=explained)
        if with_variance and self._latent is not self._noisy:
            self._krige(self._noisy, near, targets, explained=explained)
        return mean, explained if with_variance else None

    def explained_covariance(self, targets: Targets) -> Floats:
        """W K + K' W' - W A W' for the kriging weights W, which leaves a valid covariance."""
        near = self._near(targets)
        n, covariance = len(near), self.covariance
        groups, columns = np.unique(np.maximum(near, 0).ravel(), return_inverse=True)
        _limits.refuse_above(
            _limits.JOINT_GROUPS,
            len(groups),
            "Under solver='vecchia', a joint covariance of points whose neighbours are {} groups",
            8 * len(groups) ** 2,
            "Ask for fewer or closer points, or use return_std=True.",
        )
        weights = np.empty(near.shape)
        self._krige(self._noisy, near, targets, weights=weights)
        starts = np.arange(n + 1) * self._k
        W = scipy.sparse.csr_array((weights.ravel(), columns, starts), shape=(n, len(groups)))
        half, step = np.zeros((n, n)), max((1 << 23) // max(len(groups), n), 1)
        for begin in range(0, len(groups), step):
            some = groups[begin : begin + step]
            A = covariance.cross(covariance.fitted_groups(groups), some)
            A[begin + np.arange(len(some)), np.arange(len(some))] += self._noisy.noise[some]
            half += W[:, begin : begin + step] @ (covariance.cross(targets, some) - W @ A / 2).T
        return half + half.T

    def cavities(self, n_threads: int | None) -> tuple[Floats, Floats]:
        system, m = self._noisy, len(self._alpha)
        variance = np.empty(m)

        def work(begin: int, end: int) -> None:
            groups = np.arange(begin, end, dtype=np.int32)
            near = self._search.of_groups(groups, self._k, 1)
            targets = self.covariance.fitted_groups(groups)._replace(own=None)
            self._krige(system, near, targets, explained=variance[begin:end])
            variance[begin:end] = self.covariance.variance(targets) - variance[begin:end]

        run_blocks(work, m, 4 * _block(self._k), n_threads)
        np.maximum(variance, self.covariance.nugget, out=variance)
        return system.r - self._alpha * (variance + system.noise), variance
