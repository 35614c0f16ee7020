"""Expectation propagation: sites that match each group's exact likelihood where it matters.

All sites are updated at once from the same cavities, so a sweep costs one factorisation. At the
fixed point, the gradient of the marginal likelihood by the kernel's parameters is that of Q.
"""

import math

import numpy as np

from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.counts import CountFamily
from sqlgp._likelihoods.plug_in import Likelihood
from sqlgp._likelihoods.sites import Cavities, Normal, Sites, Sweep
from sqlgp._likelihoods.tilted import Tilted, tilted_moments
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Flags, Floats

_EXACT_PLUG_IN = 1e-9  # a site this precise is Gaussian, and quadrature would add only rounding
_BLOCK = 600  # groups integrated together
_WEAKEST = 1e-8  # least precision of a site, relative to its cavity's


class Propagated(Likelihood):
    """The exact likelihood of each group. Its sites start from the plug-in values."""

    is_iterative = True
    family: CountFamily

    def __init__(
        self, family: CountFamily, data: Pooled, inflation: Floats | float, dispersion: float | None
    ) -> None:
        super().__init__(family, data, inflation, dispersion)
        self.n_moved = 0

    def _moments(
        self, sites: Sites, cavity: Normal, dispersion: float, on_data_scale: bool = False
    ) -> tuple[Normal, Normal, Tilted]:
        """The cavities, cavity times site, and cavity times likelihood."""
        cavity = Normal(cavity.mean, np.maximum(cavity.variance, 1e-14))
        posterior = sites.times(cavity, dispersion)
        columns = self.data.values, self.data.count / dispersion, *cavity, posterior.mean
        parts = run_blocks(
            lambda begin, end: tilted_moments(
                self.family, *(x[begin:end] for x in columns), on_data_scale=on_data_scale
            ),
            len(sites.s),
            _BLOCK,
        )
        tilted = Tilted(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        return cavity, posterior, tilted

    def sweep(self, sites: Sites, cavity: Normal, dispersion: float) -> Sweep:
        (mu, variance), posterior, tilted = self._moments(sites, cavity, dispersion)
        gaussian = self._is_gaussian(dispersion)
        misses = np.array(
            [
                (tilted.mean - posterior.mean) / np.sqrt(posterior.variance),
                np.log(tilted.variance / posterior.variance) / 2,
            ]
        )
        misses[:, gaussian] = 0
        precision = np.maximum(1 / tilted.variance - 1 / variance, _WEAKEST / variance)
        pull = (tilted.mean - mu) * (precision + 1 / variance)
        sites = Sites(*np.where(gaussian, self.plug_in, sites))
        return Sweep(sites, dispersion, mu, precision, pull, gaussian, posterior, misses)

    def log_evidence(
        self, value: float, slope: float, sites: Sites, dispersion: float, cavities: Cavities
    ) -> tuple[float, float]:
        """EP's log probability of the events, as an extended quasi-likelihood in the dispersion."""
        (mu, variance), _, tilted = self._moments(sites, cavities(), dispersion)
        y, n = self.data.values, self.data.count
        total = variance + dispersion * sites.v
        log_site = -(np.log(2 * np.pi * total) + (sites.s - mu) ** 2 / total) / 2
        best = n * self.family.saturated(y)
        constant = self.family.log_combinations(y, n) + (best - best / dispersion)
        value += float(np.sum(tilted.log_mass + constant - log_site))
        slope = float(np.sum(best / dispersion - tilted.log_likelihood))
        return value - len(y) / 2 * math.log(dispersion), slope - len(y) / 2

    def smoothed(self, sites: Sites, cavity: Normal, dispersion: float) -> Normal:
        """Under the exact likelihood: where no event was seen, a Gaussian's upper tail is false."""
        _, posterior, tilted = self._moments(sites, cavity, dispersion, True)
        gaussian = self._is_gaussian(dispersion)
        moments = [moment[gaussian] for moment in posterior]
        tilted.mean[gaussian] = self.family.mean(*moments)
        tilted.variance[gaussian] = self.family.std(*moments) ** 2
        return Normal(tilted.mean, tilted.variance)

    def _is_gaussian(self, dispersion: float) -> Flags:
        return self._inside & (dispersion * self.plug_in.v < _EXACT_PLUG_IN)

    def for_points(self, sites: Sites, within: float) -> Sites | None:
        return Sites(*self.family.to_cell_average(*sites, within)) if within else None
