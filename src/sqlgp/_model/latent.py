"""The Gaussian posterior of the latent values, in the units of the sites."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from sqlgp._core import kernels, rows
from sqlgp._likelihoods import Normal, Sites
from sqlgp._model.problem import Problem
from sqlgp._parameters import Values
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.limits import LARGEST_NUMBER
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._solvers import LeftOut, Solver
from sqlgp._support import Support


class Field(NamedTuple):
    """The posterior at n places, for central covariates and before the trend's uncertainty."""

    mean: Floats
    variance: Floats  # in units of the amplitude
    kriged: Floats  # (q, n) how much of each uncertain direction of the trend the field takes up


class Sums(NamedTuple):
    """n weighted sums of the field at some points, each with shares of some effects."""

    points: Support
    weights: Any  # sparse (n, points)
    shares: Any  # sparse (n, effects)
    effect_of: Indices  # the fitted group of each effect, or -1


class Latent:
    """Mean, field and effects given the sites. Immutable apart from caches.

    Covariates are (n, p) float64 rows, or None in a model that has none.

    Attributes
    ----------
    level : the posterior of the level, for the covariates `centre`.
    slopes : that of the slopes.
    within : (m,) the prior variance of the field about its average over each place.
    """

    def __init__(self, problem: Problem, sites: Sites, values: Values, solver: Solver) -> None:
        with blas_threads(solver.blas_threads):
            posterior = solver.condition(problem.system(values, sites))
        self._posterior = posterior.as_first_released() if problem.settings.is_early else posterior
        self._problem, self._values, self._covariance = problem, values, posterior.covariance
        self._amplitude, self._root = values["amplitude"], math.sqrt(values["amplitude"])
        self._sites, mean, trend = sites, problem.mean, posterior.trend.rows
        at_centre = trend[:, 1 : mean.first_slope].sum(axis=1)
        self._at_centre, self._level = at_centre[1:], mean.level - self._root * at_centre[0]
        self.level = float(self._level), self._amplitude * float(np.sum(self._at_centre**2))
        self.centre, self.slopes = np.empty(0), Normal(np.empty(0), np.empty(0))
        if (prior := mean.slopes) is not None:
            gains = trend[:, mean.first_slope :] @ prior.basis.T
            self.centre, self._gains = prior.centre, gains[1:]
            variance = self._amplitude * np.sum(self._gains**2, axis=0) + prior.unseen
            self.slopes = Normal(prior.start - self._root * gains[0], variance)
        self.converged, self.jitter = posterior.converged, posterior.jitter * self._amplitude

    def prepare(self, with_variance: bool) -> float:
        return self._posterior.prepare(with_variance)

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        """Numbers for query points by which to gather them, if that makes scoring quicker."""
        return self._posterior.regions

    @cached_property
    def inner(self) -> Floats:
        return self._amplitude * np.maximum(1 - self._covariance.own_correlations, 0)

    def _add_trend(self, covariates: Floats, mean: Floats, *uncertain: object) -> None:
        slopes = self.centre, self.slopes.mean, LARGEST_NUMBER
        if not kernels.add_trend(covariates, *slopes, mean, *uncertain):  # type: ignore[arg-type]
            raise ValueError("A covariate is not finite.")

    def mean(self, points: Support, covariates: Floats | None = None) -> Floats:
        mean = self._posterior.score(points, False)[0][0]
        rows.rescale(mean, self._root, self._level)
        if covariates is not None:
            self._add_trend(covariates, mean)
        return mean

    def field(self, targets: Support, are_queries: bool = False) -> Field:
        """At places of any kind or, more quickly, at query points."""
        posterior = self._posterior
        means, explained = (posterior.score if are_queries else posterior.predict)(targets, True)
        assert explained is not None
        rows.rescale(means[0], self._root, self._level)
        variance = np.maximum(self._covariance.variance(targets) - explained, 0)
        return Field(means[0], variance, means[1:])

    def with_trend(
        self, field: Field, covariates: Floats | None, index: Integers | None = None
    ) -> Normal:
        """The posterior of f in each place of the field, or in those that `index` lists."""
        mean, variance, kriged = field
        mean, variance = (x.copy() if index is None else x.take(index) for x in (mean, variance))
        if covariates is not None:
            directions = self._at_centre, self._gains, self._amplitude
            self._add_trend(covariates, mean, variance, kriged.T, index, *directions)
            return Normal(mean, variance)
        for at_centre, taken in zip(self._at_centre, kriged, strict=True):
            variance += (at_centre - (taken if index is None else taken.take(index))) ** 2
        return Normal(mean, self._amplitude * variance)

    def at(self, points: Support, covariates: Floats | None = None) -> Normal:
        """At query points."""
        return self.with_trend(self.field(points, True), covariates)

    def covariance(self, points: Support, covariates: Floats | None) -> Floats:
        """Of some points."""
        return self._less_what_is_known(self._covariance.joint(points), points, covariates, None)

    def covariance_of_sums(self, sums: Sums, covariates: Floats | None) -> tuple[Floats, Floats]:
        """With the prior variance of the field within each sum."""
        prior = self._covariance.among_sums(sums.points, sums.weights)
        inner = self._amplitude * np.maximum(1 - prior.diagonal(), 0)
        variances = np.append(self._covariance.effects, self._covariance.nugget)[sums.effect_of]
        prior += (sums.shares.multiply(variances).tocsr() @ sums.shares.T).toarray()
        return self._less_what_is_known(prior, sums.points, covariates, sums.weights), inner

    @property
    def joint_points(self) -> int:
        return self._posterior.joint_points

    def _less_what_is_known(
        self, prior: Floats, points: Support, covariates: Floats | None, weights: Any
    ) -> Floats:
        with blas_threads():
            matrix = self._posterior.explained_covariance(points, weights)
        np.subtract(prior, matrix, out=matrix)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        kriged = self._posterior.means(points)[1:]
        loadings = self._at_centre[:, None] - (kriged if weights is None else kriged @ weights.T)
        if covariates is not None:
            loadings += self._gains @ (covariates - self.centre).T
        for loading in loadings:
            for row, factor in zip(matrix, loading, strict=True):
                row += factor * loading
        matrix *= self._amplitude
        return matrix

    @cached_property
    def _left_out(self) -> LeftOut:
        return self._posterior.left_out()

    def roughly(self) -> Self:
        """This posterior, but with cheaper cavities unless it has the proper ones already."""
        rough = copy.copy(self)
        if "_left_out" not in vars(rough):
            vars(rough)["_left_out"] = self._posterior.left_out(roughly=True)
        return rough

    def cavities(self, is_ordinary: bool = False) -> Normal:
        """As `Design.cavities`."""
        return self._problem.design.cavities(self._values, self._sites, self._left_out, is_ordinary)

    def apart(self) -> Normal:
        """Each group given the other places, as if its own were new."""
        if (runs := self._problem.groups.by_place).are_single:
            return self.cavities(True)
        mean, variance = self._problem.design.apart(self._values, self._sites, self._left_out)
        return Normal(mean, runs.spread(variance))

    @cached_property
    def fitted(self) -> Field:
        """At the fitted places, with their own effects."""
        left, noise = self._left_out, self._problem.design.collapse(self._sites).v
        assert left.total is not None
        gain = (left.variance + self._covariance.effects) / left.total
        means = left.means + gain * left.misses
        variance = gain * noise * (self._values["dispersion"] / self._amplitude)
        return Field(self._level + self._root * means[0], variance, means[1:])
