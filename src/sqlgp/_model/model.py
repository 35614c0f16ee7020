"""A fitted model: the posterior, and every quantity drawn from it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sqlgp._covariance import axes_of
from sqlgp._likelihoods import BaseFamily, Normal, Sites
from sqlgp._likelihoods.intervals import has_discrete_events, statistic_quantile
from sqlgp._model.latent import Latent
from sqlgp._model.problem import Problem
from sqlgp._model.propagation import propagate
from sqlgp._model.shifts import Shifts
from sqlgp._parameters import Values
from sqlgp._runtime.threads import blas_threads, run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers import Solver
from sqlgp._support import Support


class Noise(Protocol):
    """The dispersion as it varies from place to place."""

    @property
    def of_groups(self) -> Floats: ...

    def at(self, points: Support) -> Floats: ...


def matching_mean(family: BaseFamily, mean: float, variance: float, other_variance: float) -> float:
    """The mean at which a normal f of the other variance gives g(f) the same expectation."""
    expected = family.mean(np.array([mean]), np.array([variance]))
    return float(family.centre(family.finite_link(expected), np.array([other_variance]))[0])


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
        noise: Noise | None,
        solver: Solver | None = None,
    ) -> None:
        self.problem, self.sites, self.values = problem, sites, values
        self.summary, self.settings, self.groups = problem.summary, problem.settings, problem.groups
        self.family, self.mean = self.settings.family, problem.mean
        self.solver_name, self.check_points = problem.solver_name, self.settings.metric.check
        self._dispersion, self._locate = values["dispersion"], problem.support.locate
        self._discrete = has_discrete_events(self.groups.data, self._dispersion)

        solver = solver.for_axes(axes_of(values)) if solver else problem.solver(values)
        self._latent = latent = Latent(problem, sites, values, solver)
        self.converged, self.jitter = converged and latent.converged, latent.jitter
        self._solver: Solver | None = None
        self.costs: dict[tuple[bool, bool], float] = {}

        is_curved = self.settings.refined and not self.family.is_linear
        has_cells = problem.support.is_extended
        self._shifts = (
            Shifts(latent, self.family, problem.support) if is_curved and has_cells else None
        )
        self._mean_needs_variance = is_curved and not has_cells
        self._noise = noise
        self._stretch = self.family.stretch(float(latent.within.mean())) if self._shifts else 1.0
        self._scales_cells = bool(
            noise and has_cells and self.family.is_linear and "amplitude" not in self.settings.held
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None, "costs": {}}

    @cached_property
    def prior_mean(self) -> float:
        """The mean of f at a point far from all data."""
        level, variance = self._latent.level
        if self._shifts is None or self.settings.prior_mean is not None:
            return level if self.settings.prior_mean is None else self.settings.prior_mean
        variance += self.values["amplitude"] + self.values["nugget"]
        return matching_mean(self.family, level, variance - self._latent.within.mean(), variance)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self._latent.at(self._locate(self.summary.locations[:1]))).all())

    def log_marginal_likelihood(self, values: Values, with_gradient: bool) -> tuple[float, Values]:
        """The objective as reported and, if asked, its slopes by the log hyperparameters."""
        problem, dispersion = self.problem, values["dispersion"]
        # The solver is kept, with its work space, from the first time it is needed.
        solver = self._solver = self._solver or problem.solver(self.values)
        sites, converged = propagate(problem, solver, self.sites, values, 1e-7, 300)
        if not converged:
            warn("Expectation propagation did not converge at this theta.", ConvergenceWarning)
        with blas_threads(solver.blas_threads):
            objective = problem.objective(solver, sites, values, with_gradient)
            slopes: dict[str, Any] = {
                name: objective.gradient[name] * (1 if name == "angle" else values[name])
                for name in (values if with_gradient else ())
            }
            value, slopes["dispersion"] = problem.likelihood.log_evidence(
                objective.value,
                slopes.get("dispersion", 0.0),
                sites,
                dispersion,
                lambda: problem.cavities_of(values, objective),
            )
        return float(value), slopes

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        return self._latent.regions

    def needs_variance(self, on_data_scale: bool) -> bool:
        """Whether even a mean does."""
        return self._mean_needs_variance if on_data_scale else self._shifts is not None

    def prepare(self, with_variance: bool, with_count: bool) -> float:
        """Fill the caches that all blocks of a prediction share, before threads race for them.

        Returns roughly the nanoseconds that one point takes, which `costs` then holds too.
        """
        if self._shifts is not None:
            _ = self._smoothed
        if self._noise is not None and (with_count or (with_variance and self._scales_cells)):
            _ = self._noise.of_groups
        cost = self._latent.prepare(with_variance)
        cost += 300 * with_count
        self.costs[with_variance, with_count] = cost
        return cost

    def _shifted(self, points: Support, mean: Floats) -> Floats:
        """The link of the prediction."""
        assert self._shifts is not None
        return self._shifts.link_at(points, mean, self._smoothed[0])

    @cached_property
    def _kept_shares(self) -> Floats:
        """How much of its prior variation within a cell f keeps: in each, and last, in no group.

        f cannot vary more within a cell than the cell's observations do.
        """
        assert self._noise is not None
        assert self.groups.scatter is not None
        within, seen = self._latent.within, np.minimum(self.groups.scatter.dof, 1)
        observed = self._noise.of_groups * (self.family.median_variance or 1)
        excess = np.maximum(within - observed, 0) / np.maximum(within, 1e-300)
        return np.append(1 - seen * excess, 1)

    def _variance_factor(self, points: Support, variance: Floats) -> Floats | float:
        """From the Gaussian posterior's variance at points in cells, to that of f."""
        if self._scales_cells:
            return self._kept_shares[points.member_of]
        if self._stretch == 1:
            return 1.0
        # The data speak of the link of a cell's mean, and the prior of f itself.
        prior = self.values["amplitude"] + self.values["nugget"]
        return 1 + (self._stretch - 1) * np.maximum(1 - variance / prior, 0)

    def _posterior_at(self, points: Support) -> Normal:
        mean, variance = self._latent.at(points, True)
        variance *= self._variance_factor(points, variance)
        if self._shifts is not None:
            mean = self.family.centre(self._shifted(points, mean), variance)
        return Normal(mean, variance)

    def latent(self, X: Floats) -> Normal:
        """The posterior of f at each point."""
        return self._posterior_at(self._locate(X))

    def latent_mean(self, X: Floats) -> Floats:
        return self._latent.mean(self._locate(X)) if self._shifts is None else self.latent(X).mean

    def joint(self, X: Floats) -> tuple[Floats, Floats]:
        """The latent mean and covariance of some points."""
        if not len(X):
            return np.empty(0), np.empty((0, 0))
        points = self._locate(X)
        matrix = self._latent.covariance(points)
        factor = np.sqrt(self._variance_factor(points, matrix.diagonal()))
        if np.ndim(factor):
            matrix *= np.outer(factor, factor)
        return self.latent_mean(X), matrix

    def predict(self, X: Floats, with_std: bool) -> Sequence[Floats]:
        """The prediction on the data's scale and, if asked, its standard deviation."""
        if with_std or self._mean_needs_variance:
            return self._on_data_scale(self.latent(X), with_std)
        points = self._locate(X)
        mean = self._latent.mean(points)
        return (
            self.family.inverse_link(mean if self._shifts is None else self._shifted(points, mean)),
        )

    def _on_data_scale(self, f: Normal, with_std: bool) -> Sequence[Floats]:
        family = self.family
        centre = family.mean(*f) if self.settings.refined else family.inverse_link(f.mean)
        return (centre, family.std(*f)) if with_std else (centre,)

    def interval(self, X: Floats, z: float, count: Floats | None) -> tuple[Floats, Floats]:
        """The quantiles at normal scores of z and -z: of g(f), or of the statistic of new rows."""
        family, points = self.family, self._locate(X)
        mu, variance = self._posterior_at(points)
        if count is None:
            ends = [family.inverse_link(mu + end * np.sqrt(variance)) for end in (z, -z)]
        else:
            dispersion = (
                self._noise.at(points) if self._noise else np.full(len(X), self._dispersion)
            )
            within = self._within[-1 if points.member_of is None else points.member_of]
            noise = family.point_dispersion(dispersion, within, mu, self._discrete)
            ends = [
                statistic_quantile(family, end, mu, variance, count, noise, self._discrete)
                for end in (z, -z)
            ]
        return np.minimum(*ends), np.maximum(*ends)  # a link may be decreasing

    @cached_property
    def _within(self) -> Floats:
        """The prior variance of f within each group and, last, within a typical one."""
        return np.append(self._latent.within, self._latent.within.mean())

    @cached_property
    def _empty(self) -> Normal:
        """The latent value of each group that has no data."""
        empty = self.problem.empty
        parts = run_blocks(
            lambda begin, end: self._latent.at(empty.take(slice(begin, end))), len(empty), 512
        )
        return Normal(*np.concatenate([np.empty((2, 0)), *parts], axis=1))

    @cached_property
    def _smoothed(self) -> Sequence[Floats]:
        """The mean and standard deviation of each fitted group on the data's scale."""
        cavities, dispersion = self._latent.cavities, self._dispersion
        with np.errstate(under="ignore"):
            if exact := self.problem.likelihood.smoothed(self.sites, cavities, dispersion):
                return exact.mean, np.sqrt(exact.variance)
            return self._on_data_scale(self.sites.times(cavities, dispersion), True)

    def smoothed(self) -> Floats:
        """(2, rows) the mean and standard deviation of each row's group on the data's scale."""
        both = np.concatenate([self._smoothed, self._on_data_scale(self._empty, True)], axis=1)
        return both[:, self.groups.of_row]

    def leave_one_out(self) -> Floats:
        """(2, rows) the latent mean and variance of each row's group given the others."""
        return np.concatenate([self._latent.cavities, self._empty], axis=1)[:, self.groups.of_row]

    def residuals(self) -> tuple[Floats, Floats]:
        """Each group's leave-one-out prediction, and its site's miss in standard deviations."""
        mean, variance = self._latent.cavities
        scores = (self.sites.s - mean) / np.sqrt(variance + self._dispersion * self.sites.v)
        return self.family.inverse_link(mean), scores
