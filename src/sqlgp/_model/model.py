"""A fitted model: the posterior, and every quantity drawn from it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from sqlgp._covariance import axes_of
from sqlgp._likelihoods import BaseFamily, Normal, Sites, events_are_whole
from sqlgp._likelihoods.intervals import statistic_quantile
from sqlgp._model.calibration import Calibrated, Calibration, calibrate
from sqlgp._model.latent import Latent
from sqlgp._model.problem import Problem
from sqlgp._model.propagation import propagate
from sqlgp._model.reach import Reach
from sqlgp._model.shifts import Shifts
from sqlgp._model.table import Table, on_data_scale
from sqlgp._parameters import Values
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers import Solver
from sqlgp._support import Support


class Queries(NamedTuple):
    """n points, as float64 rows. X has passed `check_points`."""

    X: Floats
    covariates: Floats | None = None
    area: Integers | None = None  # the area of each, if that is given


class Noise(Protocol):
    """The dispersion as it varies from place to place."""

    @property
    def of_places(self) -> Floats: ...

    def at(self, points: Support) -> Floats: ...


def matching_mean(family: BaseFamily, mean: float, variance: float, other_variance: float) -> float:
    """The mean at which a normal f of the other variance gives g(f) the same expectation."""
    link = family.link_of_mean(np.array([mean]), np.array([variance]))
    return float(family.centre(link, np.array([other_variance]))[0])


class Model:
    """Immutable apart from caches, and a function of the constructor's arguments alone."""

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        values: Values,
        converged: bool,
        noise: Noise | None,
        calibration: Calibration | None,
        slope_error: float = 0.0,
        solver: Solver | None = None,
    ) -> None:
        """Without a `calibration`, it is found from the table.

        `slope_error` is a relative one, which the slopes at points have beyond their posterior's.
        """
        self.problem, self.sites, self.values = problem, sites, values
        self.summary, self.settings, self.groups = problem.summary, problem.settings, problem.groups
        self.mean, self.slope_error = problem.mean, slope_error
        self.reach = Reach.of(self.groups, self.summary._provenance.covariate_names)
        self.solver_name, self.check_points = problem.solver_name, self.settings.metric.check
        self._dispersion, self._locate = values["dispersion"], problem.support.locate
        seen = (column[self.groups.seen] for column in self.groups.data[:2])
        # Published rates may hide that their events are whole.
        self._discrete = self._dispersion == 1 or events_are_whole(*seen)

        solver = solver.for_axes(axes_of(values)) if solver else problem.solver(values)
        self._latent = latent = Latent(problem, sites, values, solver)
        self.converged, self.jitter = converged and latent.converged, latent.jitter
        self.calibration = calibration = calibration or calibrate(problem, sites, values, latent)
        self.calibrated = calibrated = Calibrated(calibration, self.settings.family, values, latent)
        self.family = calibrated.of_points
        self.table = Table(problem, sites, self._dispersion, latent, calibrated)
        self._solver: Solver | None = None
        self.costs: dict[tuple[bool, bool], float] = {}

        is_curved = self.settings.refined and not self.family.is_linear
        has_cells = problem.support.is_extended
        adds_up = (is_curved and has_cells) or problem.support.has_members
        self._shifts = Shifts(latent, self.table, problem, calibrated) if adds_up else None
        self._latent_needs_variance = is_curved and (has_cells or bool(calibration.tilt))
        self._mean_needs_variance = is_curved and not has_cells
        self._noise = noise
        self._stretch = self.family.stretch(float(latent.inner.mean())) if self._shifts else 1.0
        self._scales_cells = bool(
            noise and has_cells and self.family.is_linear and "amplitude" not in self.settings.held
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None, "costs": {}}

    @cached_property
    def far_mean(self) -> tuple[float, Floats, Floats]:
        """The mean of f at a point far from all data: its level, slopes and their deviations."""
        latent, held = self._latent, self.settings.prior_mean
        (level, variance), gain = latent.level, 1.0
        variance += self.values["amplitude"] + self.values["nugget"]
        of_cell = variance - (0 if self._shifts is None else latent.inner.mean())
        level = float(self.calibrated.lift(Normal(*np.array([[level], [of_cell]]))).mean[0])
        if self._shifts is not None:
            family, variance = self.settings.family, variance * self._stretch
            gain = math.sqrt(family.stretch(variance) / family.stretch(of_cell))
            level = matching_mean(family, level, of_cell, variance) if held is None else level
        slopes = gain * latent.slopes.mean
        level = float(level - slopes @ latent.centre) if held is None else held
        return (
            level,
            slopes,
            np.hypot(gain * np.sqrt(latent.slopes.variance), self.slope_error * slopes),
        )

    def is_finite(self) -> bool:
        return bool(
            np.isfinite(self._latent.at(self._locate(self.problem.support.locations[:1]))).all()
        )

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
    def gaussian(self) -> Latent:
        return self._latent

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        return self._latent.regions

    def needs_variance(self, on_data_scale: bool) -> bool:
        """Whether even a mean does."""
        return self._mean_needs_variance if on_data_scale else self._latent_needs_variance

    def prepare(self, with_variance: bool, with_count: bool) -> float:
        """Fill the caches that all blocks of a prediction share, before threads race for them.

        Returns roughly the nanoseconds that one point takes, which `costs` then holds too.
        """
        if self._shifts is not None:
            self._shifts.prepare()
        if self._noise is not None and (with_count or (with_variance and self._scales_cells)):
            _ = self._noise.of_places
        cost = self._latent.prepare(with_variance)
        cost += 300 * with_count
        self.costs[with_variance, with_count] = cost
        return cost

    @cached_property
    def _kept_shares(self) -> Floats:
        """How much of its prior variation within a cell f keeps: in each, and last, in no group.

        f cannot vary more within a cell than the cell's observations do.
        """
        assert self._noise is not None
        assert self.groups.scatter is not None
        inner, seen = (
            self._latent.inner,
            np.minimum(self.groups.by_place.sums(self.groups.scatter.dof), 1),
        )
        observed = self._noise.of_places * (self.family.median_variance or 1)
        excess = np.maximum(inner - observed, 0) / np.maximum(inner, 1e-300)
        return np.append(1 - seen * excess, 1)

    def variance_factor(self, points: Support) -> Floats | float:
        """From the Gaussian posterior's variance at points in cells, to that of f."""
        if self._scales_cells:
            return self._kept_shares[points.member_of]
        return self._stretch  # the data speak of the link of a cell's mean, not of f

    def _posterior_at(self, points: Support, covariates: Floats | None) -> Normal:
        field = self._latent.field(points, True)
        mean, variance = self._latent.with_trend(field, covariates)
        variance *= self.variance_factor(points)
        if self._shifts is None:
            return self.calibrated.lift(Normal(mean, variance))
        link = self._shifts.from_mean(points, field.mean, covariates)
        return Normal(self.family.centre(link, variance), variance)

    def latent(self, queries: Queries) -> Normal:
        """The posterior of f at each point."""
        return self._posterior_at(self._locate(queries.X, queries.area), queries.covariates)

    def latent_mean(self, queries: Queries) -> Floats:
        return self.latent(queries).mean if self._latent_needs_variance else self._link(queries)

    def _link(self, queries: Queries) -> Floats:
        link_at = self._latent.mean if self._shifts is None else self._shifts.link_at
        return link_at(self._locate(queries.X, queries.area), queries.covariates)

    def joint(self, queries: Queries) -> tuple[Floats, Floats]:
        """The latent mean and covariance of some points."""
        points = self._locate(queries.X, queries.area)
        matrix = self._latent.covariance(points, queries.covariates)
        factor = np.sqrt(self.variance_factor(points))
        matrix *= np.outer(factor, factor) if np.ndim(factor) else factor**2
        return self.latent_mean(queries), matrix

    def predict(self, queries: Queries, with_std: bool) -> Sequence[Floats]:
        """The prediction on the data's scale and, if asked, its standard deviation."""
        if with_std or self._mean_needs_variance:
            return on_data_scale(self.family, self.settings.refined, self.latent(queries), with_std)
        return (self.family.inverse_link(self._link(queries)),)

    def interval(self, queries: Queries, z: float, count: Floats | None) -> tuple[Floats, Floats]:
        """The quantiles at normal scores of z and -z: of g(f), or of the statistic of new rows."""
        points = self._locate(queries.X, queries.area)
        f = self._posterior_at(points, queries.covariates)
        return self.quantiles(f, z, None if count is None else (count, *self.scatter_at(points)))

    def scatter_at(self, points: Support) -> tuple[Floats, Floats]:
        """The dispersion of each point's group, and the prior variance of f within that."""
        ones = np.ones(len(points))
        dispersion = self._noise.at(points) if self._noise else self._dispersion * ones
        return dispersion, self._inner[-1 if points.member_of is None else points.member_of] * ones

    def quantiles(
        self, f: Normal, z: float, new: tuple[Floats, Floats, Floats] | None
    ) -> tuple[Floats, Floats]:
        """As `interval`. `new` is the count of the new rows, and then as from `scatter_at`."""
        family, (mu, variance) = self.family, f
        if new is None:
            ends = [mu + end * np.sqrt(variance) for end in (z, -z)]
            if family.ceiling < math.inf:
                ends[1] = np.minimum(ends[1], family.cap(mu, variance))
            ends = list(map(family.inverse_link, ends))
        else:
            count, dispersion, inner = new
            noise = family.point_dispersion(dispersion, inner, mu, self._discrete)
            ends = [
                statistic_quantile(family, end, mu, variance, count, noise, self._discrete)
                for end in (z, -z)
            ]
        return np.minimum(*ends), np.maximum(*ends)  # a link may be decreasing

    @cached_property
    def _inner(self) -> Floats:
        """The prior variance of f within each group and, last, within a typical one."""
        return np.append(self._latent.inner, self._latent.inner.mean())
