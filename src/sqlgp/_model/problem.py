"""Joins the parts into one objective."""

import copy
import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from sqlgp import _solvers
from sqlgp._covariance import CovarianceModel, axes_of
from sqlgp._data.summary import Summary, cell_sizes
from sqlgp._likelihoods import Normal, Sites, published_likelihood, refined_likelihood
from sqlgp._model.groups import Groups, count_groups, crowded_sites, make_groups
from sqlgp._model.mean import Mean
from sqlgp._model.settings import Settings
from sqlgp._parameters import Parameter, Prior, Scales, Values
from sqlgp._runtime.types import Floats, Integers
from sqlgp._solvers import Evaluation, Solver, System

# The level's prior variance, in typical variances of a latent value. It is as good as flat, but
# keeps a lone group's cavity finite, and under a log link also its mean.
_VAGUE, _VAGUE_WITHOUT_UNITS = 1e4, 1e2


class Objective(NamedTuple):
    value: float  # Q plus the log priors
    gradient: dict[str, Floats | float]  # by the values themselves, to survive a nugget of 0
    system: System
    evaluation: Evaluation


class Problem:
    """A checked summary with its settings: everything that the hyperparameters leave fixed.

    Attributes
    ----------
    latent_variance : a typical variance of f, in which the priors are stated.
    has_tails : whether an outlying group's effect may have more variance than the nugget.
    """

    def __init__(
        self,
        summary: Summary,
        settings: Settings,
        values_name: str = "values",
        sites: Integers | None = None,
    ) -> None:
        """`sites` is as for `make_groups`. By default, crowds of rows are looked for."""
        self.summary, self.settings = summary, settings
        family, metric, unused = settings.family, settings.metric, summary.count == 0
        if unused.all():
            raise ValueError("count is 0 in every row, so there is nothing to fit.")
        family.check(summary.values, unused, values_name)
        metric.check_groups(summary.locations, cell_sizes(summary), settings.anisotropic)
        if settings.is_rotated and not (metric.is_flat and summary.locations.shape[1] == 2):
            raise ValueError(
                "anisotropic='rotated' is for two planar axes. Project longitudes and latitudes "
                "first; with other numbers of axes, use anisotropic=True."
            )
        metric.check_names(summary._provenance.names or ())

        self.groups = groups = _group(summary, settings, sites)
        self.m = len(groups.places)
        self.solver_name = _solvers.resolve(settings.solver, self.m, settings.n_neighbors)
        self.support, self.empty = groups.places, groups.empty
        if not settings.refined:
            self.support, self.empty = self.support.centres(), self.empty.centres()
        self.covariance = CovarianceModel(
            settings.kernel, self.support, settings.anisotropic, settings.is_rotated
        )
        extent = self.covariance.extent
        if np.any(np.abs(np.log10(settings.held.get("length_scale", extent) / extent)) > 20):
            raise ValueError(
                f"length_scale {settings.arguments['length_scale']} is out of all proportion to "
                f"the locations, which span {extent.max():g}. Check its units."
            )

        table = family, groups.data, groups.scatter, settings.held.get("dispersion")
        learns_level = settings.refined and settings.prior_mean is None
        if settings.refined:
            self.likelihood = refined_likelihood(*table, learns_level, settings.is_early)
        else:
            self.likelihood = published_likelihood(*table)
        level = settings.prior_mean
        level = family.default_prior_mean(self.likelihood.data) if level is None else level
        natural = family.natural_variance(level)
        self.latent_variance = natural or self.likelihood.spread(level)
        vague = _VAGUE_WITHOUT_UNITS if natural else _VAGUE
        self.mean = Mean(level, vague * self.latent_variance * learns_level)
        self.has_tails = settings.refined and "nugget" not in settings.held
        self._priors = self._choose_priors()

    def _choose_priors(self) -> dict[str, Prior]:
        if self.settings.is_early or not self.settings.refined:
            return {}
        scale = self.latent_variance
        priors = self.covariance.priors(scale) | self.likelihood.priors(scale)
        return {name: prior for name, prior in priors.items() if name not in self.settings.held}

    def with_mean(self, mean: Mean) -> Self:
        changed = copy.copy(self)
        changed.mean = mean
        return changed

    def standing_in_for(self, other: "Problem") -> Self:
        """This problem with the mean of a finer one, and its priors."""
        changed = self.with_mean(other.mean)
        changed.latent_variance = other.latent_variance
        changed._priors = {name: other._priors[name] for name in self._priors}
        return changed

    def parameters(self, scales: Scales) -> list[Parameter]:
        """Every hyperparameter, in the order of `theta_`."""
        direction = self.covariance.direction("length_scale" in self.settings.held)
        return self.covariance.parameters(scales) + self.likelihood.parameters(scales) + direction

    def solver(self, values: Values) -> Solver:
        kind = _solvers.SOLVERS[self.solver_name]
        return kind(self.covariance, axes_of(values), self.settings.n_neighbors)

    def pilot(self, values: Values) -> Solver:
        return _solvers.make_pilot(self.covariance, axes_of(values))

    def heavy_work(self) -> str | None:
        """What conditioning would do, in words, if that takes gigabytes or minutes."""
        k = min(self.settings.n_neighbors, self.m)
        return _solvers.SOLVERS[self.solver_name].heavy_work(self.m, k)

    def system(self, values: Values, sites: Sites) -> System:
        amplitude = values["amplitude"]
        return System(
            self.covariance.at(values, sites.outlying),
            sites.v * (values["dispersion"] / amplitude),
            self.mean.columns(sites.s, amplitude),
            partial(self.mean.trend, amplitude=amplitude),
        )

    def cavities(
        self, values: Values, trend: _solvers.Trend, found: tuple[Floats, Floats]
    ) -> Normal:
        """A solver's cavities in the units of the sites, each with an ordinary group's effect."""
        amplitude, (mean, variance) = values["amplitude"], found
        mean = self.mean.level + math.sqrt(amplitude) * (mean - self.mean.at_targets(trend)[0])
        return Normal(mean, amplitude * variance + values["nugget"])

    def cavities_of(self, values: Values, objective: Objective) -> Normal:
        return self.cavities(values, *objective.evaluation.cavities())

    def objective(
        self, solver: Solver, sites: Sites, values: Values, with_gradient: bool
    ) -> Objective:
        """Q and the log priors, with the sites held as they are."""
        amplitude, m = values["amplitude"], self.m
        system, directions = self.system(values, sites), None
        if with_gradient:
            outlying = [] if sites.outlying is None else [sites.outlying / amplitude]
            directions = np.array([np.ones(m), system.noise, *outlying])
        log_det, trend, slopes, _ = evaluation = solver.evaluate(system, directions)
        value = (
            -(m * math.log(2 * math.pi * amplitude) + log_det + trend.log_det + trend.quadratic) / 2
        )
        gradient = {}
        if directions is not None:
            by_nugget, by_log_noise, *by_outlying = slopes[: len(directions)].tolist()
            # Scaling all of A at once has this slope; the amplitude's is what is left of it.
            overall = (trend.squares - m) / 2
            rest = system.covariance.nugget * by_nugget + by_log_noise + sum(by_outlying)
            gradient = {
                "amplitude": (overall - rest) / amplitude,
                **system.covariance.axes.gradient(slopes[len(directions) :]),
                "nugget": by_nugget / amplitude,
                "dispersion": by_log_noise / values["dispersion"],
            }
        for name, prior in self._priors.items():
            log_prior, slope = prior(values[name])
            value += log_prior
            if with_gradient:
                gradient[name] += slope
        return Objective(value, gradient, system, evaluation)


def _group(summary: Summary, settings: Settings, sites: Integers | None) -> Groups:
    metric, pools = settings.metric, settings.refined and not settings.is_early
    if len(summary) > 10_000:  # a refusal should not wait for the groups to be ordered
        _solvers.resolve(
            settings.solver, count_groups(summary, metric, pools), settings.n_neighbors
        )
    groups = make_groups(summary, metric, settings.anisotropic, pools, sites)
    # A held length scale may be as short as a crowd is wide.
    if pools and sites is None and "length_scale" not in settings.held:
        sites = crowded_sites(groups, settings.anisotropic)
        if sites is not None:
            return make_groups(summary, metric, settings.anisotropic, pools, sites)
    return groups
