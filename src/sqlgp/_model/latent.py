"""The Gaussian posterior of the latent values, in the units of the sites."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from sqlgp._core import rows
from sqlgp._likelihoods import Normal, Sites
from sqlgp._model.problem import Problem
from sqlgp._parameters import Values
from sqlgp._runtime.threads import blas_threads
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers import Solver
from sqlgp._support import Support


class Latent:
    """Mean, field and effects given the sites. Immutable apart from caches.

    Attributes
    ----------
    level : the posterior of the level.
    within : (m,) the prior variance of the field about its average over each group.
    """

    def __init__(self, problem: Problem, sites: Sites, values: Values, solver: Solver) -> None:
        with blas_threads(solver.blas_threads):
            posterior = solver.condition(problem.system(values, sites))
        self._posterior = posterior.as_first_released() if problem.settings.is_early else posterior
        self._problem, self._values, self._covariance = problem, values, posterior.covariance
        self._amplitude, self._root = values["amplitude"], math.sqrt(values["amplitude"])
        offsets = problem.mean.at_targets(posterior.trend)
        self._trend, self._level = offsets[1:], problem.mean.level - self._root * offsets[0, 0]
        self.level = float(self._level), self._amplitude * float(np.sum(self._trend**2))
        self.converged, self.jitter = posterior.converged, posterior.jitter * self._amplitude

    def prepare(self, with_variance: bool) -> float:
        return self._posterior.prepare(with_variance)

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        """Numbers for query points by which to gather them, if that makes scoring quicker."""
        return self._posterior.regions

    @cached_property
    def within(self) -> Floats:
        return self._amplitude * np.maximum(1 - self._covariance.own_correlations, 0)

    def mean(self, points: Support) -> Floats:
        mean = self._posterior.score(points, False)[0][0]
        rows.rescale(mean, self._root, self._level)
        return mean

    def _parts(self, targets: Support, are_queries: bool = False) -> tuple[Floats, Floats, Floats]:
        """The mean; in units of the amplitude, the variance for a known level, and its loadings."""
        posterior = self._posterior
        means, explained = (posterior.score if are_queries else posterior.predict)(targets, True)
        assert explained is not None
        rows.rescale(means[0], self._root, self._level)
        variance = np.maximum(self._covariance.variance(targets) - explained, 0)
        return means[0], variance, self._trend - means[1:]

    def at(self, targets: Support, are_queries: bool = False) -> Normal:
        """Of places of any kind or, more quickly, of query points."""
        mean, variance, loadings = self._parts(targets, are_queries)
        for loading in loadings:
            variance += loading * loading
        return Normal(mean, self._amplitude * variance)

    def covariance(self, points: Support) -> Floats:
        with blas_threads():
            matrix = self._posterior.explained_covariance(points)
        np.subtract(self._covariance.among_points(points), matrix, out=matrix)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        for loading in self._parts(points)[2] if len(self._trend) else ():
            for row, factor in zip(matrix, loading, strict=True):
                row += factor * loading
        matrix *= self._amplitude
        return matrix

    @cached_property
    def cavities(self) -> Normal:
        """Each group given the others, with an ordinary effect."""
        posterior = self._posterior
        return self._problem.cavities(self._values, posterior.trend, posterior.cavities())
