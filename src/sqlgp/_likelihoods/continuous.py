"""Families of measurements: Gaussian, gamma and Laplace."""

import numpy as np

from sqlgp._core import distributions
from sqlgp._data.checks import require
from sqlgp._data.pooling import Pooled, Runs
from sqlgp._likelihoods.base import (
    BaseFamily,
    ExactFamily,
    Faults,
    Reduced,
    Sampling,
    Tails,
)
from sqlgp._likelihoods.log_link import LogLink
from sqlgp._runtime.lazy import special
from sqlgp._runtime.types import Flags, Floats


class Gaussian(BaseFamily):
    """Means, with the variance of one observation as the dispersion."""

    name = "gaussian"
    is_linear = True
    reads_variances = has_within_term = True

    def effective_size(self, data: Pooled) -> None:
        return None


class _Unbounded(BaseFamily):
    """A statistic whose threshold is its link, and moves with f."""

    @property
    def axes(self) -> dict[int, tuple[float, float, float]]:
        return {1: (-16, 8, 1 / 8), 2: (-2, 44, 1 / 8)}

    def scale(self, f: Floats, size: Floats) -> Floats:
        return np.sqrt(1 + size) / size

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return np.full(len(n), -np.inf), np.full(len(n), np.inf)

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        return self.inverse_link(c)


class Gamma(LogLink, _Unbounded, ExactFamily):
    """Positive means, with the squared coefficient of variation as the dispersion."""

    name = "gamma"
    density = 2
    reads_variances = True
    variance_power = 2

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        rule = (
            "family='gamma' needs positive means. For amounts that may be 0, use 'tweedie', and "
            "for rates of events, 'poisson'."
        )
        require(unused | (values > 0), values, name, rule)

    def check_ranges(self, low: Floats, high: Floats, count: Floats, are_whole: bool) -> Faults:
        return [(high <= 0, "hold no positive mean, which family='gamma' needs")]

    def thresholds(
        self, low: Floats, high: Floats, n: Floats, dispersion: float, are_whole: bool
    ) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log([np.maximum(low, 0), high])

    def pooled_about(self, data: Pooled, f: Floats, runs: Runs) -> tuple[Pooled, Floats]:
        ratios = runs.means(data.values * np.exp(np.clip(-f, -300, 300)), data.count)
        return Pooled(ratios, runs.sums(data.count), None), np.zeros(len(ratios))

    def mean_ratio(self, dispersion: float, totals: Pooled) -> Floats:
        """The rows' shares of their total are Dirichlet."""
        return 1 / (1 / dispersion + 1 / totals.count)

    def own_dispersions(self, ratio: Floats, count: Floats) -> tuple[Floats, Floats]:
        """Positive rows cannot take ratio / count above 1. For gamma rows it is about beta."""
        share = np.minimum(ratio / count, 1 - 1e-12)
        return -count * np.log1p(-share), ratio / (1 - share)

    def log_likelihood(self, f: Floats, y: Floats) -> Floats:
        return -f - y * np.exp(np.minimum(-f, 300))

    def saturated(self, y: Floats) -> Floats:
        return -np.log(y) - 1

    def log_normaliser(self, y: Floats, n: Floats, dispersion: float) -> tuple[float, float]:
        a = n / dispersion
        large, small = np.maximum(a, 1e3), np.minimum(a, 1e3)  # the large take Stirling's series
        value = small * np.log(small) - small - special.gammaln(small)
        slope = small * (special.digamma(small) - np.log(small))
        value = np.where(a > 1e3, np.log(large / (2 * np.pi)) / 2 - 1 / (12 * large), value)
        slope = np.where(a > 1e3, -0.5 - 1 / (12 * large), slope)
        return float(np.sum(value - np.log(y))), float(slope.sum())

    def sampling(self) -> Tails:
        return self

    def reduce(self, f: Floats, n: Floats, dispersion: Floats) -> Reduced:
        return f, n / dispersion, 1.0

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        shape = n / dispersion
        return distributions.gamma_cdf(shape, shape * np.exp(np.minimum(c - f, 600)))

    def survival(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        shape = n / dispersion
        return distributions.gamma_survival(shape, shape * np.exp(np.minimum(c - f, 600)))

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        return np.maximum(np.sqrt(dispersion / n), dispersion / n)

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        # With a shape near 0 the quantiles lie beyond what an exponential can represent.
        return np.full(len(n), -300.0), np.full(len(n), 300.0)


class Laplace(_Unbounded):
    """Medians, with the squared scale b^2 as the dispersion.

    The likelihood has no Hessian, so v is the reciprocal of its Fisher information.
    """

    name = "laplace"
    is_linear = True
    median_variance = 2.0

    def point_dispersion(
        self, dispersion: Floats, inner: Floats, mu: Floats, discrete: bool
    ) -> Floats:
        """Its variance is 2 b^2."""
        return super().point_dispersion(dispersion, inner / 2, mu, discrete)

    def sampling(self) -> Sampling:
        return self

    def reduce(self, f: Floats, n: Floats, dispersion: Floats) -> Reduced:
        return f, n, np.sqrt(dispersion)

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        z = (c - f) / np.sqrt(dispersion)
        one_below = 0.5 - np.sign(z) * np.expm1(-np.abs(z)) / 2
        return distributions.beta_cdf((n + 1) / 2, (n + 1) / 2, one_below)

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        return 1.2 * np.sqrt(dispersion / n)
