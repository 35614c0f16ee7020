"""Joins the parts into one objective."""

import math
from typing import NamedTuple

import numpy as np

from sqlgp import _solvers
from sqlgp._covariance import CovarianceModel
from sqlgp._data.summary import Summary, cell_sizes
from sqlgp._likelihoods import Cavities, Normal, Sites, make_likelihood
from sqlgp._model.groups import count_groups, make_groups
from sqlgp._model.mean import Mean
from sqlgp._model.settings import Settings
from sqlgp._parameters import Parameter, Scales, Values
from sqlgp._runtime.types import Floats
from sqlgp._solvers import Solver, System


class Objective(NamedTuple):
    value: float  # Q, plus the part of E - Q that depends on the dispersion
    gradient: Values  # by the hyperparameters themselves, so that it survives a nugget of 0
    cavities: Cavities


class Problem:
    """A checked summary with its settings: everything that the hyperparameters leave fixed."""

    def __init__(self, summary: Summary, settings: Settings, values_name: str = "values") -> None:
        self.summary, self.settings = summary, settings
        family, metric, unused = settings.family, settings.metric, summary.count == 0
        if unused.all():
            raise ValueError("count is 0 in every row, so there is nothing to fit.")
        family.check(summary.values, unused, values_name)
        metric.check_groups(summary.locations, cell_sizes(summary), settings.anisotropic)
        metric.check_names(summary._provenance.names or ())
        if len(summary) > 10_000:  # a refusal should not wait for the groups to be ordered
            _solvers.resolve(settings.solver, count_groups(summary, metric), settings.n_neighbors)

        self.groups = groups = make_groups(summary, metric, settings.anisotropic)
        self.m = len(groups.places)
        self.solver_name = _solvers.resolve(settings.solver, self.m, settings.n_neighbors)
        self.support, self.empty = groups.places, groups.empty
        if not settings.refined:
            self.support, self.empty = self.support.centres(), self.empty.centres()
        self.covariance = CovarianceModel(settings.kernel, self.support, settings.anisotropic)
        extent = self.covariance.extent
        if np.any(np.abs(np.log10(settings.held.get("length_scale", extent) / extent)) > 20):
            raise ValueError(
                f"length_scale {settings.arguments['length_scale']} is out of all proportion to "
                f"the locations, which span {extent.max():g}. Check its units."
            )
        level = settings.prior_mean
        self.mean = Mean(family.default_prior_mean(groups.data) if level is None else level)
        dispersion = settings.held.get("dispersion")
        self.likelihood = make_likelihood(family, groups.data, settings.refined, dispersion)

    def parameters(self, scales: Scales, sites: Sites) -> list[Parameter]:
        """Every hyperparameter, in the order of `theta_`."""
        return self.covariance.parameters(scales) + self.likelihood.parameters(scales, sites)

    def solver(self, values: Values) -> Solver:
        kind = _solvers.SOLVERS[self.solver_name]
        return kind(self.covariance, values["length_scale"], self.settings.n_neighbors)

    def pilot(self, values: Values) -> Solver:
        return _solvers.make_pilot(self.covariance, values["length_scale"])

    def heavy_work(self) -> str | None:
        """What conditioning would do, in words, if that takes gigabytes or minutes."""
        k = min(self.settings.n_neighbors, self.m)
        return _solvers.SOLVERS[self.solver_name].heavy_work(self.m, k)

    def system(self, values: Values, sites: Sites) -> System:
        amplitude = values["amplitude"]
        return System(
            self.covariance.at(values),
            sites.v * (values["dispersion"] / amplitude),
            self.mean.columns(sites.s, amplitude),
            lambda cross_products: self.mean.trend(cross_products, amplitude),
        )

    def to_latent(self, amplitude: float, mean: Floats, variance: Floats) -> Normal:
        """From a solver's units back to those of the sites."""
        return Normal(self.mean.level + math.sqrt(amplitude) * mean, amplitude * variance)

    def objective(
        self, solver: Solver, sites: Sites, values: Values, with_gradient: bool
    ) -> Objective:
        """The objective with the sites held as they are."""
        amplitude, dispersion, m = values["amplitude"], values["dispersion"], self.m
        system = self.system(values, sites)
        directions = np.array([np.ones(m), system.noise]) if with_gradient else None
        log_det, trend, slopes, cavities = solver.evaluate(system, directions)
        within, within_slope = self.likelihood.within_term(dispersion)
        log_det += m * math.log(2 * math.pi * amplitude) + trend.log_det
        gradient = {}
        if with_gradient:
            by_nugget, by_log_noise = slopes[:2].tolist()
            # Scaling all of A at once has this slope; the amplitude's is what is left of it.
            overall = (trend.quadratic - m) / 2
            rest = system.covariance.nugget * by_nugget + by_log_noise
            gradient = {
                "amplitude": (overall - rest) / amplitude,
                "length_scale": slopes[2:] / values["length_scale"],
                "nugget": by_nugget / amplitude,
                "dispersion": (by_log_noise + within_slope) / dispersion,
            }
        value = within - (log_det + trend.quadratic) / 2
        return Objective(value, gradient, lambda: self.to_latent(amplitude, *cavities()))
