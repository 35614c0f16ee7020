"""Families of events, for which the value and the count determine the exact likelihood.

A dispersion other than 1 divides both the events and the count, as in a quasi-likelihood.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from sqlgp._data.checks import require
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import BaseFamily, LogLink, Sampling, pearson_dispersion
from sqlgp._runtime.types import Flags, Floats

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class CountFamily(BaseFamily, ABC):
    """Log-likelihoods here are for one unit of count, and leave out terms free of f."""

    @abstractmethod
    def log_likelihood(self, f: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def score(self, f: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The first derivative of the log-likelihood by f, and minus the second."""

    @abstractmethod
    def saturated(self, y: Floats) -> Floats:
        """The greatest log-likelihood."""

    @abstractmethod
    def log_combinations(self, y: Floats, n: Floats) -> Floats:
        """What n times the log-likelihood lacks of the log probability of n y events."""

    @abstractmethod
    def to_cell_average(self, s: Floats, v: Floats, within: float) -> tuple[Floats, Floats]:
        """From sites on the link of a cell's mean of g(f) to sites on its mean of f."""

    def default_dispersion(self, data: Pooled, refined: bool) -> float | None:
        return 1.0

    @staticmethod
    def _from_shape(shape: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        """At most k events has shape k + 1 in the gamma or beta form of the distribution."""
        events = np.maximum((shape - 0.5) * dispersion, 0)
        return (np.abs(np.ceil(events - 0.5)) if discrete else events) / n


class Poisson(LogLink, CountFamily):
    """Rates: events over exposure."""

    name = "poisson"
    variance_power = 1

    def variance(self, y: Floats) -> Floats:
        return 1 / y

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        rule = "family='poisson' needs rates (events / exposure), which cannot be negative."
        require(unused | (values >= 0), values, name, rule)

    def off_boundary(self, values: Floats, count: Floats) -> Floats:
        return np.where(values > 0, values, 0.5 / count)

    def default_dispersion(self, data: Pooled, refined: bool) -> float | None:
        return (pearson_dispersion(data, 1) if refined else None) or 1.0

    def effective_size(self, data: Pooled) -> tuple[Floats, str]:
        return data.count * data.values, "events"

    def log_likelihood(self, f: Floats, y: Floats) -> Floats:
        return y * f - np.exp(np.minimum(f, 300))

    def score(self, f: Floats, y: Floats) -> tuple[Floats, Floats]:
        rate = np.exp(np.minimum(f, 300))
        return y - rate, rate

    def saturated(self, y: Floats) -> Floats:
        return special.xlogy(y, y) - y

    def log_combinations(self, y: Floats, n: Floats) -> Floats:
        return n * y * np.log(n) - special.gammaln(n * y + 1)

    def to_cell_average(self, s: Floats, v: Floats, within: float) -> tuple[Floats, Floats]:
        return s - within / 2, v

    def point_dispersion(
        self, dispersion: float, within: float, mu: Floats, discrete: bool
    ) -> Floats:
        least = min(dispersion, 1.0) if discrete else 1e-6 * dispersion
        return np.maximum(dispersion - within * np.exp(mu), least)

    def sampling(self) -> Sampling:
        return self

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        return special.gammaincc(n / dispersion * np.exp(c), n / dispersion * np.exp(f))

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        inverse_shape = dispersion / n * np.exp(-c)
        return np.maximum(np.sqrt(inverse_shape), inverse_shape)

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return np.log(0.5 * dispersion / n), np.full(len(n), 300.0)

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        return self._from_shape(n / dispersion * np.exp(c), n, dispersion, discrete)


class Bernoulli(CountFamily):
    """Proportions of trials, with the probit link.

    The variance of 0/1 outcomes follows from their mean, so it says nothing of the dispersion.
    """

    name = "bernoulli"
    large_variance = 9.0

    def link(self, y: Floats) -> Floats:
        return special.ndtri(y)

    def inverse_link(self, f: Floats) -> Floats:
        return special.ndtr(f)

    def variance(self, y: Floats) -> Floats:
        return 2 * np.pi * np.exp(np.log(y) + np.log1p(-y) + self.link(y) ** 2)

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        rule = (
            "family='bernoulli' needs proportions from 0 to 1. Divide percentages by 100, and "
            "totals by their count."
        )
        require(unused | ((values >= 0) & (values <= 1)), values, name, rule)

    def off_boundary(self, values: Floats, count: Floats) -> Floats:
        half = np.clip(0.5 / count, 1e-15, 0.5)
        return np.where(values <= 0, half, np.where(values >= 1, 1 - half, values))

    def effective_size(self, data: Pooled) -> tuple[Floats, str]:
        return data.count * np.minimum(data.values, 1 - data.values), "events or non-events"

    def hides_nugget(self, data: Pooled) -> bool:
        return bool(data.count.max() <= 1)  # it adds to the probit's own unit of noise

    def mean(self, mu: Floats, variance: Floats) -> Floats:
        return special.ndtr(mu / np.sqrt(1 + variance))

    def std(self, mu: Floats, variance: Floats) -> Floats:
        # Sheppard's integral for the bivariate normal gives the variance without a subtraction.
        top, height = np.arcsin(variance / (1 + variance)), mu * mu / (1 + variance)
        integral = np.zeros_like(mu)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            integral += weight * np.exp(-height / (1 + np.sin(top * (node + 1) / 2)))
        return np.sqrt(integral * top / (4 * np.pi))

    def log_likelihood(self, f: Floats, y: Floats) -> Floats:
        rare = special.log_ndtr(-np.abs(f))
        common = np.log1p(-np.exp(rare))
        share_rare = np.where(f < 0, y, 1 - y)
        return share_rare * rare + (1 - share_rare) * common

    def score(self, f: Floats, y: Floats) -> tuple[Floats, Floats]:
        # Mills ratios, density over probability, for an event and for none.
        up, down = (2 / _ROOT_TWO_PI / special.erfcx(z / math.sqrt(2)) for z in (-f, f))
        information = y * up * (up + f) + (1 - y) * down * (down - f)
        return y * up - (1 - y) * down, np.maximum(information, 0)

    def saturated(self, y: Floats) -> Floats:
        return special.xlogy(y, y) + special.xlog1py(1 - y, -y)

    def log_combinations(self, y: Floats, n: Floats) -> Floats:
        return -np.log1p(n) - special.betaln(n * y + 1, n * (1 - y) + 1)

    def to_cell_average(self, s: Floats, v: Floats, within: float) -> tuple[Floats, Floats]:
        return s * math.sqrt(1 + within), v * (1 + within)

    def point_dispersion(
        self, dispersion: float, within: float, mu: Floats, discrete: bool
    ) -> Floats:
        return np.full(len(mu), dispersion)

    def sampling(self) -> Sampling:
        return self

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        total = n / dispersion + 1
        return special.betainc(total * special.ndtr(-c), total * special.ndtr(c), special.ndtr(-f))

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        return np.sqrt(self.variance(special.ndtr(-np.abs(c))) / (n / dispersion + 1))

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        low = special.ndtri(0.5 / (n / dispersion + 1))
        return low, -low

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        shape = (n / dispersion + 1) * special.ndtr(c)
        return np.minimum(self._from_shape(shape, n, dispersion, discrete), 1)
