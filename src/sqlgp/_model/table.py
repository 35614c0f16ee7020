"""What a fitted model says of the rows of its own table."""

from collections.abc import Sequence

import numpy as np

from sqlgp._likelihoods import BaseFamily, Normal, Sites
from sqlgp._model.calibration import Calibrated
from sqlgp._model.latent import Field, Latent
from sqlgp._model.problem import Problem
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats


def on_data_scale(family: BaseFamily, refined: bool, f: Normal, with_std: bool) -> Sequence[Floats]:
    """The prediction for a latent posterior and, if asked, its standard deviation."""
    centre = family.mean(*f) if refined else family.inverse_link(f.mean)
    return (centre, family.std(*f)) if with_std else (centre,)


class Table:
    """Immutable apart from caches."""

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        dispersion: float,
        latent: Latent,
        calibrated: Calibrated,
    ) -> None:
        self._problem, self._sites, self._dispersion = problem, sites, dispersion
        self._latent, self._groups, self._calibrated = latent, problem.groups, calibrated
        self._refined = problem.settings.refined

    @cached_property
    def _idle(self) -> Normal:
        """The latent value of each group that has no data."""
        latent, empty, n = self._latent, self._problem.empty, len(self._sites.s)
        place, (covariates, offsets) = self._groups.place_of[n:], self._problem.terms
        if not len(place):
            return Normal(np.empty(0), np.empty(0))
        parts = run_blocks(lambda a, b: latent.field(empty.take(slice(a, b))), len(empty), 512)
        if place.min() < self._problem.m:
            parts.insert(0, latent.fitted)
        else:
            place = place - self._problem.m
        field = Field(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
        if covariates is not None:
            covariates = np.where(np.isnan(covariates[n:]), latent.centre, covariates[n:])
        mean, variance = latent.with_trend(field, covariates, place)
        return Normal(mean + offsets[n:], variance)

    @cached_property
    def _smoothed(self) -> Sequence[Floats]:
        """The mean and standard deviation of each fitted group on the data's scale."""
        cavities, dispersion = self._latent.cavities(), self._dispersion
        with np.errstate(under="ignore"):
            if exact := self._problem.likelihood.smoothed(self._sites, cavities, dispersion):
                return exact.mean, np.sqrt(exact.variance)
            posterior = self._sites.times(cavities, dispersion)
            return on_data_scale(self._problem.settings.family, self._refined, posterior, True)

    def smoothed(self) -> Floats:
        """(2, rows) the mean and standard deviation of each row's group on the data's scale."""
        (mean, variance), calibrated = self._idle, self._calibrated
        is_new = self._groups.place_of[len(self._sites.s) :] >= self._problem.m
        f = Normal(np.where(is_new, calibrated.lift(self._idle).mean, mean), variance)
        idle = on_data_scale(calibrated.of_places, self._refined, f, True)
        return np.concatenate([self._smoothed, idle], axis=1)[:, self._groups.of_row]

    def leave_one_out(self) -> Floats:
        """(2, rows) the latent mean and variance of each row's group given the others."""
        both = np.concatenate([self._latent.cavities(True), self._idle], axis=1)
        return both[:, self._groups.of_row]

    def residuals(self) -> tuple[Floats, Floats]:
        """Each group's leave-one-out prediction, and its miss in standard deviations."""
        cavities = self._latent.cavities(True)
        scores = self._problem.likelihood.residuals(self._sites, cavities, self._dispersion)
        return self._problem.settings.family.inverse_link(cavities.mean), scores

    @cached_property
    def places(self) -> tuple[Floats, Floats | None]:
        """The value of each fitted place on the data's scale, and the covariates that it is for."""
        groups, values, family = self._groups, self._smoothed[0], self._calibrated.of_places
        runs, count, latent = groups.by_place, groups.data.count, self._latent
        covariates = self._problem.terms[0]
        covariates = None if covariates is None else covariates[: len(count)]
        if runs.are_single:
            return values, covariates
        typical = None
        if covariates is not None:
            typical = np.column_stack([runs.means(column, count) for column in covariates.T])
        # The Gaussian posterior, mended by what the exact likelihoods add on average.
        each = family.link_of_mean(*latent.with_trend(latent.fitted, covariates, runs.number))
        link = family.link_of_mean(*latent.with_trend(latent.fitted, typical))
        link += runs.means(family.finite_link(np.maximum(values, family.least)) - each, count)
        return family.inverse_link(link), typical
