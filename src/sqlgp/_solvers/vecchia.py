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

from sqlgp._covariance import Covariance, CovarianceModel
from sqlgp._runtime import limits
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.saved import Saved
from sqlgp._runtime.types import Floats, Indices
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers.base import Evaluation, Solver, System, Trend, with_least_jitter
from sqlgp._solvers.conjugate import by_blocks, solve_by_blocks
from sqlgp._solvers.kriging import VecchiaPosterior
from sqlgp._solvers.observed import MANY_COLUMNS, Observed
from sqlgp._solvers.ordered import LATENT_NOISE, Terms
from sqlgp._solvers.sharing import Sharing
from sqlgp._support import Axes, Neighbors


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
            Terms(places, self._search.of_places(places, self._k, earlier=True), weight)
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
        covariance = system.covariance if self._most_terms is None else system.covariance.rough
        n_slopes = 0 if directions is None else len(directions) + covariance.n_slopes
        add_up = self._add_up if len(system.columns) < MANY_COLUMNS else self._add_up_many
        (found, trend, products), _ = with_least_jitter(
            lambda jitter: add_up(
                Observed(covariance, system.noise + jitter, system.columns), system, directions
            )
        )
        size, information = len(found) - n_slopes**2, np.empty((1 + n_slopes, 1 + n_slopes))
        sums = found[:size].reshape(1 + n_slopes, -1)
        slopes = sums[1:, 1:] @ products - sums[1:, 0] / 2
        information[1:, 1:] = found[size:].reshape(n_slopes, n_slopes)
        information[0, 0], information[0, 1:] = covariance.m / 2, sums[1:, 0] / 2
        information[1:, 0] = information[0, 1:]
        posterior = cache(lambda: self.condition(system))
        return Evaluation(
            *(sums[0, 0], trend, slopes, information),
            lambda: posterior().left_out(around=self._around),
            posterior,
        )

    def _add_up(
        self, observed: Observed, system: System, directions: Floats | None
    ) -> tuple[Floats, Trend, Floats] | None:
        """`Terms.sums`, the trend, and what each cross product of those counts for in Q."""
        found: Any = sum(terms.sums(observed, directions) for terms in self._terms)
        if math.isnan(found[0]):
            return None
        c = len(system.columns)
        trend = system.trend(found[1 : 1 + c * c].reshape(c, c))
        return found, trend, (trend.rows.T @ trend.rows).ravel()

    def _add_up_many(
        self, observed: Observed, system: System, directions: Floats | None
    ) -> tuple[Floats, Trend, Floats] | None:
        """The same in two passes, so that no column goes through the small factorisations."""
        table, errors, log_det = observed.table, list[Floats](), 0.0
        cross_products = np.zeros((len(system.columns),) * 2)
        for terms in self._terms:
            if (regressions := terms.regressions(observed)) is None:
                return None
            own, products = terms.whitened(*regressions, table)
            errors.append(own)
            cross_products += products
            log_det += terms.weight * np.log(regressions[1]).sum()
        trend, found = system.trend(cross_products), np.array([log_det, 0])
        if directions is not None:
            found = sum(  # type: ignore[assignment]
                terms.sums(observed, directions, terms.joined_column(own, trend.rows, table))
                for terms, own in zip(self._terms, errors, strict=True)
            )
        return None if math.isnan(found[0]) else (found, trend, np.ones(1))

    @cached_property
    def _around(self) -> Indices:
        """Each place's neighbours for its cavity, kept for the many sweeps of a fit."""
        m = self._model.m
        return self._search.of_places(np.arange(m, dtype=np.int32), min(2 * self._k, m))

    def condition(self, system: System, is_tiled: bool = True) -> VecchiaPosterior:
        covariance, columns, (terms,) = system.covariance.memorised(), system.columns, self._terms
        noisy, jitter = terms.factor(covariance, system.noise)
        noise, converged = system.noise + jitter, True
        kept = np.minimum(noise, np.maximum(LATENT_NOISE - covariance.effects, 0))
        rest = (noise - kept)[:, None]
        if rest.any():
            prior, _ = terms.factor(covariance, kept)
            tolerance = 1e-8 if len(columns) < MANY_COLUMNS else 1e-6
            solved, converged = solve_by_blocks(
                lambda X: prior.times_covariance(X) + rest * X,
                noisy.times_precision,
                columns.T,
                tolerance,
            )
            alpha = solved.T
            smoothed = by_blocks(prior.times_covariance, alpha.T).T
        else:
            alpha, smoothed = by_blocks(noisy.times_precision, columns.T).T, columns
        if not converged:
            warn(
                "The Vecchia solver's posterior mean did not converge. Raise n_neighbors, or "
                "use a rougher kernel or a larger nugget.",
                ConvergenceWarning,
            )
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

    def with_solution(self, system: System, solution: Floats, smoothed: Floats) -> VecchiaPosterior:
        return self.condition(system).with_solution(solution, smoothed)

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
