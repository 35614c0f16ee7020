"""What a fitted model says of the rows of its own table."""

from collections.abc import Sequence

import numpy as np

from sqlgp._likelihoods import Normal
from sqlgp._model.conditioned import Conditioned
from sqlgp._model.fit import Fit
from sqlgp._predictor import Calibrated, Field, Latent, on_data_scale
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats


class Table:
    """The predictor's `Table`. Immutable apart from caches."""

    def __init__(self, fit: Fit, latent: Latent, conditioned: Conditioned | None = None) -> None:
        self._fit, self.latent, self.empty = fit, latent, fit.form.seen(fit.empty)
        self._calibrated = Calibrated(fit.rules.calibration, fit.form.family, fit.values, latent)
        if conditioned is not None:
            self.conditioned = conditioned

    @cached_property
    def conditioned(self) -> Conditioned:
        return Conditioned(self._fit.evidence, self._fit.sites, self._fit.values, self.latent)

    def arrays(self) -> Arrays:
        return {"smoothed": self._smoothed, "left_out": self._left_out}

    def restore(self, saved: Saved) -> None:
        n = len(self._fit.grouping.place_of)
        self._smoothed, self._left_out = (
            saved.floats(name, 2, n) for name in ("smoothed", "left_out")
        )
        saved.require(self._left_out[1].min() >= 0, "left_out", "has a negative variance")

    @property
    def fitted(self) -> Field:
        return self.conditioned.fitted

    @cached_property
    def _idle(self) -> Normal:
        """The latent value of each group that has no data."""
        latent, empty, (_, place_of, _, n) = self.latent, self.empty, self._fit.grouping
        if not len(place := place_of[n:]):
            return Normal(np.empty(0), np.empty(0))
        parts = run_blocks(lambda a, b: latent.field(empty.take(slice(a, b))), len(empty), 512)
        if place.min() < len(latent.places):
            parts.insert(0, self.fitted)
        else:
            place = place - len(latent.places)
        field = Field(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
        covariates, offsets = self._fit.evidence.covariates
        if covariates is not None:
            covariates = np.where(np.isnan(covariates[n:]), latent.centre, covariates[n:])
        mean, variance = latent.with_trend(field, covariates, place)
        return Normal(mean + offsets[n:], variance)

    @cached_property
    def _of_fitted(self) -> Sequence[Floats]:
        """The mean and standard deviation of each fitted group on the data's scale."""
        fit, cavities = self._fit, self.conditioned.cavities()
        with np.errstate(under="ignore"):
            if exact := fit.evidence.likelihood.smoothed(
                fit.sites, cavities, fit.values.dispersion
            ):
                return exact.mean, np.sqrt(exact.variance)
            posterior = fit.sites.times(cavities, fit.values.dispersion)
            return on_data_scale(fit.form.family, fit.form.averages, posterior, True)

    @cached_property
    def _smoothed(self) -> Floats:
        (mean, variance), calibrated, grouping = self._idle, self._calibrated, self._fit.grouping
        is_new = grouping.place_of[grouping.n_fitted :] >= grouping.m
        f = Normal(np.where(is_new, calibrated.lift(self._idle).mean, mean), variance)
        idle = on_data_scale(calibrated.of_places, self._fit.form.averages, f, True)
        return np.concatenate([self._of_fitted, idle], axis=1)

    def smoothed(self) -> Floats:
        return self._smoothed.take(self._fit.grouping.of_row, axis=1)

    @cached_property
    def _left_out(self) -> Floats:
        return np.concatenate([self.conditioned.cavities(True), self._idle], axis=1)

    def leave_one_out(self) -> Floats:
        return self._left_out.take(self._fit.grouping.of_row, axis=1)

    def residuals(self) -> tuple[Floats, Floats]:
        """Each group's leave-one-out prediction, and its miss in standard deviations."""
        fit, cavities = self._fit, self.conditioned.cavities(True)
        scores = fit.evidence.likelihood.residuals(fit.sites, cavities, fit.values.dispersion)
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
        # The Gaussian posterior, mended by what the exact likelihoods add on average.
        each = family.link_of_mean(*latent.with_trend(self.fitted, covariates, runs.number))
        link = family.link_of_mean(*latent.with_trend(self.fitted, typical))
        link += runs.means(family.finite_link(np.maximum(values, family.least)) - each, count)
        return family.inverse_link(link), typical
