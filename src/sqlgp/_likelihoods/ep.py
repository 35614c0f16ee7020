"""Expectation propagation: sites that match each group's exact likelihood where it matters.

All sites are updated at once from the same cavities, so a sweep costs one factorisation. At the
fixed point, the gradient of the marginal likelihood by the kernel's parameters is that of Q.
"""

import math
from typing import NamedTuple

import numpy as np

from sqlgp._core import quadrature
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import ExactFamily
from sqlgp._likelihoods.dispersion import Within
from sqlgp._likelihoods.plug_in import Likelihood
from sqlgp._likelihoods.sites import Cavities, Matched, Normal, Sites, Sweep
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Flags, Floats

_EXACT_PLUG_IN = 1e-9  # a site this precise is Gaussian, and quadrature would add only rounding
_BLOCK = 300  # groups integrated together, in about half a millisecond
_WEAKEST = 1e-8  # least precision of a site, relative to its cavity's


class Tilted(NamedTuple):
    """The cavity times the likelihood."""

    log_mass: Floats
    mean: Floats
    variance: Floats
    log_likelihood: Floats  # its expected value


def tilted_moments(
    family: ExactFamily,
    y: Floats,
    n: Floats,
    cavity: Normal,
    start: Floats,
    on_data_scale: bool = False,
) -> Tilted:
    """Integrate the cavity times exp(n * log-likelihood), searching its mode from `start`.

    The mean and variance are of f or, with `on_data_scale`, of g(f).
    """
    groups, out = np.array([y, n, *cavity, start]).T, np.empty((len(y), 4))

    def work(begin: int, end: int) -> None:
        quadrature.tilted_moments(family.density, groups[begin:end], on_data_scale, out[begin:end])

    run_blocks(work, len(y), _BLOCK)
    return Tilted(*out.T.copy())


