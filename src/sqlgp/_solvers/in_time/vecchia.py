"""Vecchia's solver for occasions, in a time that is linear in both the places and the periods.

Q regresses each occasion on a template of earlier ones, with the trend in time integrated out. The
posterior mean is by conjugate gradients, which that preconditions.
"""

import math
from functools import cache
from typing import Any, Self, cast

import numpy as np

from sqlgp._covariance import CovarianceModel, Occasions, PeriodModel
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Indices
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers.base import (
    Evaluation,
    LeftOut,
    Posterior,
    Solver,
    System,
    Trend,
)
from sqlgp._solvers.in_time.kriging import VecchiaPosterior, kriged
from sqlgp._solvers.in_time.noisy import Noisy, Whitened
from sqlgp._solvers.in_time.products import Products, check_grid, in_space
from sqlgp._solvers.in_time.templates import Templates
from sqlgp._solvers.ordered import Terms
from sqlgp._solvers.vecchia import Vecchia
from sqlgp._support import Axes

_TOLERANCE = 1e-5


class VecchiaInTime(Solver):
    """With `most_terms`, Q is from some of its terms, and cavities are from a few neighbours."""

    check_size, heavy_work = staticmethod(Vecchia.check_size), staticmethod(Vecchia.heavy_work)

    def __init__(
        self, model: CovarianceModel, axes: Axes, n_neighbors: int, most_terms: int | None = None
    ) -> None:
        assert isinstance(model, PeriodModel)
        if most_terms is None:
            check_grid(model.m, len(model.calendar.times))
        self._model, self._axes, self._most_terms = model, axes, most_terms
        self._k, n = max(min(n_neighbors, model.n_sites - 1), 1), model.n_sites
        self._templates = Templates(model.panel, model.series, model.positions, axes)
        order = self._templates.order
        parts = [(order, 1.0)]
        if most_terms is not None and n > 2 * most_terms:
            head = most_terms // 2  # which span the long distances
            steps = np.arange(2 * most_terms - head) * (math.sqrt(5) - 1) / 2 % 1  # in no rhythm
            sample = order[head:][np.unique((steps * (n - head)).astype(np.int64))]
            parts = [(order[:head], 1.0), (sample, (n - head) / len(sample))]
        self._terms = [
            Terms(some, self._templates.near(model.panel.take(some), self._k, "before"), weight)
            for some, weight in parts
        ]

    def for_axes(self, axes: Axes) -> Self:
        if axes.is_like(self._axes):
            return self
        return type(self)(self._model, axes, self._k, self._most_terms)

    @cached_property
    def _around(self) -> Indices:
        k = min(self._k * (1 + (self._most_terms is None)), self._model.n_sites - 1)
        return self._templates.near(self._model.panel, k, "others")

    def evaluate(
        self, system: System, directions: Floats | None, is_final: bool = False
    ) -> Evaluation:
        covariance = cast(Occasions, system.covariance)
        covariance = covariance if self._most_terms is None else covariance.rough
        noisy, table = (
            Noisy(covariance, system.noise, self._terms),
            np.ascontiguousarray(system.columns.T),
        )
        whitened = noisy.whitened(table)
        trend, slopes, information = (
            system.trend(whitened.cross_products),
            np.empty(0),
            np.empty((0, 0)),
        )
        if directions is not None:
            slopes, information = noisy.derivatives(
                whitened, table @ trend.rows.T, trend.rows, directions
            )
        if self._most_terms is not None:
            found = noisy, whitened, trend, system
            return Evaluation(
                noisy.log_det, trend, slopes, information, lambda: self._locally(*found)
            )
        posterior = cache(lambda: self._condition(system, noisy))
        return Evaluation(
            noisy.log_det, trend, slopes, information, lambda: posterior().left_out(), posterior
        )

    def _locally(self, noisy: Noisy, whitened: Whitened, trend: Trend, system: System) -> LeftOut:
        columns = trend.rows @ system.columns
        of_trend = (noisy.trend.spread @ whitened.pulls @ trend.rows.T)[noisy.knot]
        rows = np.arange(len(of_trend), dtype=np.int32)
        means, variance = kriged(noisy, noisy.covariance, rows, self._around, columns.T - of_trend)
        means = (means + of_trend).T
        return LeftOut(trend, means, columns - means, variance, None)

    def condition(self, system: System, is_tiled: bool = True) -> Posterior:
        return self._condition(
            system, Noisy(cast(Occasions, system.covariance), system.noise, self._terms)
        )

    def _condition(self, system: System, noisy: Noisy) -> Posterior:
        space = in_space(noisy.covariance, self._k)
        products, columns = Products(noisy.covariance, space), system.columns
        solved, converged = noisy.solve(products.times, columns.T, _TOLERANCE)
        alpha = solved.T
        trend = system.trend(columns @ alpha.T)
        found = trend, trend.rows @ columns, trend.rows @ alpha
        posterior = VecchiaPosterior(noisy, space, self._templates, self._around, *found)
        posterior.converged = converged
        if not posterior.converged:
            warn(
                "The Vecchia solver's posterior mean did not converge. Raise n_neighbors, or use a "
                "rougher kernel.",
                ConvergenceWarning,
            )
        return cast(Posterior, posterior)

    @staticmethod
    def restored(*arguments: Any, **keywords: Any) -> Posterior:
        raise ValueError("A model with periods has no saved predictor.")
