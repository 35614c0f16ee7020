"""Expectation propagation: sites that match each group's exact likelihood where it matters.

All sites are updated at once from the same cavities, so a sweep costs one factorisation. At the
fixed point, the gradient of the marginal likelihood by the kernel's parameters is that of Q.
"""

import math
from typing import NamedTuple

import numpy as np

from sqlgp._families.counts import CountFamily
from sqlgp._families.sites import Cavities, Sites
from sqlgp._pooling import Pooled
from sqlgp._threads import run_blocks
from sqlgp._types import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_DROP = 25.0  # integrate until the log density has fallen by about this much
_EXACT_PLUG_IN = 1e-9  # a site this precise is Gaussian, and quadrature would add only rounding
_WEAKEST = 1e-8  # least precision of a site, relative to its cavity's


class Tilted(NamedTuple):
    """The cavity times the likelihood."""

    log_mass: Floats
    mean: Floats
    variance: Floats
    log_likelihood: Floats  # its expected value


def tilted_moments(
    family: CountFamily, y: Floats, n: Floats, mu: Floats, variance: Floats, start: Floats
) -> Tilted:
    """Integrate N(f; mu, variance) exp(n * log-likelihood), searching its mode from `start`.

    The density is log-concave but may be a spike or have a cliff on one side, so each side of
    the mode gets its own Gauss-Legendre rule, as long as that side needs.
    """

    def log_density(f: Floats) -> Floats:
        return n * family.log_likelihood(f, y) - (f - mu) ** 2 / (2 * variance)

    def derivatives(f: Floats) -> tuple[Floats, Floats]:
        score, information = family.score(f, y)
        return n * score - (f - mu) / variance, n * information + 1 / variance

    mode = start
    for _ in range(200):
        slope, curvature = derivatives(mode)
        mode = mode + np.clip(slope / curvature, -2, 2)
        if np.max(slope * slope / curvature) < 1e-4:
            break
    peak = log_density(mode)

    # Newton's method on log(drop) against log(reach), for the left and right sides together.
    sides = np.array([[-1.0], [1.0]])
    reach, longest = sides * np.sqrt(2 * _DROP / curvature), np.sqrt(2 * _DROP * variance)
    for _ in range(50):
        drop = np.maximum(peak - log_density(mode + reach), 1e-3)
        settled = np.abs(np.log(drop / _DROP)) < 0.25
        if settled.all():
            break
        power = np.maximum(-derivatives(mode + reach)[0] * reach / drop, 1)
        reach = np.where(settled, reach, reach * (_DROP / drop) ** (1 / power))
        reach = np.clip(reach, -longest, longest)

    offsets = (reach[:, None] * _NODES[:, None]).reshape(-1, len(y))
    log_likelihood = n * family.log_likelihood(mode + offsets, y)
    mass = np.exp(log_likelihood - (mode - mu + offsets) ** 2 / (2 * variance) - peak)
    mass *= (np.abs(reach)[:, None] * _WEIGHTS[:, None]).reshape(-1, len(y))
    total = mass.sum(axis=0)
    mass /= total
    shift = (mass * offsets).sum(axis=0)
    return Tilted(
        peak + np.log(total / np.sqrt(2 * np.pi * variance)),
        mode + shift,
        (mass * (offsets - shift) ** 2).sum(axis=0),
        (mass * log_likelihood).sum(axis=0),
    )


class PropagatedSites(Sites):
    """Starts from the plug-in values."""

    is_iterative = True

    def __init__(self, family: CountFamily, data: Pooled) -> None:
        super().__init__(family, data)
        self.family = family
        self.n_moved = 0
        self._plug_in = self.s, self.v
        self._inside = family.off_boundary(data.values, data.count) == data.values
        self._damping, self._last_change = 1.0, math.inf

    def _moments(
        self, cavities: Cavities, dispersion: float, n_threads: int | None
    ) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats], Tilted]:
        """The moments of the cavities, of cavity times site, and of cavity times likelihood."""
        mu, variance = cavities()
        variance = np.maximum(variance, 1e-14)
        gain = variance / (variance + dispersion * self.v)
        mean = mu + gain * (self.s - mu)
        columns = self.data.values, self.data.count / dispersion, mu, variance, mean
        parts = run_blocks(
            lambda begin, end: tilted_moments(self.family, *(x[begin:end] for x in columns)),
            len(mu),
            2048,
            n_threads,
        )
        tilted = Tilted(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        return (mu, variance), (mean, gain * dispersion * self.v), tilted

    def update(self, cavities: Cavities, dispersion: float, n_threads: int | None) -> float:
        (mu, variance), (mean, spread), tilted = self._moments(cavities, dispersion, n_threads)
        gaussian = self._inside & (dispersion * self._plug_in[1] < _EXACT_PLUG_IN)
        misses = np.maximum(
            np.abs(tilted.mean - mean) / np.sqrt(spread),
            np.abs(np.log(tilted.variance / spread)) / 2,
        )
        change = float(np.where(gaussian, 0, misses).max())

        # Sites that are strongly correlated overshoot together; shorten the step when they do.
        grew = change > 0.9 * self._last_change
        self._damping = max(self._damping * 0.7, 0.2) if grew else min(self._damping * 1.15, 1)
        self._last_change = change

        # Blend in natural parameters, about the cavity mean.
        precision = np.maximum(1 / tilted.variance - 1 / variance, _WEAKEST / variance)
        pull = (tilted.mean - mu) * (precision + 1 / variance)
        old_precision = 1 / (dispersion * self.v)
        precision = (1 - self._damping) * old_precision + self._damping * precision
        pull = (1 - self._damping) * old_precision * (self.s - mu) + self._damping * pull
        self.s = np.where(gaussian, self._plug_in[0], mu + pull / precision)
        self.v = np.where(gaussian, self._plug_in[1], 1 / (precision * dispersion))
        return change

    def complete(
        self, value: float, slope: float, dispersion: float, cavities: Cavities
    ) -> tuple[float, float]:
        """EP's log probability of the events, as an extended quasi-likelihood in the dispersion."""
        (mu, variance), _, tilted = self._moments(cavities, dispersion, 1)
        y, n = self.data.values, self.data.count
        total = variance + dispersion * self.v
        log_site = -(np.log(2 * np.pi * total) + (self.s - mu) ** 2 / total) / 2
        best = n * self.family.saturated(y)
        constant = self.family.log_combinations(y, n) + (best - best / dispersion)
        value += float(np.sum(tilted.log_mass + constant - log_site))
        slope = float(np.sum(best / dispersion - tilted.log_likelihood))
        return value - len(y) / 2 * math.log(dispersion), slope - len(y) / 2

    def for_points(self, within: float) -> tuple[Floats, Floats]:
        if not within:
            return self.s, self.v
        return self.family.to_cell_average(self.s, self.v, within)