class Propagated(Likelihood):
    """The exact likelihood of each group. With `learns_level`, it holds the level's prior too."""

    is_iterative = True
    family: ExactFamily

    def __init__(
        self,
        family: ExactFamily,
        data: Pooled,
        dispersion: float | None,
        within: Within | None,
        log_counts: float | None,
        learns_level: bool,
    ) -> None:
        super().__init__(family, data, dispersion, within, log_counts)
        self.n_moved = 0
        self._data = (
            family.with_level_prior(self.data, dispersion or 1) if learns_level else self.data
        )

    def first_sites(self, level: float) -> Sites:
        """For events, matched under a wide prior: the plug-in misleads if most groups have none."""
        if not self.family.has_boundary or self.dispersion is None:
            return self.plug_in
        variance = np.full(len(self._inside), 4 * self.family.natural_variance(level))
        cavity = Normal(self.family.centre(np.full(len(variance), level), variance), variance)
        return self.sweep(self.plug_in, cavity, self.dispersion).take()

    def _moments(
        self, sites: Sites, cavity: Normal, dispersion: float, on_data_scale: bool = False
    ) -> tuple[Normal, Normal, Tilted]:
        """The cavities, cavity times site, and cavity times likelihood."""
        cavity = Normal(cavity.mean, np.maximum(cavity.variance, 1e-14))
        posterior, (y, n, _) = sites.times(cavity, dispersion), self._data
        cavity = sites.widen(cavity)
        tilted = tilted_moments(
            self.family, y, n / dispersion, cavity, posterior.mean, on_data_scale
        )
        return cavity, posterior, tilted

    def _is_gaussian(self, dispersion: float) -> Flags:
        return self._inside & (dispersion * self.plug_in.v < _EXACT_PLUG_IN)

    def sweep(self, sites: Sites, cavity: Normal, dispersion: float) -> Sweep:
        (mu, variance), posterior, tilted = self._moments(sites, cavity, dispersion)
        gaussian = self._is_gaussian(dispersion)
        exact = Normal(*np.where(gaussian, posterior, (tilted.mean, tilted.variance)))
        misses = np.array(
            [
                (exact.mean - posterior.mean) / np.sqrt(posterior.variance),
                np.log(exact.variance / posterior.variance) / 2,
            ]
        )
        precision = np.maximum(1 / exact.variance - 1 / variance, _WEAKEST / variance)
        pull = (exact.mean - mu) * (precision + 1 / variance)
        s, v = np.where(gaussian, self.plug_in[:2], sites[:2])
        matched = None
        if self.dispersion is None:
            deviance = self._expected_deviance(tilted, posterior, dispersion)
            matched = Matched(exact, dispersion * deviance, dispersion)
        sites = sites._replace(s=s, v=v, matched=matched)
        return Sweep(sites, dispersion, mu, precision, pull, gaussian, posterior, misses)

    def _expected_deviance(self, tilted: Tilted, posterior: Normal, dispersion: float) -> float:
        """The sum of count / dispersion times half the deviance."""
        (y, n, _), (s, v, *_) = self._data, self.plug_in
        normal = ((s - posterior.mean) ** 2 + posterior.variance) / (2 * dispersion * v)
        exact = n / dispersion * self.family.saturated(y) - tilted.log_likelihood
        return float(np.where(self._is_gaussian(dispersion), normal, exact).sum())

    def dispersion_term(self, sites: Sites, dispersion: float) -> tuple[float, float]:
        """With the expected log ratio of likelihood to site, which gives EP's slope at its end.

        That is only a local picture, so a wall keeps the dispersion within a factor of e of where
        the sites were matched.
        """
        value, slope = super().dispersion_term(sites, dispersion)
        if sites.matched is None:
            return value, slope
        (mean, variance), deviance, matched_at = sites.matched
        excess = (deviance - np.sum(((sites.s - mean) ** 2 + variance) / sites.v) / 2) / matched_at
        moved, m = math.log(dispersion / matched_at), len(mean)
        beyond = moved - min(max(moved, -1), 1)
        factor, stiffness = math.exp(beyond - moved), 10 * (m + abs(excess))
        normaliser, its_slope = self.family.log_normaliser(*self._data[:2], dispersion)
        value += normaliser + m / 2 * math.log(dispersion) - excess * factor * (1 - beyond)
        slope += its_slope + m / 2 + excess * factor
        return value - stiffness * beyond**2 / 2, slope - stiffness * beyond

    def log_evidence(
        self, value: float, slope: float, sites: Sites, dispersion: float, cavities: Cavities
    ) -> tuple[float, float]:
        """EP's log probability of the data."""
        (mu, variance), posterior, tilted = self._moments(sites, cavities(), dispersion)
        (y, n, _), total = self._data, variance + dispersion * sites.v
        log_site = -(np.log(2 * np.pi * total) + (sites.s - mu) ** 2 / total) / 2
        ratio = tilted.log_mass - n / dispersion * self.family.saturated(y) - log_site
        normal = np.log(2 * np.pi * dispersion * sites.v) / 2
        value += float(np.where(self._is_gaussian(dispersion), normal, ratio).sum())
        normaliser, exact_slope = self.family.log_normaliser(y, n, dispersion)
        exact_slope += self._expected_deviance(tilted, posterior, dispersion)
        # What the sites added to the slope gives way to what the likelihood does.
        squares = ((sites.s - posterior.mean) ** 2 + posterior.variance) / (dispersion * sites.v)
        slope += exact_slope - float(np.sum(squares - 1)) / 2
        return super().log_evidence(value + normaliser, slope, sites, dispersion, cavities)

    def _deviance(self, mean: Floats, dispersion: float) -> Floats:
        y, n, _ = self.data
        return 2 * n / dispersion * self.family.half_deviance(mean, y)

    def smoothed(self, sites: Sites, cavity: Normal, dispersion: float) -> Normal:
        """Under the exact likelihood: where no event was seen, a Gaussian's upper tail is false."""
        _, posterior, tilted = self._moments(sites, cavity, dispersion, True)
        gaussian = self._is_gaussian(dispersion)
        moments = [moment[gaussian] for moment in posterior]
        tilted.mean[gaussian] = self.family.mean(*moments)
        tilted.variance[gaussian] = self.family.std(*moments) ** 2
        return Normal(tilted.mean, tilted.variance)
