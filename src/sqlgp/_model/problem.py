"""Joins the parts into one objective."""

import copy
import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from sqlgp import _solvers
from sqlgp._covariance import CovarianceModel, axes_of
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import (
    Likelihood,
    Normal,
    Sites,
    published_likelihood,
    refined_likelihood,
)
from sqlgp._model.design import Design, in_solver_units
from sqlgp._model.lone import Lone, find_lone
from sqlgp._model.mean import Mean, Tangent
from sqlgp._model.mean_prior import prior_of_mean
from sqlgp._model.reading import Saved, dispersion_within_places, groups_of
from sqlgp._model.settings import Settings
from sqlgp._model.suitability import check_table
from sqlgp._parameters import Parameter, Prior, Scales, Values
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats
from sqlgp._solvers import Evaluation, Solver, System
from sqlgp._support import AreaPlaces, Axes


class Objective(NamedTuple):
    value: float  # Q plus the log priors
    gradient: dict[str, Floats | float]  # by the values themselves, to survive a nugget of 0
    system: System
    evaluation: Evaluation
    sites: Sites


class Problem:
    """A checked summary with its settings: everything that the hyperparameters leave fixed.

    Attributes
    ----------
    latent_variance : a typical variance of f, in which the priors are stated.
    calm : that of `Lone`, for each group.
    outlying : that of `Lone`, or None if it is 0 everywhere.
    """

    def __init__(
        self,
        summary: Summary,
        settings: Settings,
        values_name: str = "values",
        saved: Saved | None = None,
    ) -> None:
        self.summary, self.settings = summary, settings
        check_table(summary, settings, values_name)
        self.groups = groups = groups_of(summary, settings, saved)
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

        self._pearson = dispersion_within_places(summary, groups, settings)
        self.calm = np.zeros(len(groups.data.values))
        self.outlying: Floats | None = None
        if saved is not None:
            fitted = groups.of_row < len(self.calm)
            self.calm[groups.of_row[fitted]] = saved.calm[fitted]
        self._read_table(saved and saved.dispersion)
        if settings.refined and saved is None:
            self._find_lone_places()
        self._priors = self._choose_priors()

    def _read_table(self, saved_dispersion: float | None = None) -> None:
        """Make the likelihood and the mean."""
        groups, settings = self.groups, self.settings
        table = settings.family, groups.data, groups.scatter, settings.held.get("dispersion")
        if self._pearson is not None:
            table = settings.family, groups.data, None, self._pearson
        has_slopes = groups.covariates is not None
        learns_level = (settings.refined or has_slopes) and settings.prior_mean is None
        self.likelihood: Likelihood
        if settings.refined:
            self.likelihood = refined_likelihood(
                *table, learns_level, settings.is_early, groups.bounds, self.calm, saved_dispersion
            )
        else:
            self.likelihood = published_likelihood(*table)
        self.mean, self.latent_variance = prior_of_mean(
            self.likelihood, groups, settings, learns_level
        )
        for name in "design", "first_sites":
            vars(self).pop(name, None)
        if (
            isinstance(self.support, AreaPlaces)
            and self.support.geometry.area_set.covariates is not None
        ):
            means = self.support.geometry.area_set.mean_covariates
            assert means is not None
            self.mean = self.mean._replace(tangent=Tangent(means, np.zeros(len(means))))
        if self.likelihood.dispersion is None and self.design.n_extra:
            self._read_dispersion_within_places()

    def _find_lone_places(self) -> None:
        """Groups count in full until their neighbours are found to be calm."""
        settings, places = self.settings, self.groups.by_place
        may_be_wild = self.likelihood.within is not None and "dispersion" not in settings.held
        if "nugget" in settings.held and not may_be_wild:
            return
        near = self.covariance.neighbors(Axes(self.covariance.extent))

        def look() -> Lone:
            sites = self.first_sites
            trend = self.design.trend(-self._rough_trend(sites)[1:])
            return find_lone(self.likelihood, sites, trend, places, near)

        if may_be_wild:
            self.calm = places.spread(look().calm)
            self._read_table()
        if "nugget" not in settings.held and (outlying := look().outlying).any():
            self.outlying = outlying

    def _choose_priors(self) -> dict[str, Prior]:
        if self.settings.is_early or not self.settings.refined:
            return {}
        scale = self.latent_variance
        priors = self.covariance.priors(scale) | self.likelihood.priors(scale)
        return {name: prior for name, prior in priors.items() if name not in self.settings.held}

    def with_mean(self, mean: Mean) -> Self:
        changed = copy.copy(self)
        changed.mean = mean
        for name in "design", "terms":
            vars(changed).pop(name, None)
        return changed

    @cached_property
    def first_sites(self) -> Sites:
        return self.likelihood.first_sites(self.mean.level)

    @cached_property
    def design(self) -> Design:
        return Design(self.mean, self.groups.by_place, *self.terms)

    @cached_property
    def terms(self) -> tuple[Floats | None, Floats]:
        """The covariates that the slopes multiply in each group, and what is added to that."""
        groups, tangent = self.groups, self.mean.tangent
        if tangent is None or groups.covariates is None:
            return groups.covariates, np.broadcast_to(0.0, len(groups.place_of))
        area = np.append(groups.places.keys(), groups.empty.keys()).astype(int)[groups.place_of]
        own = tangent.covariates[area]
        return np.where(np.isnan(own), groups.covariates, own), tangent.offsets[area]

    def _read_dispersion_within_places(self) -> None:
        """Roughly, to start from, if the places have enough groups to say."""
        departed = self.design.collapse(self.likelihood.plug_in).departed
        assert departed is not None
        slopes = slice(self.mean.first_slope, None)
        fitted, _, rank, _ = np.linalg.lstsq(
            departed[slopes, slopes], departed[slopes, 0], rcond=1e-12
        )
        squares, dof = departed[0, 0] - fitted @ departed[slopes, 0], self.design.n_extra - rank
        if dof >= max(self.m / 10, 10) and squares > 1e-13 * departed[0, 0]:
            self.likelihood = self.likelihood.with_rough_dispersion(squares / dof, float(dof))

    def _rough_trend(self, sites: Sites) -> Floats:
        """The multiples of the design's columns that take any covariates' fit out of the sites."""
        columns, v, _, departed, _ = self.design.collapse(sites)
        if self.mean.slopes is None:
            return np.eye(len(columns))[0]
        dispersion = self.likelihood.known_dispersion or self.latent_variance / np.median(sites.v)
        total = self.latent_variance + dispersion * v
        total += 0 if sites.outlying is None else sites.outlying
        departed = None if departed is None else departed / dispersion
        return self.mean.trend(columns / total @ columns.T, 1.0, departed).rows[0]

    def by_place(self, sites: Sites) -> Sites:
        """One site for each place, less a rough fit of any covariates."""
        if self.mean.slopes is None and not self.design.n_extra:
            return sites
        columns, v, *_ = self.design.collapse(sites)
        return Sites(self.mean.level + self._rough_trend(sites) @ columns, v, sites.outlying)

    def standing_in_for(self, other: "Problem") -> Self:
        """This problem with the mean of a finer one, and its priors."""
        changed = self.with_mean(other.mean._replace(slopes=None, tangent=None))
        changed.latent_variance = other.latent_variance
        changed._priors = {name: other._priors[name] for name in self._priors}
        return changed

    def parameters(self, scales: Scales) -> list[Parameter]:
        """Every hyperparameter, in the order of `theta_`."""
        direction = self.covariance.direction("length_scale" in self.settings.held)
        return self.covariance.parameters(scales) + self.likelihood.parameters(scales) + direction

    def inner_variance(self, values: Values) -> float:
        """The prior variance of the field within a typical place."""
        return values["amplitude"] * (1 - self.covariance.at(values).own_correlations.mean())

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
        amplitude, (columns, v, _, departed, _) = values["amplitude"], self.design.collapse(sites)
        noise, factors = values["dispersion"] / amplitude, in_solver_units(columns, amplitude)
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
        amplitude, m, sites = values["amplitude"], self.m, sites.at(values["dispersion"])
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
        value -= (extra * math.log(2 * math.pi * values["dispersion"]) + log_ratio) / 2
        gradient = {}
        if directions is not None:
            by_nugget, by_log_noise, *by_fixed = slopes[: len(directions)].tolist()
            # Scaling all of A at once has this slope; the amplitude's is what is left of it.
            overall = (trend.squares - m) / 2
            rest = system.covariance.nugget * by_nugget + by_log_noise + sum(by_fixed)
            gradient = {
                "amplitude": (overall - rest) / amplitude,
                **system.covariance.axes.gradient(slopes[len(directions) :]),
                "nugget": by_nugget / amplitude,
                "dispersion": (by_log_noise + (trend.departed - extra) / 2) / values["dispersion"],
            }
        for name, prior in self._priors.items():
            log_prior, slope = prior(values[name])
            value += log_prior
            if with_gradient:
                gradient[name] += slope
        return Objective(value, gradient, system, evaluation, sites)
