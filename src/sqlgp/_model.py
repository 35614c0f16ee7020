"""A fitted model: the posterior, and every quantity drawn from it."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sqlgp._core import rows
from sqlgp._covariance import Targets
from sqlgp._families import Sites
from sqlgp._fitting import optimize
from sqlgp._problem import AMPLITUDE, DISPERSION, Problem
from sqlgp._progress import Advance
from sqlgp._solvers import Posterior, Solver
from sqlgp._threads import blas_threads, run_blocks
from sqlgp._types import Floats
from sqlgp._warnings import BoundaryWarning, ConvergenceWarning, JitterWarning, warn


class Model:
    """Immutable apart from caches, and a function of the constructor's arguments alone."""

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        parameters: Floats,
        converged: bool,
        n_threads: int | None,
        solver: Solver | None = None,
    ) -> None:
        self.problem, self.sites = problem, sites
        self.parameters, self.converged = parameters, converged
        self.family = problem.settings.family
        self.amplitude = float(parameters[AMPLITUDE])
        self.covariance = problem.covariance(parameters)
        self.within_group = self.amplitude * self.covariance.within_group
        self._overstated, seen = 0.0, sites.within_variance
        if seen is not None and self.within_group and np.isnan(problem.settings.held[AMPLITUDE]):
            share_seen = max(seen, parameters[DISPERSION]) / self.within_group
            self._overstated = float(np.clip(1 - share_seen, 0, 0.75))
        s, v = sites.for_points(self.within_group)
        self._points_have_own_sites = s is not sites.s
        solver = solver or problem.solver(parameters, n_threads)
        with blas_threads(solver.blas_threads):
            self.posterior = solver.condition(problem.system(self.covariance, parameters, s, v))
        self._solver: Solver | None = None
        self._groups: Floats | None = None

    @classmethod
    def fit(cls, problem: Problem, n_threads: int | None, advance: Advance) -> Self:
        sites = problem.plug_in_sites()
        if sites.n_moved:
            warn(
                f"{sites.n_moved} of the values have no finite link and were moved by half an "
                "event, which biases small counts. method='refined' uses them as they are.",
                BoundaryWarning,
            )
        with np.errstate(under="ignore"):
            parameters, converged, solver = optimize(problem, sites, n_threads, advance)
        # With one length scale an axis, the neighbours depend on the final values.
        reusable = solver if problem.layout.n_scales == 1 else None
        model = cls(problem, sites, parameters, converged, n_threads, reusable)
        if not converged:
            warn(
                "The fit stopped before it converged; the best values found are kept. Try holding "
                "a hyperparameter fixed, or a rougher kernel.",
                ConvergenceWarning,
            )
        if model.posterior.jitter:
            warn(
                "The covariance is singular to rounding, so a jitter of "
                f"{model.posterior.jitter * model.amplitude:.3g} was added to its diagonal. Let "
                "the nugget be learned, or pool groups that coincide.",
                JitterWarning,
            )
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None}

    def _solver_for(self, n_threads: int | None) -> Solver:
        """A solver that is kept, with its work space, from the first time it is needed."""
        solver = self._solver
        if solver is None or solver.n_threads != n_threads:
            solver = self._solver = self.problem.solver(self.parameters, n_threads)
        return solver

    def log_marginal_likelihood(
        self, parameters: Floats, with_gradient: bool, n_threads: int | None
    ) -> tuple[float, Floats]:
        """The objective as reported, and its gradient by the log hyperparameters."""
        problem, solver, sites = self.problem, self._solver_for(n_threads), copy.copy(self.sites)
        with blas_threads(solver.blas_threads):
            if not problem.settle(solver, sites, parameters, 1e-7, 300):
                warn("Expectation propagation did not converge at this theta.", ConvergenceWarning)
            value, gradient, cavities = problem.objective(solver, sites, parameters, with_gradient)
            gradient = gradient * parameters
            value, gradient[DISPERSION] = sites.complete(
                value, gradient[DISPERSION], parameters[DISPERSION], cavities
            )
        return float(value), gradient

    def latent_mean(self, targets: Targets) -> Floats:
        mean = self.posterior.predict(targets, False)[0]
        rows.rescale(mean, math.sqrt(self.amplitude), self.problem.prior_mean)
        return mean

    def latent(self, targets: Targets, posterior: Posterior | None = None) -> tuple[Floats, Floats]:
        """The latent mean and variance of each target."""
        mean, explained = (posterior or self.posterior).predict(targets, True)
        assert explained is not None
        variance = np.maximum(self.covariance.variance(targets) - explained, 0)
        if self._overstated and targets.are_points:
            variance *= self._kept_share(variance)
        return self.problem.to_latent(self.amplitude, mean, variance)

    def _kept_share(self, variance: Floats) -> Floats:
        """How much of a point's variance the variances within the cells leave standing.

        A kernel rougher than the data has f vary more inside a cell than whole observations do.
        The excess is taken off near the data, and fades to nothing at the prior.
        """
        prior, within = 1 + self.covariance.nugget, self.covariance.within_group
        inside_cell = np.minimum(variance, within * (prior - variance) / (prior - within))
        return 1 - self._overstated * inside_cell / np.maximum(variance, 1e-300)

    def joint(self, X: Floats, n_threads: int | None) -> tuple[Floats, Floats]:
        """The latent mean and covariance of some points."""
        if not len(X):
            return np.empty(0), np.empty((0, 0))
        targets = self.covariance.points(X)
        with blas_threads(n_threads):
            matrix = self.posterior.explained_covariance(targets)
        np.subtract(self.covariance.among_points(X), matrix, out=matrix)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        if self._overstated:
            factor = np.sqrt(self._kept_share(matrix.diagonal()))
            matrix *= np.outer(factor, factor)
        matrix *= self.amplitude
        return self.latent_mean(targets), matrix

    def on_data_scale(self, mu: Floats, variance: Floats, with_std: bool) -> Sequence[Floats]:
        """What `predict` gives for these latent moments."""
        family, refined = self.family, self.problem.settings.refined
        centre = family.mean(mu, variance) if refined else family.inverse_link(mu)
        return (centre, family.std(mu, variance)) if with_std else (centre,)

    def leave_one_out(self, n_threads: int | None) -> Floats:
        """The latent mean and variance of each row's group given the others, as two rows."""
        return self._cavities(n_threads)[:, self.problem.groups.of_row]

    def smoothed(self, n_threads: int | None) -> Floats:
        """The mean and standard deviation of each row's group on the data's scale, as two rows."""
        cavities, m = self._cavities(n_threads), self.problem.layout.m
        mu, variance, dispersion = cavities[0, :m], cavities[1, :m], self.parameters[DISPERSION]
        fitted = self.sites.smoothed(mu, variance, dispersion, n_threads) or self.on_data_scale(
            *self.sites.marginals(mu, variance, dispersion), True
        )
        empty = self.on_data_scale(cavities[0, m:], cavities[1, m:], True)
        return np.concatenate([fitted, empty], axis=1)[:, self.problem.groups.of_row]

    def _cavities(self, n_threads: int | None) -> Floats:
        """Means and variances as two rows: of the fitted groups, then of the empty ones."""
        if self._groups is not None:
            return self._groups
        problem, posterior = self.problem, self.posterior
        if self._points_have_own_sites:
            system = problem.system(self.covariance, self.parameters, self.sites.s, self.sites.v)
            solver = problem.solver(self.parameters, n_threads)
            with blas_threads(solver.blas_threads):
                posterior = solver.condition(system)
        empty = problem.groups.empty_locations
        predicted = run_blocks(
            lambda begin, end: self.latent(self.covariance.new_groups(empty[begin:end]), posterior),
            len(empty),
            512,
            n_threads,
        )
        fitted = problem.to_latent(self.amplitude, *posterior.cavities(n_threads))
        self._groups = np.concatenate([fitted, *predicted], axis=1)
        return self._groups
