"""Holding the answers for new places to what the table supports.

Under a curved link a mean leans on the tail of a normal f, of which the table may show nothing. So
rates have a ceiling, and f is tilted until the places, each predicted from the others, add up to
about the table.
"""

from typing import NamedTuple

import numpy as np

from sqlgp._likelihoods import BaseFamily, ExactFamily, Normal, Sites
from sqlgp._likelihoods.roots import find_roots
from sqlgp._model.latent import Latent
from sqlgp._model.lone import ORDINARY
from sqlgp._model.problem import Problem
from sqlgp._parameters import Values
from sqlgp._runtime.types import Floats

_NEAR_ENOUGH = 0.05  # of the total
_TILT_DEVIATION = 0.5  # of the tilt's normal prior, which decides where a few places hold the total
_MOST_TILT = 5.0


class Calibration(NamedTuple):
    family: BaseFamily  # with any ceiling
    tilt: float = 0.0  # standard deviations, by which f is raised
    prior: float = 0.0  # the variance of f, beyond which it is raised no further

    def lift(self, f: Normal) -> Normal:
        """The law of f at new places."""
        if not self.tilt:
            return f
        return Normal(f.mean + self.tilt * np.sqrt(np.minimum(f.variance, self.prior)), f.variance)


class Totals:
    """The table's total, beside that of its places when each is predicted from the others."""

    def __init__(self, problem: Problem, sites: Sites, dispersion: float, latent: Latent) -> None:
        likelihood, self._places = problem.likelihood, problem.groups.by_place
        self._refined, self._dispersion = problem.settings.refined, dispersion
        self._f, (self._values, self._count, _) = latent.apart(), likelihood.counted
        if problem.groups.bounds is not None:
            smoothed = likelihood.smoothed(sites, latent.cavities(), dispersion)
            assert smoothed is not None
            self._values = np.where(problem.groups.seen, self._values, smoothed.mean)
        self.of_lone_places = 0.0  # how much of the total lies beyond what is ordinary for them
        if sites.outlying is not None:
            at = np.flatnonzero(self._places.spread(sites.outlying))
            reach = ORDINARY * np.sqrt(self._f.variance[at] + dispersion * sites.v[at])
            with np.errstate(over="ignore"):
                ends = likelihood.family.inverse_link(self._f.mean[at] + [[-1], [1]] * reach)
            beyond = self._values[at] - np.clip(self._values[at], *np.sort(ends, axis=0))
            self.of_lone_places = float(self._count[at] @ beyond)
        self.observed = float(self._count @ self._values)
        greatest = problem.settings.family.greatest * self._count.sum()
        # What an error is a share of: for proportions, the total of the rarer outcome.
        self.size = float(min(self._count @ np.abs(self._values), greatest - self.observed))

    def _means(self, calibration: Calibration) -> Floats:
        f, family = calibration.lift(self._f), calibration.family
        return family.mean(*f) if self._refined else family.inverse_link(f.mean)

    def predicted(self, calibration: Calibration) -> float:
        return float(self._count @ self._means(calibration))

    def error(self, calibration: Calibration) -> float:
        """Roughly the standard deviation of the difference, if the model holds."""
        family, count = calibration.family, self._count
        of_places = self._places.sums(count * family.std(*calibration.lift(self._f)))
        noise = self._dispersion * count @ family.variance_function(self._means(calibration))
        return float(np.sqrt(of_places @ of_places + noise))


def calibrate(problem: Problem, sites: Sites, values: Values, latent: Latent) -> Calibration:
    settings, dispersion = problem.settings, values["dispersion"]
    if not settings.refined or settings.holds_variances or not isinstance(settings.family, ExactFamily):
        return Calibration(settings.family)
    mean, variance = sites.times(latent.cavities(), dispersion)
    family = settings.family.with_ceiling(float(np.max(mean + 2 * np.sqrt(variance))))
    plain = Calibration(family, 0.0, values["amplitude"] + values["nugget"])
    if settings.prior_mean is not None:
        return plain
    totals = Totals(problem, sites, dispersion, latent)
    before, wanted = totals.predicted(plain), totals.observed - totals.of_lone_places
    room = _NEAR_ENOUGH * min(wanted, family.greatest * problem.groups.data.count.sum() - wanted)
    if (goal := min(max(before, wanted - room), wanted + room)) == before:
        return plain

    def miss(tilt: Floats, at: object = None) -> Floats:
        return np.array([totals.predicted(plain._replace(tilt=tilt[0])) - goal]) / room

    limits = np.array([-_MOST_TILT]), np.array([_MOST_TILT])
    tilt = float(find_roots(miss, np.zeros(1), np.array([10.0]), 1e-8, limits)[0])
    found = plain._replace(tilt=tilt)
    moved, error = totals.predicted(found) - before, totals.error(found)
    weight = moved**2 / max(moved**2 + (error * tilt / _TILT_DEVIATION) ** 2, 1e-300)
    return plain._replace(tilt=tilt * weight)
