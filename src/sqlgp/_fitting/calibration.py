"""Holding the answers for new places to what the table supports.

Under a curved link a mean leans on the tail of a normal f, of which the table may show nothing. So
rates have a ceiling, and f is tilted until the places, each predicted from the others, add up to
about the table.
"""

import numpy as np

from sqlgp._likelihoods import ExactFamily
from sqlgp._likelihoods.roots import find_roots
from sqlgp._model import Conditioned
from sqlgp._predictor import Calibrated, Calibration, on_data_scale
from sqlgp._problem import ORDINARY, Problem
from sqlgp._runtime.types import Floats

_NEAR_ENOUGH = 0.05  # of the total
_TILT_DEVIATION = 1.0  # of the tilt's normal prior, which decides where a few places hold the total
_MOST_TILT = 5.0


class Totals:
    """The table's total, beside that of its places when each is predicted from the others."""

    def __init__(self, given: Conditioned) -> None:
        evidence, sites, dispersion = given.evidence, given.sites, given.values.dispersion
        likelihood, self._places = evidence.likelihood, evidence.groups.by_place
        self._averages, self._dispersion = evidence.form.averages, dispersion
        self._f, (self._values, self._count, _) = given.apart(), likelihood.counted
        if evidence.groups.bounds is not None:  # the values that are seen are then no fair sample
            smoothed = likelihood.smoothed(sites, given.cavities(), dispersion)
            assert smoothed is not None
            self._values = smoothed.mean
        self.of_lone_places = 0.0  # how much of the total lies beyond what is ordinary for them
        if sites.outlying is not None:
            at = np.flatnonzero(self._places.spread(sites.outlying))
            reach = ORDINARY * np.sqrt(self._f.variance[at] + dispersion * sites.v[at])
            with np.errstate(over="ignore"):
                ends = likelihood.family.inverse_link(self._f.mean[at] + np.array([-reach, reach]))
            beyond = self._values[at] - np.clip(self._values[at], *np.sort(ends, axis=0))
            self.of_lone_places = float(self._count[at] @ beyond)
        self.observed = float(self._count @ self._values)
        self.greatest = likelihood.family.greatest * self._count.sum()
        # What an error is a share of: for proportions, the total of the rarer outcome.
        self.size = float(min(self._count @ np.abs(self._values), self.greatest - self.observed))

    def _means(self, calibrated: Calibrated) -> Floats:
        return on_data_scale(calibrated.of_places, self._averages, calibrated.lift(self._f), False)[
            0
        ]

    def predicted(self, calibrated: Calibrated) -> float:
        return float(self._count @ self._means(calibrated))

    def error(self, calibrated: Calibrated) -> float:
        """Roughly the standard deviation of the difference, if the model holds."""
        family, count = calibrated.of_places, self._count
        of_places = self._places.sums(count * family.std(*calibrated.lift(self._f)))
        noise = self._dispersion * count @ family.variance_function(self._means(calibrated))
        return float(np.sqrt(of_places @ of_places + noise))


def calibrate(problem: Problem, given: Conditioned) -> Calibration:
    family, values, latent = problem.form.family, given.values, given.latent
    if not problem.method.distrusts_table or not isinstance(family, ExactFamily):
        return Calibration()
    mean, variance = given.sites.times(given.cavities(), values.dispersion)
    # The points that make up most of a place's rate lie about half their variance above it.
    inner = latent.inner.mean()
    top = np.max(mean + 2 * np.sqrt(variance + inner)) + inner / 2
    ceiling = family.with_ceiling(float(top)).ceiling
    if problem.settings.prior_mean is not None or problem.held.states_the_field:
        return Calibration(ceiling)

    def tilted(tilt: float) -> Calibrated:
        return Calibrated(Calibration(ceiling, tilt), family, values, latent)

    totals = Totals(given)
    before, wanted = totals.predicted(tilted(0)), totals.observed - totals.of_lone_places
    room = _NEAR_ENOUGH * min(wanted, totals.greatest - wanted)
    if not room > 0 or (goal := min(max(before, wanted - room), wanted + room)) == before:
        return Calibration(ceiling)

    def miss(tilt: Floats, at: object) -> Floats:
        return np.array([totals.predicted(tilted(tilt[0])) - goal]) / room

    limits = np.array([-_MOST_TILT]), np.array([_MOST_TILT])
    tilt = float(find_roots(miss, np.zeros(1), np.array([10.0]), 1e-8, limits)[0])
    moved, error = totals.predicted(tilted(tilt)) - before, totals.error(tilted(tilt))
    weight = moved**2 / max(moved**2 + (error * tilt / _TILT_DEVIATION) ** 2, 1e-300)
    return Calibration(ceiling, tilt * weight)
