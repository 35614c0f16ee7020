"""What a fitted model says of the rows of its own table."""

from collections.abc import Sequence

import numpy as np

from sqlgp._data.classes import NO_CLASS
from sqlgp._data.pooling import number_rows
from sqlgp._data.summary import hidden_rows
from sqlgp._likelihoods import Normal
from sqlgp._model.conditioned import Conditioned
from sqlgp._model.fit import Fit
from sqlgp._predictor import Calibrated, Field, Latent, Laws, PeriodLatent, on_data_scale
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import Support


class Table:
    """The predictor's `Table`. Immutable apart from caches."""

    def __init__(self, fit: Fit, latent: Latent, conditioned: Conditioned | None = None) -> None:
        self._fit, self.latent, self.empty = fit, latent, fit.form.seen(fit.empty)
        self.grouping, self.times = fit.grouping, fit.grouping.times(fit.summary)
        self._calibrated = Calibrated(fit.rules.calibration, fit.form.family, fit.values, latent)
        if conditioned is not None:
            self.conditioned = conditioned

    @cached_property
    def conditioned(self) -> Conditioned:
        return Conditioned(self._fit.evidence, self._fit.sites, self._fit.values, self.latent)

    def arrays(self) -> Arrays:
        return {"smoothed": self.of_groups, "left_out": self._left_out}

    def restore(self, saved: Saved) -> None:
        n = len(self._fit.grouping.place_of)
        self.of_groups, self._left_out = (
            saved.floats(name, 2, n) for name in ("smoothed", "left_out")
        )
        saved.require(self._left_out[1].min() >= 0, "left_out", "has a negative variance")

    @property
    def fitted(self) -> Field:
        return self.conditioned.fitted

    @cached_property
    def _distinct(self) -> tuple[Support, Integers]:
        sites = self.latent.places.joined(self.empty)
        if self.times is None:
            return sites, np.arange(len(sites))
        first, number = number_rows(sites.keys())
        return sites.take(np.sort(first)), np.argsort(np.argsort(first))[number]

    @property
    def every(self) -> Support:
        return self._distinct[0]

    @property
    def place_of(self) -> Integers:
        return self._distinct[1]

    @cached_property
    def _at_empty(self) -> list[Field]:
        latent, empty, m = self.latent, self.empty, self.grouping.m
        if isinstance(latent, PeriodLatent) and self.times is not None:
            return [latent.at_occasions(self.every, self.place_of[m:], self.times[m:])]
        return [latent.fields(empty)] if len(empty) else []

    @cached_property
    def _covariates(self) -> Floats | None:
        covariates = self._fit.evidence.covariates[0]
        if covariates is None or not (is_missing := np.isnan(covariates)).any():
            return covariates
        return np.where(is_missing, self.latent.centre, covariates)

    @cached_property
    def _idle(self) -> Normal:
        """The latent value of each group that has no data."""
        latent, (_, place_of, _, n), covariates = self.latent, self.grouping, self._covariates
        if not len(place := place_of[n:]):
            return Normal(np.empty(0), np.empty(0))
        parts = self._at_empty
        if place.min() < len(latent.places):
            parts = [self.fitted, *parts]
        else:
            place = place - len(latent.places)
        covariates = None if covariates is None else covariates[n:]
        mean, variance = latent.with_trend(Field.joined(parts), covariates, place)
        return Normal(mean + self._fit.evidence.covariates[1][n:], variance)

    @cached_property
    def _lifted(self) -> Normal:
        """The same as they are answered, which is tilted at a new place."""
        is_new = self.grouping.place_of[self.grouping.n_fitted :] >= self.grouping.m
        mean, variance = self._idle
        return Normal(np.where(is_new, self._calibrated.lift(self._idle).mean, mean), variance)

    @cached_property
    def _cavities(self) -> Normal:
        return self.conditioned.cavities()

    @cached_property
    def laws(self) -> Laws:
        fitted = self._fit.sites.times(self._cavities, self._fit.values.dispersion)
        f = Normal(*np.concatenate([fitted, self._lifted], axis=1))
        return Laws(f, Field.joined([self.fitted, *self._at_empty]), self._covariates)

    def quantiles(self, groups: Integers, z: Floats) -> Floats:
        fit, both = self._fit, (self.laws.f, self._cavities)

        def work(begin: int, end: int) -> Floats:
            some = groups[begin:end]
            posterior, cavity = (Normal(x.mean[some], x.variance[some]) for x in both)
            return fit.evidence.likelihood.quantiles(
                posterior, cavity, fit.values.dispersion, some, z
            )

        with allow_underflow():
            return np.concatenate([np.empty((0, len(z))), *run_blocks(work, len(groups), 1024)])

    def imputed(self) -> Floats:
        fit, values = self._fit, self._fit.summary.values.copy()
        if (hidden := hidden_rows(fit.summary)).any():
            fitted = fit.evidence.likelihood.expected_values(self._cavities, fit.values.dispersion)
            of_groups = np.append(fitted, self.of_groups[0, len(fitted) :])
            values[hidden] = of_groups[self.grouping.of_row[hidden]]
        return values

    @cached_property
    def _of_fitted(self) -> Sequence[Floats]:
        """The mean and standard deviation of each fitted group on the data's scale."""
        fit, cavities = self._fit, self._cavities
        with allow_underflow():
            if exact := fit.evidence.likelihood.smoothed(
                fit.sites, cavities, fit.values.dispersion
            ):
                return exact.mean, np.sqrt(exact.variance)
            posterior = fit.sites.times(cavities, fit.values.dispersion)
            return on_data_scale(fit.form.family, fit.form.averages, posterior, True)

    @cached_property
    def of_groups(self) -> Floats:
        idle = on_data_scale(
            self._calibrated.of_places, self._fit.form.averages, self._lifted, True
        )
        return np.concatenate([self._of_fitted, idle], axis=1)

    def smoothed(self) -> Floats:
        return self.of_groups.take(self._fit.grouping.of_row, axis=1)

    @cached_property
    def _left_out(self) -> Floats:
        return np.concatenate([self.conditioned.cavities(True), self._idle], axis=1)

    def leave_one_out(self) -> Floats:
        return self._left_out.take(self._fit.grouping.of_row, axis=1)

    def residuals(self, at_random: bool = True) -> tuple[Floats, Floats]:
        """Each group's leave-one-out prediction, and its miss in standard deviations."""
        fit, cavities = self._fit, self.conditioned.cavities(True)
        likelihood, dispersion = fit.evidence.likelihood, fit.values.dispersion
        scores = likelihood.residuals(fit.sites, cavities, dispersion, at_random)
        return fit.form.family.inverse_link(cavities.mean), scores

    @cached_property
    def places(self) -> tuple[Floats, Floats | None]:
        evidence, values, family = (
            self._fit.evidence,
            self._of_fitted[0],
            self._calibrated.of_places,
        )
        runs, count, latent = evidence.groups.by_place, evidence.groups.data.count, self.latent
        covariates = evidence.covariates[0]
        covariates = None if covariates is None else covariates[: len(count)]
        if runs.are_single:
            return values, covariates
        typical = None
        if covariates is not None:
            typical = np.column_stack([runs.means(column, count) for column in covariates.T])
            typical[:, evidence.mean.numbering] = NO_CLASS
        # The Gaussian posterior, mended by what the exact likelihoods add on average.
        each = family.link_of_mean(*latent.with_trend(self.fitted, covariates, runs.number))
        link = family.link_of_mean(*latent.with_trend(self.fitted, typical))
        link += runs.means(family.finite_link(np.maximum(values, family.least)) - each, count)
        return family.inverse_link(link), typical
