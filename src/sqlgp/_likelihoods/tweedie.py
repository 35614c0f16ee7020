"""Amounts with exact zeros: a Poisson number of exponential jumps.

That is Tweedie's family of power 3/2. With a the count over the dispersion, a mean is the sum of
Poisson(2 a sqrt(mu)) jumps of mean sqrt(mu) / (2 a), and its density is a Bessel function.
"""

import numpy as np

from sqlgp._core import distributions
from sqlgp._data.checks import require
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import ExactFamily, Faults, Reduced, Tails
from sqlgp._likelihoods.log_link import LogLink
from sqlgp._runtime.lazy import special
from sqlgp._runtime.types import Flags, Floats

_MANY = 1e3  # jumps, from which a corrected normal law is within 1e-7 and far quicker


def _bessel_ratio(z: Floats) -> Floats:
    """I2(z) / I1(z)."""
    small, large = np.clip(z, 1e-3, 1e5), np.maximum(z, 1e5)
    middle = distributions.bessel_i0e(small) / special.i1e(small) - 2 / small
    return np.where(z < 1e-3, z / 4, np.where(z > 1e5, 1 - 1.5 / large, middle))


def _fewer(first: Floats, second: Floats) -> Floats:
    """The chance that a Poisson number of the first mean is under one of the second."""
    a, b = np.sqrt(2 * first), np.sqrt(2 * second)
    chance = distributions.normal_cdf(b - a - 1 / np.maximum(a + b, 1e-150))
    few = (np.minimum(first, second) < _MANY) & (np.abs(b - a) < 36)
    chance[few] = distributions.poisson_less(first[few], second[few])
    return chance


class Tweedie(LogLink, ExactFamily):
    """A threshold c stands for the mean exp(c) - 1 / (2 a)^2, so that 0 has one too."""

    name = "tweedie"
    density = 3
    has_boundary = reads_variances = has_within_term = True
    variance_power = 1.5

    def variance(self, y: Floats) -> Floats:
        return 1 / np.sqrt(y)

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        rule = "family='tweedie' needs amounts, which cannot be negative."
        require(unused | (values >= 0), values, name, rule)

    def check_ranges(self, low: Floats, high: Floats, count: Floats, are_whole: bool) -> Faults:
        return [(high < 0, "are negative, and an amount cannot be")]

    def thresholds(
        self, low: Floats, high: Floats, n: Floats, dispersion: float, are_whole: bool
    ) -> Floats:
        ends = np.log(np.maximum([low, high], 0) + (dispersion / (2 * n)) ** 2)
        return np.array([np.where(low > 0, ends[0], -np.inf), ends[1]])

    def off_boundary(self, values: Floats, count: Floats) -> Floats:
        """An event is a positive total: a small one if zeros are rare, and else a typical one."""
        totals = (values * count)[values > 0]
        if len(totals) == len(values):
            return values
        event = np.quantile(totals, min(1 - len(totals) / len(values), 0.5)) if len(totals) else 1
        return np.where(values > 0, values, event / (2 * count))

    def dispersion_if_all_noise(self, data: Pooled) -> float | None:
        values, count, _ = data
        if not (mean := np.average(values, weights=count)):
            return None
        return float(np.mean(count * (values / mean - 1) ** 2) * np.sqrt(mean)) or None

    def effective_size(self, data: Pooled) -> tuple[Floats, str]:
        return data.count * (data.values > 0), "observations, or no amount"

    def outcomes(self, data: Pooled) -> dict[str, Flags]:
        return {"positive amounts": data.values > 0}

    def mean_ratio(self, dispersion: float, totals: Pooled) -> Floats:
        return dispersion * _bessel_ratio(4 * totals.count * np.sqrt(totals.values) / dispersion)

    def given_totals(
        self, own: Floats, dof: Floats, weight: Floats, totals: Pooled
    ) -> tuple[Floats, Floats]:
        """However many rows share a single jump, they say nothing of the dispersion."""
        if (typical := self.dispersion_of(float(own @ weight), weight, totals)) is None:
            return own, 0 * dof
        shown = np.maximum(self.mean_ratio(typical, totals) / typical, 1e-100)
        further_jumps = 2 * totals.count * np.sqrt(totals.values) / typical * shown
        return own / shown, np.minimum(dof, further_jumps)

    def log_likelihood(self, f: Floats, y: Floats) -> Floats:
        root = np.exp(np.clip(f / 2, -300, 300))
        return -2 * (y / root + root)

    def saturated(self, y: Floats) -> Floats:
        return -4 * np.sqrt(y)

    def log_normaliser(self, y: Floats, n: Floats, dispersion: float) -> tuple[float, float]:
        y, a = y[y > 0], n[y > 0] / dispersion
        z = 4 * a * np.sqrt(y)
        slope = np.where(z > 1e5, -0.5 - 0.375 / z, z * (1 - _bessel_ratio(z)) - 2)
        return float(np.sum(np.log(2 * a * special.i1e(z) / np.sqrt(y)))), float(slope.sum())

    def point_dispersion(
        self, dispersion: Floats, inner: Floats, mu: Floats, discrete: bool
    ) -> Floats:
        return np.maximum(dispersion - inner * np.exp(mu / 2), 1e-6 * dispersion)

    def sampling(self) -> Tails:
        return self

    def reduce(self, f: Floats, n: Floats, dispersion: Floats) -> Reduced:
        return f + 2 * np.log(n / dispersion), np.ones(len(f)), 1.0

    def _jumps(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> tuple[Floats, ...]:
        """The mean number of jumps, the mean number that fit under c, and how far c is below 0."""
        zero = self.threshold_range(n, dispersion)[0]
        jumps = np.exp(np.clip((f - zero) / 2, -300, 300))
        room = np.expm1(np.clip(c - zero, 0, 300)) / jumps
        return jumps, room, np.minimum(c - zero, 0)

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        """Below the threshold of 0 it runs on with the same slope, so as to have no corner."""
        jumps, room, below = self._jumps(c, f, n, dispersion)
        a, b = np.sqrt(jumps), np.sqrt(room)
        ties = np.exp(-((a - b) ** 2)) * distributions.bessel_i0e(2 * a * b)
        return (_fewer(jumps, room) + ties) * np.exp(below)

    def survival(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        jumps, room, _ = self._jumps(c, f, n, dispersion)
        return _fewer(room, jumps)

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        return 2 * np.minimum(np.sqrt(dispersion / (2 * n)) * np.exp(-c / 4), 1)

    @property
    def axes(self) -> dict[int, tuple[float, float, float]]:
        return {0: (-16, 56, 1 / 8), 1: (-16, 2, 1 / 8)}

    def scale(self, f: Floats, size: Floats) -> Floats:
        return np.log1p(np.exp(np.minimum(-f / 4, 600)) / np.sqrt(size))

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return 2 * np.log(dispersion / (2 * n)), np.full(len(n), 300.0)

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        zero = self.threshold_range(n, dispersion)[0]
        return np.exp(c) * np.abs(np.expm1(zero - c))
