"""Expectation propagation: sites that match each group's exact likelihood where it matters.

All sites are updated at once from the same cavities, so a sweep costs one factorisation. At the
fixed point, the gradient of the marginal likelihood by the kernel's parameters is that of Q.
"""

import math

import numpy as np

from sqlgp._families.counts import CountFamily
from sqlgp._families.sites import Cavities, Sites
from sqlgp._families.tilted import Tilted, tilted_moments
from sqlgp._pooling import Pooled
from sqlgp._threads import run_blocks
from sqlgp._types import Flags, Floats

_EXACT_PLUG_IN = 1e-9  # a site this precise is Gaussian, and quadrature would add only rounding
_BLOCK = 600  # groups integrated together
_WEAKEST = 1e-8  # least precision of a site, relative to its cavity's


class PropagatedSites(Sites):
    """Starts from the plug-in values."""

    is_iterative = True
    family: CountFamily

    def __init__(self, family: CountFamily, data: Pooled, inflation: Floats | float) -> None:
        super().__init__(family, data, inflation)
        self.n_moved = 0
        self._plug_in = self.s, self.v
        self._damping, self._last_misses = 1.0, np.zeros(1)

    def _moments(
        self,
        cavities: Cavities,
        dispersion: float,
        n_threads: int | None,
        on_data_scale: bool = False,
    ) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats], Tilted]:
        """The moments of the cavities, of cavity times site, and of cavity times likelihood."""
        mu, variance = cavities()
        variance = np.maximum(variance, 1e-14)
        mean, spread = self.marginals(mu, variance, dispersion)
        columns = self.data.values, self.data.count / dispersion, mu, variance, mean
        parts = run_blocks(
            lambda begin, end: tilted_moments(
                self.family, *(x[begin:end] for x in columns), on_data_scale=on_data_scale
            ),
            len(mu),
            _BLOCK,
            n_threads,
        )
        tilted = Tilted(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        return (mu, variance), (mean, spread), tilted

    def update(
        self, cavities: Cavities, dispersion: float, n_threads: int | None, damped: bool = True
    ) -> float:
        (mu, variance), (mean, spread), tilted = self._moments(cavities, dispersion, n_threads)
        gaussian = self._is_gaussian(dispersion)
        misses = np.array(
            [(tilted.mean - mean) / np.sqrt(spread), np.log(tilted.variance / spread) / 2]
        )
        misses[:, gaussian] = 0
        change, step = float(np.abs(misses).max()), 1.0
        self._marginals = mean, spread, dispersion
        if damped:
            # Strongly correlated sites overshoot together; shorten the step when they swing back.
            swung = np.sum(misses * self._last_misses) < -0.5 * np.sum(self._last_misses**2)
            step = max(self._damping * 0.6, 0.05) if swung else min(self._damping * 1.1, 1)
            self._damping, self._last_misses = step, misses

        # Blend in natural parameters, about the cavity mean.
        precision = np.maximum(1 / tilted.variance - 1 / variance, _WEAKEST / variance)
        pull = (tilted.mean - mu) * (precision + 1 / variance)
        old_precision = 1 / (dispersion * self.v)
        precision = (1 - step) * old_precision + step * precision
        pull = (1 - step) * old_precision * (self.s - mu) + step * pull
        self.s = np.where(gaussian, self._plug_in[0], mu + pull / precision)
        self.v = np.where(gaussian, self._plug_in[1], 1 / (precision * dispersion))
        return change

    @property
    def natural(self) -> Floats:
        """The sites as two rows, 1 / v and s / v, in which they may be extrapolated."""
        return np.array([1 / self.v, self.s / self.v])

    def extrapolate(self, natural: Floats) -> None:
        """Take these values, except where they would leave a site with little precision."""
        safe = natural[0] > 0.3 / self.v
        self.v = np.divide(1, natural[0], out=self.v.copy(), where=safe)
        self.s = np.where(safe, natural[1] * self.v, self.s)

    def in_deviations(self, change: Floats) -> Floats:
        """How a change of `natural` moves the marginals of the last update, as one vector."""
        mean, variance, dispersion = self._marginals
        precision, pull = change / dispersion
        return np.append(precision * variance / 2, (pull - mean * precision) * np.sqrt(variance))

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

    def smoothed(
        self, mu: Floats, variance: Floats, dispersion: float, n_threads: int | None
    ) -> tuple[Floats, Floats]:
        """Under the exact likelihood: where no event was seen, a Gaussian's upper tail is false."""
        _, normal, tilted = self._moments(lambda: (mu, variance), dispersion, n_threads, True)
        gaussian = self._is_gaussian(dispersion)
        mean, std = tilted.mean, np.sqrt(tilted.variance)
        moments = [moment[gaussian] for moment in normal]
        mean[gaussian], std[gaussian] = self.family.mean(*moments), self.family.std(*moments)
        return mean, std

    def _is_gaussian(self, dispersion: float) -> Flags:
        return self._inside & (dispersion * self._plug_in[1] < _EXACT_PLUG_IN)

    def for_points(self, within: float) -> tuple[Floats, Floats]:
        if not within:
            return self.s, self.v
        return self.family.to_cell_average(self.s, self.v, within)
