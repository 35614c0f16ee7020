"""The probability of a table, as a function of the hyperparameters and the sites."""

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from sqlgp._covariance import CovarianceModel, axes_of
from sqlgp._grouping import Groups
from sqlgp._likelihoods import Likelihood, Normal, Sites
from sqlgp._mean import Design, Mean, in_solver_units
from sqlgp._parameters import Prior, Values
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats
from sqlgp._settings import Form
from sqlgp._solvers import SOLVERS, Evaluation, Solver, System


class Objective(NamedTuple):
    value: float  # Q plus the log priors
    gradient: Values | None  # by the values themselves, to survive a nugget of 0
    system: System
    evaluation: Evaluation
    sites: Sites


class Evidence:
    """Everything that the hyperparameters leave fixed. `priors` are theirs, by name."""

    def __init__(
        self,
        form: Form,
        groups: Groups,
        covariance: CovarianceModel,
        likelihood: Likelihood,
        mean: Mean,
        priors: Mapping[str, Prior],
    ) -> None:
        self.form, self.groups, self.covariance, self.m = form, groups, covariance, covariance.m
        self.support, self.likelihood = covariance.places, likelihood
        self.mean, self.priors = mean, priors

    def with_mean(self, mean: Mean) -> Self:
        changed = copy.copy(self)
        changed.mean = mean
        for name in "design", "covariates":
            vars(changed).pop(name, None)
        return changed

    @cached_property
    def design(self) -> Design:
        return Design(self.mean, self.groups.by_place, *self.covariates)

    @cached_property
    def covariates(self) -> tuple[Floats | None, Floats]:
        """The covariates that the slopes multiply in each group, and what is added to that."""
        groups, tangent = self.groups, self.mean.tangent
        if tangent is None or groups.covariates is None:
            return groups.covariates, np.broadcast_to(0.0, len(groups.place_of))
        area = np.append(groups.places.keys(), groups.empty.keys()).astype(int)[groups.place_of]
        own = tangent.covariates[area]
        return np.where(np.isnan(own), groups.covariates, own), tangent.offsets[area]

    def solver(self, values: Values) -> Solver:
        return SOLVERS[self.form.solver](self.covariance, axes_of(values), self.form.n_neighbors)

    def system(self, values: Values, sites: Sites) -> System:
        amplitude, (columns, v, _, departed, _) = values.amplitude, self.design.collapse(sites)
        noise, factors = values.dispersion / amplitude, in_solver_units(columns, amplitude)
        if departed is not None:
            departed = departed * np.outer(factors, factors / noise)
        return System(
            self.covariance.at(values, sites.outlying),
            v * noise,
            columns * factors[:, None],
            partial(self.mean.trend, amplitude=amplitude, departed=departed),
        )

    def cavities_of(self, values: Values, objective: Objective) -> Normal:
        return self.design.cavities(values, objective.sites, objective.evaluation.left_out())

    def objective(
        self, solver: Solver, sites: Sites, values: Values, with_gradient: bool
    ) -> Objective:
        """Q and the log priors, with the sites held as they are."""
        amplitude, m, sites = values.amplitude, self.m, sites.at(values.dispersion)
        system, directions = self.system(values, sites), None
        if with_gradient:
            fixed = [] if sites.outlying is None else [sites.outlying / amplitude]
            if sites.noise is not None:  # which is finite only for a group alone at its place
                share = np.minimum(sites.noise[0] / sites.v, 1)[self.groups.by_place.starts]
                fixed.append(system.noise * (1 - share))
            noise = system.noise - (0 if sites.noise is None else fixed[-1])
            directions = np.array([np.ones(m), noise, *fixed])
        extra, log_ratio = self.design.n_extra, self.design.collapse(sites).log_ratio
        log_det, trend, slopes, _ = evaluation = solver.evaluate(system, directions)
        value = (
            -(m * math.log(2 * math.pi * amplitude) + log_det + trend.log_det + trend.quadratic) / 2
        )
        value -= (extra * math.log(2 * math.pi * values.dispersion) + log_ratio) / 2
        slopes_by: dict[str, Any] = {}
        if directions is not None:
            by_nugget, by_log_noise, *by_fixed = slopes[: len(directions)].tolist()
            # Scaling all of A at once has the first slope; what the rest leave of it is K_uu's.
            by_scale = (trend.squares - m) / 2 - by_log_noise - sum(by_fixed)
            by_lengths = slopes[len(directions) :]
            slopes_by = self.covariance.gradient(values, by_scale, by_nugget, by_lengths)
            slopes_by |= self.likelihood.gradient(
                values, by_log_noise + (trend.departed - extra) / 2
            )
        for name, prior in self.priors.items():
            log_prior, slope = prior(getattr(values, name))
            value += log_prior
            if with_gradient:
                slopes_by[name] += slope
        gradient = Values(**slopes_by) if with_gradient else None
        return Objective(value, gradient, system, evaluation, sites)
