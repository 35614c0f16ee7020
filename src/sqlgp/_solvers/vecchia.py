"""The Vecchia solver: time and memory linear in the number of places.

Q is the product of each place's density given its nearest predecessors in max-min order.

Conditioning on a few noisy values throws away what the farther ones know, so the posterior mean
is not found that way. The approximation is applied to the latent field instead, where neighbours
do screen, and (K + V) alpha = r is solved by conjugate gradients, preconditioned by the
approximation of the noisy values. A prediction interpolates the resulting latent means.

Variances come from the surrounding noisy values alone, so they err on the large side.
"""

import math
from functools import cache
from typing import Any, Self

import numpy as np

from sqlgp._core.neighbors import SparseFactor
from sqlgp._covariance import Covariance, CovarianceModel
from sqlgp._runtime import limits
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.saved import Saved
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers.base import MIN_PIVOT, Evaluation, Solver, System, Trend, with_least_jitter
from sqlgp._solvers.conjugate import conjugate_gradients
from sqlgp._solvers.kriging import VecchiaPosterior
from sqlgp._solvers.observed import Observed, block_size
from sqlgp._solvers.sharing import Sharing
from sqlgp._support import Axes, Neighbors

# The latent field keeps this much of the noise, which bounds its condition number.
_LATENT_NOISE = 1e-5


