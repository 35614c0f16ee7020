"""Families of measurements: Gaussian, gamma and Laplace."""

import numpy as np
from scipy import special

from sqlgp._data.checks import require
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import BaseFamily, LogLink, Sampling, pearson_dispersion
from sqlgp._runtime.types import Flags, Floats


class Gaussian(BaseFamily):
    """Means, with the variance of one observation as the dispersion."""

    name = "gaussian"
    is_linear = True
    has_within_term = True
    variance_power = 0

    def effective_size(self, data: Pooled) -> None:
        return None


class _Unbounded(BaseFamily):
    """A statistic whose threshold is its link."""

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return np.full(len(n), -np.inf), np.full(len(n), np.inf)

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        return self.inverse_link(c)


class Gamma(LogLink, _Unbounded):
    """Positive means, with the squared coefficient of variation as the dispersion."""

    name = "gamma"
    variance_power = 2

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        rule = "family='gamma' needs positive means. For rates that may be 0, use 'poisson'."
        require(unused | (values > 0), values, name, rule)

    def default_dispersion(self, data: Pooled, refined: bool) -> float | None:
        return pearson_dispersion(data, 2)

    def sampling(self) -> Sampling:
        return self

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        shape = n / dispersion
        return special.gammainc(shape, shape * np.exp(np.minimum(c - f, 600)))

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

    def point_dispersion(
        self, dispersion: float, within: float, mu: Floats, discrete: bool
    ) -> Floats:
        return super().point_dispersion(
            dispersion, within / 2, mu, discrete
        )  # its variance is 2 b^2

    def sampling(self) -> Sampling:
        return self

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        z = (c - f) / np.sqrt(dispersion)
        one_below = 0.5 - np.sign(z) * np.expm1(-np.abs(z)) / 2
        return special.betainc((n + 1) / 2, (n + 1) / 2, one_below)

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        return 1.2 * np.sqrt(dispersion / n)
