"""A fitted model: the posterior, and every quantity drawn from it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sqlgp._core import rows
from sqlgp._likelihoods import Normal, Sites
from sqlgp._likelihoods.intervals import has_discrete_events, statistic_quantile
from sqlgp._model.problem import Problem
from sqlgp._model.propagation import propagate
from sqlgp._parameters import Values
from sqlgp._runtime.threads import blas_threads, run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers import Posterior, Solver
from sqlgp._support import Support


class Model:
    """Immutable apart from caches, and a function of the constructor's arguments alone.

    Query points X are (n, d) float64 rows that have passed `check_points`.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        values: Values,
        converged: bool,
        solver: Solver | None = None,
    ) -> None:
        self.problem, self.sites, self.values = problem, sites, values
        self.summary, self.settings, self.groups = problem.summary, problem.settings, problem.groups
        self.family, self.prior_mean = self.settings.family, problem.mean.level
        self.solver_name, self.check_points = problem.solver_name, self.settings.metric.check
        self._amplitude, self._dispersion = values["amplitude"], values["dispersion"]
        self._locate = problem.support.locate
        self._needs_variance = self.settings.refined and not self.family.is_linear
        self._discrete = has_discrete_events(self.groups.data, self._dispersion)

        covariance = problem.covariance.at(values)
        some = covariance.own_correlations[:: -(-problem.m // 1000)]
        self._within_share = max(float(np.mean(1 - some)), 0.0)
        self._within = self._amplitude * self._within_share
        self._overstated, seen = 0.0, problem.likelihood.within_variance
        if seen is not None and self._within and "amplitude" not in self.settings.held:
            share_seen = max(seen, self._dispersion) / self._within
            self._overstated = float(np.clip(1 - share_seen, 0, 0.75))
        self._point_sites = problem.likelihood.for_points(sites, self._within)
        solver = solver.for_lengths(values["length_scale"]) if solver else problem.solver(values)
        self._posterior = self._condition(solver, self._point_sites or sites)
        self.converged = converged and self._posterior.converged
        self.jitter = self._posterior.jitter * self._amplitude
        self._solver: Solver | None = None
        self._cavities: Floats | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None}

    def _condition(self, solver: Solver, sites: Sites) -> Posterior:
        with blas_threads(solver.blas_threads):
            return solver.condition(self.problem.system(self.values, sites))

    def log_marginal_likelihood(self, values: Values, with_gradient: bool) -> tuple[float, Values]:
        """The objective as reported and, if asked, its slopes by the log hyperparameters."""
        problem, dispersion = self.problem, values["dispersion"]
        # The solver is kept, with its work space, from the first time it is needed.
        solver = self._solver = self._solver or problem.solver(self.values)
        sites, converged = propagate(problem, solver, self.sites, values, 1e-7, 300)
        if not converged:
            warn("Expectation propagation did not converge at this theta.", ConvergenceWarning)
        with blas_threads(solver.blas_threads):
            value, gradient, cavities = problem.objective(solver, sites, values, with_gradient)
            slopes = {name: slope * values[name] for name, slope in gradient.items()}
            value, slopes["dispersion"] = problem.likelihood.log_evidence(
                value, slopes.get("dispersion", 0.0), sites, dispersion, cavities
            )
        return float(value), slopes

    def cost(self, with_variance: bool, on_data_scale: bool = False) -> float:
        """Roughly the nanoseconds that one point takes."""
        return self._posterior.cost(with_variance or (on_data_scale and self._needs_variance))

    def interval_cost(self, with_count: bool) -> float:
        return self.cost(True) + (5e4 if with_count and self.family.sampling() else 0)

    def latent_mean(self, X: Floats) -> Floats:
        mean = self._posterior.predict(self._locate(X), False)[0][0]
        rows.rescale(mean, math.sqrt(self._amplitude), self.prior_mean)
        return mean

    def latent(self, X: Floats) -> Normal:
        """The posterior of f at each point."""
        mean, variance = self._predict(self._posterior, self._locate(X))
        if self._overstated:
            variance *= self._kept_share(variance)
        return self.problem.to_latent(self._amplitude, mean, variance)

    @staticmethod
    def _predict(posterior: Posterior, targets: Support) -> tuple[Floats, Floats]:
        means, explained = posterior.predict(targets, True)
        assert explained is not None
        return means[0], np.maximum(posterior.covariance.variance(targets) - explained, 0)

    def _kept_share(self, variance: Floats) -> Floats:
        """How much of a point's variance the variances within the cells leave standing.

        A kernel rougher than the data has f vary more inside a cell than whole observations do.
        The excess is taken off near the data, and fades to nothing at the prior.
        """
        prior, within = 1 + self._posterior.covariance.nugget, self._within_share
        inside_cell = np.minimum(variance, within * (prior - variance) / (prior - within))
        return 1 - self._overstated * inside_cell / np.maximum(variance, 1e-300)

    def joint(self, X: Floats) -> tuple[Floats, Floats]:
        """The latent mean and covariance of some points."""
        if not len(X):
            return np.empty(0), np.empty((0, 0))
        points = self._locate(X)
        with blas_threads():
            matrix = self._posterior.explained_covariance(points)
        np.subtract(self._posterior.covariance.among_points(points), matrix, out=matrix)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        if self._overstated:
            factor = np.sqrt(self._kept_share(matrix.diagonal()))
            matrix *= np.outer(factor, factor)
        matrix *= self._amplitude
        return self.latent_mean(X), matrix

    def predict(self, X: Floats, with_std: bool) -> Sequence[Floats]:
        """The prediction on the data's scale and, if asked, its standard deviation."""
        if with_std or self._needs_variance:
            return self._on_data_scale(self.latent(X), with_std)
        return (self.family.inverse_link(self.latent_mean(X)),)

    def _on_data_scale(self, f: Normal, with_std: bool) -> Sequence[Floats]:
        family = self.family
        centre = family.mean(*f) if self.settings.refined else family.inverse_link(f.mean)
        return (centre, family.std(*f)) if with_std else (centre,)

    def interval(self, X: Floats, z: float, count: Floats | None) -> tuple[Floats, Floats]:
        """The quantiles at normal scores of z and -z: of g(f), or of the statistic of new rows."""
        family, (mu, variance) = self.family, self.latent(X)
        if count is None:
            ends = [family.inverse_link(mu + end * np.sqrt(variance)) for end in (z, -z)]
        else:
            noise = family.point_dispersion(self._dispersion, self._within, mu, self._discrete)
            ends = [
                statistic_quantile(family, end, mu, variance, count, noise, self._discrete)
                for end in (z, -z)
            ]
        return np.minimum(*ends), np.maximum(*ends)  # a link may be decreasing

    def leave_one_out(self) -> Floats:
        """(2, rows) the latent mean and variance of each row's group given the others."""
        return self._group_cavities()[:, self.groups.of_row]

    def residuals(self) -> tuple[Floats, Floats]:
        """Each group's leave-one-out prediction, and its site's miss in standard deviations."""
        mean, variance = self._group_cavities()[:, : self.problem.m]
        scores = (self.sites.s - mean) / np.sqrt(variance + self._dispersion * self.sites.v)
        return self.family.inverse_link(mean), scores

    def smoothed(self) -> Floats:
        """(2, rows) the mean and standard deviation of each row's group on the data's scale."""
        cavities, m = self._group_cavities(), self.problem.m
        cavity = Normal(*cavities[:, :m])
        fitted: Sequence[Floats]
        if exact := self.problem.likelihood.smoothed(self.sites, cavity, self._dispersion):
            fitted = exact.mean, np.sqrt(exact.variance)
        else:
            fitted = self._on_data_scale(self.sites.times(cavity, self._dispersion), True)
        empty = self._on_data_scale(Normal(*cavities[:, m:]), True)
        return np.concatenate([fitted, empty], axis=1)[:, self.groups.of_row]

    def _group_cavities(self) -> Floats:
        """Means and variances as two rows: of the fitted groups, then of the empty ones."""
        if self._cavities is None:
            problem, posterior, empty = self.problem, self._posterior, self.problem.empty
            if self._point_sites is not None:
                posterior = self._condition(problem.solver(self.values), self.sites)
            predicted = run_blocks(
                lambda begin, end: self._predict(posterior, empty.take(slice(begin, end))),
                len(empty),
                512,
            )
            moments = np.concatenate([posterior.cavities(), *predicted], axis=1)
            self._cavities = np.array(problem.to_latent(self._amplitude, *moments))
        return self._cavities