class Vecchia(Solver):
    """With `most_terms`, there is only an estimate of Q, from some of its terms and few nodes."""

    def __init__(
        self,
        model: CovarianceModel,
        axes: Axes,
        n_neighbors: int,
        most_terms: int | None = None,
    ) -> None:
        self._model, self._axes, self._most_terms = model, axes, most_terms
        self._k = max(min(n_neighbors, model.m - 1), 1)
        self._search = model.neighbors(axes)
        order = self._search.max_min_order
        parts = [(order, 1.0)]
        if most_terms is not None and model.m > most_terms:
            # The first terms span the long distances, so they are all kept.
            head = most_terms // 5
            stride = math.ceil((model.m - head) / (most_terms - head))
            sample = order[head::stride].copy()
            parts = [(order[:head], 1.0), (sample, (model.m - head) / len(sample))]
        self._terms = [
            (places, self._search.of_places(places, self._k, earlier=True), weight)
            for places, weight in parts
        ]

    @staticmethod
    def check_size(m: int, k: int) -> None:
        fewer = "Lower n_neighbors, or pool places into larger cells."
        what = "Each thread's work on {} neighbours"
        limits.refuse_above(limits.VECCHIA_NEIGHBORS, k, what, 128 * k * k, fewer)
        what = "A table of {} neighbours (places times n_neighbors)"
        limits.refuse_above(limits.VECCHIA_ENTRIES, m * k, what, 20 * m * k, fewer)

    @staticmethod
    def heavy_work(m: int, k: int) -> str | None:
        heavy = k > limits.LOADED_NEIGHBORS and m * k**3 > limits.LOADED_PLACES**3
        return f"factors {m:,} matrices of {k:,} neighbours" if heavy else None

    def for_axes(self, axes: Axes) -> Self:
        if axes.is_like(self._axes):
            return self
        return type(self)(self._model, axes, self._k, self._most_terms)

    def evaluate(
        self, system: System, directions: Floats | None, is_final: bool = False
    ) -> Evaluation:
        covariance, c = system.covariance, len(system.columns)
        covariance = covariance if self._most_terms is None else covariance.rough
        n_slopes = 0 if directions is None else len(directions) + covariance.n_slopes
        size = (1 + n_slopes) * (1 + c * c)  # of `sums` in the sq_local of kernels.h

        def add_up(places: Indices, near: Indices, observed: Observed) -> Floats:
            def work(begin: int, end: int) -> Floats:
                found, rows = np.zeros(size + n_slopes**2), slice(begin, end)
                results: Any = {
                    "sums": found[:size],
                    "information": found[size:],
                    "directions": directions,
                }
                return (
                    found
                    if observed.regress(places[rows], near[rows], **results)
                    else found + np.nan
                )

            parts = run_blocks(work, len(places), block_size(self._k))
            return sum(parts[1:], parts[0])

        def attempt(jitter: float) -> Floats | None:
            observed = Observed(covariance, system.noise + jitter, system.columns)
            found: Any = sum(
                weight * add_up(places, near, observed) for places, near, weight in self._terms
            )
            return None if math.isnan(found[0]) else found

        found, information = with_least_jitter(attempt)[0], np.empty((1 + n_slopes, 1 + n_slopes))
        sums = found[:size].reshape(1 + n_slopes, -1)
        trend = system.trend(sums[0, 1:].reshape(c, c))
        slopes = sums[1:, 1:] @ (trend.rows.T @ trend.rows).ravel() - sums[1:, 0] / 2
        information[1:, 1:] = found[size:].reshape(n_slopes, n_slopes)
        information[0, 0], information[0, 1:] = covariance.m / 2, sums[1:, 0] / 2
        information[1:, 0] = information[0, 1:]
        posterior = cache(lambda: self.condition(system))
        return Evaluation(
            *(sums[0, 0], trend, slopes, information),
            lambda: posterior().left_out(around=self._around),
            posterior,
        )

    @cached_property
    def _around(self) -> Indices:
        """Each place's neighbours for its cavity, kept for the many sweeps of a fit."""
        m = self._model.m
        return self._search.of_places(np.arange(m, dtype=np.int32), min(2 * self._k, m))

    def _factor(self, observed: Observed) -> SparseFactor | None:
        ((order, near, _),) = self._terms
        weights, explained = np.empty(near.shape), np.empty(len(order))

        def work(begin: int, end: int) -> bool:
            rows = slice(begin, end)
            return observed.regress(
                order[rows], near[rows], weights=weights[rows], explained=explained[rows]
            )

        if not all(run_blocks(work, len(order), block_size(self._k))):
            return None
        variance = (observed.covariance.own_correlations + observed.diagonal)[order] - explained
        return SparseFactor(order, near, weights, variance) if variance.min() >= MIN_PIVOT else None

    def _least_factor(self, system: System, noise: Floats) -> tuple[SparseFactor, float]:
        covariance, nothing = system.covariance, system.columns[:0]
        return with_least_jitter(
            lambda jitter: self._factor(Observed(covariance, noise + jitter, nothing))
        )

    def condition(self, system: System, is_tiled: bool = True) -> VecchiaPosterior:
        system = system._replace(covariance=system.covariance.memorised())
        covariance, columns = system.covariance, system.columns
        noisy, jitter = self._least_factor(system, system.noise)
        noise = system.noise + jitter
        kept = np.minimum(noise, np.maximum(_LATENT_NOISE - covariance.effects, 0))
        rest = noise - kept
        if rest.any():
            prior, _ = self._least_factor(system, kept)

            def multiply(x: Floats) -> Floats:
                return prior.times_covariance(x) + rest * x

            solved = run_blocks(
                lambda i, _: conjugate_gradients(multiply, noisy.times_precision, columns[i]),
                len(columns),
                1,
            )
            alpha, converged = np.array([x for x, _ in solved]), all(ok for _, ok in solved)
            if not converged:
                warn(
                    "The Vecchia solver's posterior mean did not converge. Raise n_neighbors, or "
                    "use a rougher kernel or a larger nugget.",
                    ConvergenceWarning,
                )
            smoothed = np.array([prior.times_covariance(x) for x in alpha])
        else:
            alpha, converged = np.array([noisy.times_precision(b) for b in columns]), True
            smoothed = columns
        trend = system.trend(columns @ alpha.T)
        observed = Observed(covariance, noise, trend.rows @ columns)
        latent = Observed(covariance, kept, trend.rows @ smoothed) if rest.any() else None
        return VecchiaPosterior(
            observed,
            latent,
            trend.rows @ alpha,
            trend,
            jitter,
            converged,
            Sharing(covariance, self._search, 2 * self._k, is_tiled),
        )

    @staticmethod
    def restored(
        covariance: Covariance, c: int, n_neighbors: int, saved: Saved, is_tiled: bool = True
    ) -> VecchiaPosterior:
        covariance = covariance.memorised()
        m, k = covariance.m, max(min(n_neighbors, covariance.m - 1), 1)

        def observed(part: Saved) -> Observed:
            return Observed(
                covariance, part.floats("noise", m, least=0), part.floats("columns", c, m)
            )

        search = Neighbors(covariance.places.positions, *covariance.axes)
        return VecchiaPosterior(
            observed(saved.part("noisy")),
            observed(saved.part("latent")) if "latent" in saved else None,
            saved.floats("solution", c, m),
            Trend.restored(c, saved.part("trend")),
            saved.number("jitter", 0),
            True,
            Sharing(covariance, search, 2 * k, is_tiled, saved.part("near")),
        )
