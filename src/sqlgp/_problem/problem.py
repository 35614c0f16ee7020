"""A table and the user's settings, with all that is decided before the search."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from sqlgp import _solvers
from sqlgp._covariance import PeriodModel, axes_of
from sqlgp._data.summary import Summary
from sqlgp._grouping import Groups, count_places, make_groups, number_places
from sqlgp._likelihoods import Sites, likelihood_of
from sqlgp._mean import Mean, Tangent
from sqlgp._objective import Evidence
from sqlgp._parameters import Parameter, Prior, Scales, Values
from sqlgp._problem.lone import Lone, find_lone
from sqlgp._problem.mean_prior import prior_of_mean
from sqlgp._problem.methods import METHODS, Published, with_wild_groups
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.ranks import median
from sqlgp._runtime.types import Floats
from sqlgp._settings import Settings, check_table
from sqlgp._solvers import Neighborhoods, Solver
from sqlgp._support import AreaPlaces, Axes, support_of

_MANY_COLUMNS = 32


class Problem(Evidence):
    """The evidence that a fit maximises, with what the search for that needs.

    Attributes
    ----------
    latent_variance : a typical variance of f, in which the priors are stated.
    outlying : that of `Lone`, or None if it is 0 everywhere.
    """

    def __init__(self, summary: Summary, settings: Settings, values_name: str = "values") -> None:
        self.summary, self.settings, self.held, form = (
            summary,
            settings,
            settings.held,
            settings.form,
        )
        check_table(summary, form, values_name)
        self.method = self._choose_method()
        self.groups = groups = self._make_groups()
        self.m = len(groups.places)
        self.form = form._replace(solver=_solvers.resolve(form.solver, self.m, form.n_neighbors))
        self.covariance = form.covariance_of(groups.places, groups.grouping.times(summary))
        self.has_periods = isinstance(self.covariance, PeriodModel)
        self.support, extent = self.covariance.support, self.covariance.extent
        lengths = self.held.length_scale
        if lengths is not None and np.any(np.abs(np.log10(lengths / extent)) > 20):
            raise ValueError(
                f"length_scale {settings.arguments['length_scale']} is out of all proportion to "
                f"the locations, which span {extent.max():g}. Check its units."
            )
        self.outlying: Floats | None = None
        self._reading, self._within = self.method.read(groups)
        self._read_table(np.zeros(len(groups.data.values)))
        if self.method.distrusts_table and not self.has_periods:
            self._find_lone_places()
        self.priors = self._choose_priors()

    def _choose_method(self) -> Published:
        return METHODS[self.settings.method](
            self.summary, self.settings.form.family, self.held.dispersion
        )

    def _make_groups(self) -> Groups:
        summary, form, is_pooled = self.summary, self.settings.form, self.method.pools_points
        places = support_of(summary, form.metric, form.anisotropic)
        # A refusal should not wait for the groups to be ordered.
        if len(summary) > 10_000 and summary._periods is None:
            _solvers.resolve(
                form.solver, count_places(summary, places, is_pooled), form.n_neighbors
            )
        return make_groups(summary, places, form.anisotropic, number_places(is_pooled))

    def _read_table(self, calm: Floats) -> None:
        """Make the likelihood and the mean, given how calm each group's neighbours are."""
        groups, level, reading, within = (
            self.groups,
            self.settings.prior_mean,
            self._reading,
            self._within,
        )
        if within is not None and calm.any():
            reading, within = with_wild_groups(reading, within, calm)
        elif within is not None:
            within = within._replace(inflation=np.ones(len(calm)))
        learns_level = (self.method.has_priors or groups.covariates is not None) and level is None
        reading = reading._replace(has_level_prior=learns_level)
        self.likelihood = likelihood_of(
            self.form.family, groups.data, groups.bounds, reading, within
        )
        self.mean, self.latent_variance = prior_of_mean(
            self.likelihood, groups, level, learns_level
        )
        for name in "design", "first_sites":
            vars(self).pop(name, None)
        if isinstance(self.support, AreaPlaces):
            means = self.support.geometry.area_set.mean_covariates
            if means is not None:
                self.mean = self.mean._replace(tangent=Tangent(means, np.zeros(len(means))))
        if self.likelihood.dispersion is None and self.design.n_extra:
            self._read_dispersion_within_places()

    def _find_lone_places(self) -> None:
        """Groups count in full until their neighbours are found to be calm."""
        places, learns_nugget = self.groups.by_place, self.held.nugget is None
        may_be_wild = self._within is not None and self.held.dispersion is None
        if not (learns_nugget or may_be_wild):
            return
        near = self.covariance.neighbors(Axes(self.covariance.extent))

        def look() -> Lone:
            sites = self.first_sites
            trend = self.design.trend(-self._rough_trend(sites)[1:])
            return find_lone(self.likelihood, sites, trend, places, near)

        if may_be_wild:
            self._read_table(places.spread(look().calm))
        if learns_nugget and (outlying := look().outlying).any():
            self.outlying = outlying

    def _choose_priors(self) -> dict[str, Prior]:
        if not self.method.has_priors:
            return self.mean.priors()
        scale, held = self.latent_variance, self.held.by_name()
        priors = self.covariance.priors(scale) | self.likelihood.priors(scale) | self.mean.priors()
        return {name: prior for name, prior in priors.items() if name not in held}

    def decided(self) -> Evidence:
        """Without what only the search needs."""
        parts = self.form, self.groups, self.covariance, self.likelihood, self.mean, self.priors
        return Evidence(*parts)

    @cached_property
    def first_sites(self) -> Sites:
        return self.likelihood.first_sites(self.mean.level.mean)

    def _read_dispersion_within_places(self) -> None:
        """Roughly, to start from, if the places have enough groups to say."""
        departed = self.design.collapse(self.likelihood.plug_in).departed
        assert departed is not None
        slopes = slice(self.mean.columns_of(self.mean.level).stop, None)
        gram, pull = departed[slopes, slopes], departed[slopes, 0]
        if self.mean.classes:  # which may be many; each is taken to use up a degree of freedom
            ridge = 1e-9 * gram.diagonal() + 1e-13 * gram.diagonal().max() + 1e-300
            fitted, rank = np.linalg.solve(gram + np.diag(ridge), pull), len(gram)
        else:
            fitted, _, found, _ = np.linalg.lstsq(gram, pull, rcond=1e-12)
            rank = int(found)
        squares, dof = departed[0, 0] - fitted @ pull, self.design.n_extra - rank
        if dof >= max(self.m / 10, 10) and squares > 1e-13 * departed[0, 0]:
            self.likelihood = self.likelihood.with_rough_dispersion(squares / dof, float(dof))

    def _rough_trend(self, sites: Sites) -> Floats:
        """The multiples of the design's columns that take any covariates' fit out of the sites."""
        columns, v, _, departed, _ = self.design.collapse(sites)
        if self.mean.slopes is None:
            return np.eye(len(columns))[0]
        dispersion = self.likelihood.known_dispersion or self.latent_variance / median(sites.v)
        total = self.latent_variance + dispersion * v
        total += 0 if sites.outlying is None else sites.outlying
        departed = None if departed is None else departed / dispersion
        scaled = columns / np.sqrt(total)
        return self.mean.trend(scaled @ scaled.T, 1.0, departed).rows[0]

    def by_place(self, sites: Sites) -> Sites:
        """One site for each place, less a rough fit of any covariates."""
        if self.mean.slopes is None and not self.design.n_extra:
            return sites
        columns, v, *_ = self.design.collapse(sites)
        return Sites(self.mean.level.mean + self._rough_trend(sites) @ columns, v, sites.outlying)

    def heights(self, solver: Solver, sites: Sites, starts: list[Values]) -> Iterator[float]:
        """The objective at held sites. Many classes are held too, at a rough fit."""
        evidence: Evidence = self
        if self.mean.classes and self.mean.n_columns > _MANY_COLUMNS:
            effects = -self._rough_trend(sites)[1:]
            effects[: -sum(term.width for term in self.mean.classes)] = 0
            added = self.design.trend(effects) - self.design.trend(0 * effects)
            sites = sites._replace(s=sites.s - added)
            evidence = self.with_mean(self.mean._replace(terms=self.mean.terms[:2]))
            evidence.priors = {name: x for name, x in self.priors.items() if name != "classes"}
            starts = [values._replace(classes=None) for values in starts]
        return (evidence.at_held_sites(solver, sites, values) for values in starts)

    def standing_in_for(self, other: "Problem") -> Self:
        """This problem with the level of a finer one, and its priors."""
        changed = self.with_mean(Mean((other.mean.level,)))
        changed.latent_variance = other.latent_variance
        changed.priors = {name: other.priors[name] for name in self.priors}
        return changed

    def parameters(self, scales: Scales) -> list[Parameter]:
        """Every hyperparameter, in the order of `theta_`."""
        later = self.covariance.later_parameters(scales, self.held.length_scale is not None)
        first = self.covariance.parameters(scales) + self.likelihood.parameters(scales)
        return first + later + self.mean.parameters()

    def inner_variance(self, values: Values) -> float:
        """The prior variance of the field within a typical place."""
        return values.amplitude * float(self.covariance.at(values).inner.mean())

    def neighborhoods(self, values: Values, k: int) -> Neighborhoods | None:
        """For a pilot's cavities. With periods, it has its own."""
        return None if self.has_periods else Neighborhoods(self.covariance, axes_of(values), k)

    def pilot(self, values: Values, n_neighbors: int, is_sampled: bool = True) -> Solver:
        return _solvers.make_pilot(self.covariance, axes_of(values), n_neighbors, is_sampled)
