"""The logarithmic link, and the ceiling that keeps its mean from resting on the upper tail."""

import copy
import math
from typing import Self

import numpy as np

from sqlgp._core import quadrature
from sqlgp._data.pooling import Runs
from sqlgp._likelihoods.base import BaseFamily
from sqlgp._runtime.types import Floats


class LogLink(BaseFamily):
    least = 1e-300
    _inner = 0.0

    def link(self, y: Floats) -> Floats:
        return np.log(y)

    def inverse_link(self, f: Floats) -> Floats:
        return np.exp(f)

    def with_ceiling(self, ceiling: float, inner: float = 0.0) -> Self:
        capped = copy.copy(self)
        capped.ceiling, capped._inner = ceiling, inner
        return capped

    def mean(self, mu: Floats, variance: Floats) -> Floats:
        return np.exp(self.link_of_mean(mu, variance))

    def centre(self, eta: Floats, variance: Floats) -> Floats:
        if self.ceiling == math.inf:
            return eta - variance / 2
        return quadrature.capped_centre(self.ceiling, eta, variance + self._inner) + self._inner / 2

    def link_of_mean(self, mu: Floats, variance: Floats) -> Floats:
        if self.ceiling == math.inf:
            return mu + variance / 2
        return quadrature.capped_log_mean(
            self.ceiling, mu - self._inner / 2, variance + self._inner
        )

    def shift_to_average(self, f: Floats, weights: Floats, runs: Runs, target: Floats) -> Floats:
        top = np.maximum.reduceat(f, runs.starts)
        average = runs.sums(weights * np.exp(f - runs.spread(top)))
        return np.log(np.maximum(target, 1e-300) / average) - top

    def matching(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Without any ceiling."""
        variance = np.log1p((std / (mean := np.maximum(mean, self.least))) ** 2)
        return np.log(mean) - variance / 2, variance

    def std(self, mu: Floats, variance: Floats) -> Floats:
        if self.ceiling == math.inf:
            return self.mean(mu, variance) * np.sqrt(np.expm1(variance))
        if self._inner:
            mu = quadrature.capped_centre(self.ceiling, self.link_of_mean(mu, variance), variance)
        return quadrature.capped_std(self.ceiling, mu, variance)
