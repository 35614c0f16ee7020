"""Families of events, for which the value and the count determine the exact likelihood.

A dispersion other than 1 divides both the events and the count, as in a quasi-likelihood.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from sqlgp._core import distributions
from sqlgp._data.checks import require
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import ExactFamily, Faults, Reduced, Tails
from sqlgp._likelihoods.log_link import LogLink
from sqlgp._runtime.lazy import special
from sqlgp._runtime.types import Flags, Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _events(low: Floats, high: Floats, count: Floats, are_whole: bool) -> Floats:
    """The fewest and the most events within bounds, allowing for the rounding of a division."""
    fewest, most = np.maximum(low, 0) * count, np.maximum(high, 0) * count
    if not are_whole:
        return np.array([fewest, most])
    fewest = np.maximum(np.ceil(fewest * (1 - 1e-12) - 1e-5), fewest > 0)
    return np.array([fewest, np.floor(most * (1 + 1e-12) + 1e-5)])


def _doubts_about_totals(values: Floats, count: Floats) -> list[str]:
    """Rates are seldom all whole, and do not grow with their counts as numbers of events do."""
    if len(values) < 20 or (values % 1).any() or not np.ptp(values) * np.ptp(np.log(count)):
        return []
    if np.corrcoef(np.log1p(values), np.log(count))[0, 1] < 0.5:
        return []
    return [
        "The values are all whole and grow with count. If they are numbers of events, divide them "
        "by count."
    ]


def _doubts_about_bounds(known: Floats, highs: Floats) -> list[str]:
    """Rates bounded by one whole number, far above all that are known, were meant as events."""
    high = np.unique(highs)
    if not known.any() or len(high) != 1 or not high[0].is_integer() or high[0] <= 2 * known.max():
        return []
    return [
        f"The bounds reach {high[0]:g}, but no known rate exceeds {known.max():.3g}. If they are "
        "numbers of events, divide them by count."
    ]


class CountFamily(ExactFamily):
    has_boundary = counts_events = True
    nominal_dispersion = 1.0

    @abstractmethod
    def log_combinations(self, y: Floats, n: Floats) -> Floats:
        """What n times the log-likelihood lacks of the log probability of n y events."""

    def log_normaliser(self, y: Floats, n: Floats, dispersion: float) -> tuple[float, float]:
        """That of an extended quasi-likelihood, which is exact at a dispersion of 1."""
        greatest = float(np.sum(self.log_combinations(y, n) + n * self.saturated(y)))
        return greatest - len(y) / 2 * math.log(dispersion), -len(y) / 2

    def check_ranges(self, low: Floats, high: Floats, count: Floats, are_whole: bool) -> Faults:
        fewest, most = _events(low, high, count, are_whole)
        remedy = "They are on the scale of the values: events over the count"
        return [
            (high < 0, "are negative, and a number of events cannot be"),
            (fewest > most, f"hold no whole number of events. {remedy}"),
            (low > self.greatest, f"hold no proportion. {remedy}"),
        ]

    def thresholds(
        self, low: Floats, high: Floats, n: Floats, dispersion: float, are_whole: bool
    ) -> Floats:
        """k events stand for everything from k - 1/2 to k + 1/2."""
        edges = _events(low, high, n, are_whole) + np.array([[-0.5], [0.5]])
        below, above = edges <= 0, edges >= self.greatest * n
        shape = np.where(below | above, 0, edges) / dispersion + 0.5
        inside = self._to_threshold(shape, n / dispersion)
        return np.where(below, -np.inf, np.where(above, np.inf, inside))

    @abstractmethod
    def _to_threshold(self, shape: Floats, size: Floats) -> Floats: ...

    @staticmethod
    def _from_shape(shape: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        """At most k events has shape k + 1 in the gamma or beta form of the distribution."""
        events = np.maximum((shape - 0.5) * dispersion, 0)
        return (np.abs(np.ceil(events - 0.5)) if discrete else events) / n


class Poisson(LogLink, CountFamily):
    """Rates: events over exposure."""

    name = "poisson"
    density = 0
    reads_variances = True
    variance_power = 1

    def variance(self, y: Floats) -> Floats:
        return 1 / y

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        rule = "family='poisson' needs rates (events / exposure), which cannot be negative."
        require(unused | (values >= 0), values, name, rule)

    def doubts(self, values: Floats, count: Floats, highs: Floats) -> list[str]:
        return _doubts_about_totals(values, count) + _doubts_about_bounds(values, highs)

    def off_boundary(self, values: Floats, count: Floats) -> Floats:
        return np.where(values > 0, values, 0.5 / count)

    def lean(self, mean: Floats, residual: Floats) -> Floats:
        return residual / mean

    def with_level_prior(self, data: Pooled, dispersion: float) -> Pooled:
        """Jeffreys's half an event, shared out by exposure."""
        return data._replace(values=data.values + 0.5 * dispersion / data.count.sum())

    def effective_size(self, data: Pooled) -> tuple[Floats, str]:
        return data.count * data.values, "events"

    def outcomes(self, data: Pooled) -> dict[str, Flags]:
        return {"events": data.values > 0}

    def _to_threshold(self, shape: Floats, size: Floats) -> Floats:
        return np.log(shape / size)

    def survival(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        return distributions.gamma_cdf(n / dispersion * np.exp(c), n / dispersion * np.exp(f))

    def log_likelihood(self, f: Floats, y: Floats) -> Floats:
        return y * f - np.exp(np.minimum(f, 300))

    def saturated(self, y: Floats) -> Floats:
        return special.xlogy(y, y) - y

    def log_combinations(self, y: Floats, n: Floats) -> Floats:
        return n * y * np.log(n) - special.gammaln(n * y + 1)

    def point_dispersion(
        self, dispersion: Floats, inner: Floats, mu: Floats, discrete: bool
    ) -> Floats:
        least = np.minimum(dispersion, 1.0) if discrete else 1e-6 * dispersion
        return np.maximum(dispersion - inner * np.exp(mu), least)

    def sampling(self) -> Tails:
        return self

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        return distributions.gamma_survival(n / dispersion * np.exp(c), n / dispersion * np.exp(f))

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        inverse_shape = dispersion / n * np.exp(-c)
        return np.maximum(np.sqrt(inverse_shape), inverse_shape)

    @property
    def axes(self) -> dict[int, tuple[float, float, float]]:
        return {0: (-20, 28, 1 / 8), 1: (-16, 1.5, 1 / 8)}

    def reduce(self, f: Floats, n: Floats, dispersion: Floats) -> Reduced:
        return f + np.log(n / dispersion), np.ones(len(f)), 1.0

    def scale(self, f: Floats, size: Floats) -> Floats:
        return np.sqrt(np.log1p(np.exp(np.minimum(-f, 600)) / size))

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return np.log(0.5 * dispersion / n), np.full(len(n), 300.0)

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        return self._from_shape(n / dispersion * np.exp(c), n, dispersion, discrete)


class Bernoulli(CountFamily):
    """Proportions of trials, with the probit link.

    The variance of 0/1 outcomes follows from their mean, so it says nothing of the dispersion.
    """

    name = "bernoulli"
    density = 1
    greatest = 1.0

    def link(self, y: Floats) -> Floats:
        return distributions.normal_quantile(y)

    def inverse_link(self, f: Floats) -> Floats:
        return distributions.normal_cdf(f)

    def steepness(self, f: Floats) -> Floats:
        return super().steepness(-np.abs(f))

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

    def variance_function(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def shows_dispersion(self, totals: Pooled, dof: Floats) -> Flags:
        return super().shows_dispersion(totals, dof) & (totals.count > dof + 1)

    def lean(self, mean: Floats, residual: Floats) -> Floats:
        return residual * (1 - 2 * mean) / self.variance_function(mean)

    def shows_effects(self, count: Floats) -> bool:
        """To a single trial, a normal effect only rescales the probit."""
        return bool(np.maximum(count - 1, 0).mean() >= 0.1)

    def mean_ratio(self, dispersion: float, totals: Pooled) -> Floats:
        return dispersion / (1 - 1 / totals.count)

    def own_dispersions(self, ratio: Floats, count: Floats) -> tuple[Floats, Floats]:
        """Given their total, the successes are hypergeometric."""
        return ratio * (1 - 1 / count), ratio

    def effective_size(self, data: Pooled) -> tuple[Floats, str]:
        return data.count * np.minimum(data.values, 1 - data.values), "events or non-events"

    def outcomes(self, data: Pooled) -> dict[str, Flags]:
        return {"events": data.values > 0, "non-events": data.values < 1}

    def _to_threshold(self, shape: Floats, size: Floats) -> Floats:
        return distributions.normal_quantile(shape / (size + 1))

    def survival(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        return self.cdf(-c, -f, n, dispersion)

    def link_of_mean(self, mu: Floats, variance: Floats) -> Floats:
        return mu / np.sqrt(1 + variance)

    def with_level_prior(self, data: Pooled, dispersion: float) -> Pooled:
        """Jeffreys's half a success and half a failure, shared out by trials."""
        added = dispersion / data.count.sum()
        return Pooled((data.values + added / 2) / (1 + added), data.count * (1 + added), None)

    def natural_variance(self, level: float) -> float:
        """The same factor in the rarer outcome, so that rare successes are as rare events."""
        log_slope = -(level**2 + math.log(2 * math.pi)) / 2 - special.log_ndtr(-abs(level))
        return super().natural_variance(level) * math.exp(-2 * log_slope)

    def stretch(self, inner: Any) -> Any:
        return 1 + inner

    def finite_link(self, y: Floats) -> Floats:
        return distributions.normal_quantile(np.clip(y, 1e-300, 1 - 2e-16))

    def centre(self, eta: Floats, variance: Floats) -> Floats:
        return eta * np.sqrt(1 + variance)

    def mean(self, mu: Floats, variance: Floats) -> Floats:
        return distributions.normal_cdf(mu / np.sqrt(1 + variance))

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

    def saturated(self, y: Floats) -> Floats:
        return special.xlogy(y, y) + special.xlog1py(1 - y, -y)

    def log_combinations(self, y: Floats, n: Floats) -> Floats:
        return -np.log1p(n) - special.betaln(n * y + 1, n * (1 - y) + 1)

    def point_dispersion(
        self, dispersion: Floats, inner: Floats, mu: Floats, discrete: bool
    ) -> Floats:
        return dispersion

    def sampling(self) -> Tails:
        return self

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        total = n / dispersion + 1
        return distributions.beta_cdf(
            total * distributions.normal_cdf(-c),
            total * distributions.normal_cdf(c),
            distributions.normal_cdf(-f),
        )

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        return np.sqrt(self.variance(distributions.normal_cdf(-np.abs(c))) / (n / dispersion + 1))

    @property
    def axes(self) -> dict[int, tuple[float, float, float]]:
        return {0: (-12, 12, 1 / 8), 1: (-8, 1.5, 1 / 6), 2: (-1, 20, 1 / 4)}

    def reduce(self, f: Floats, n: Floats, dispersion: Floats) -> Reduced:
        return f, n / dispersion, 1.0

    def scale(self, f: Floats, size: Floats) -> Floats:
        return np.sqrt(np.log1p(np.exp(np.minimum(f * f / 2, 600)) / size))

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        low = distributions.normal_quantile(0.5 / (n / dispersion + 1))
        return low, -low

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        shape = (n / dispersion + 1) * distributions.normal_cdf(c)
        return np.minimum(self._from_shape(shape, n, dispersion, discrete), 1)
