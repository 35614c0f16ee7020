"""The Gaussian stand-in for each group's likelihood, as frozen values."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from sqlgp._runtime.types import Flags, Floats


class Normal(NamedTuple):
    """Independent normal distributions."""

    mean: Floats
    variance: Floats


Cavities: TypeAlias = Callable[[], Normal]
"""Computes the latent distribution of each group given the others."""


class Tilted(NamedTuple):
    """The cavity times the likelihood."""

    log_mass: Floats
    mean: Floats
    variance: Floats
    expected: Floats  # the mean of the log-likelihood, unless something else is named


class Matched(NamedTuple):
    """The exact posteriors to which sites were last matched."""

    posterior: Normal
    deviance: float  # the expected sum of count times half the deviance
    dispersion: float
    missed: float  # what Q lacks of the slope by its logarithm, for the sites with `Sites.noise`


class Sites(NamedTuple):
    """Group j is observed on the latent scale as s[j], with variance dispersion * v[j]."""

    s: Floats
    v: Floats
    outlying: Floats | None = None  # the variance of each place's effect beyond the nugget
    matched: Matched | None = None  # tells how the exact likelihood changes with the dispersion
    # A range's site has the noise, plus a variance which the dispersion should not
    # scale. Here are the most of each v that is noise, and the dispersion that v is for.
    noise: tuple[Floats, float] | None = None

    def at(self, dispersion: float) -> "Sites":
        """These sites, for use at this dispersion."""
        if self.noise is None or self.noise[1] == dispersion:
            return self
        noise = np.minimum(self.noise[0], self.v)
        v = noise + (self.v - noise) * (self.noise[1] / dispersion)
        return self._replace(v=v, noise=(self.noise[0], dispersion))

    @property
    def natural(self) -> Floats:
        """(2, m) 1 / v and s / v, in which sites may be extrapolated."""
        return np.array([1 / self.v, self.s / self.v])

    def extrapolated(self, natural: Floats) -> "Sites":
        """Sites of these natural parameters, except where they would lose most of the precision."""
        safe = natural[0] > 0.3 / self.v
        v = np.divide(1, natural[0], out=self.v.copy(), where=safe)
        return self._replace(s=np.where(safe, natural[1] * v, self.s), v=v)

    def times(self, cavity: Normal, dispersion: float) -> Normal:
        """Each group's posterior: its site times its cavity."""
        gain = cavity.variance / (cavity.variance + dispersion * self.v)
        return Normal(cavity.mean + gain * (self.s - cavity.mean), gain * dispersion * self.v)


class Sweep(NamedTuple):
    """One step of expectation propagation from `sites`, which may be taken in part."""

    sites: Sites
    dispersion: float
    centre: Floats  # the cavity means
    precision: Floats  # of the matched sites
    pull: Floats  # precision * (s - centre), of the matched sites
    settled: Flags  # the groups whose sites stay as they are
    posterior: Normal  # under `sites`
    misses: Floats  # (2, m) how far off its means and log deviations are, in deviations

    @property
    def level_error(self) -> float:
        """By about how many of its own deviations the misses together would move the level."""
        variance, noise = self.posterior.variance, self.dispersion * self.sites.v
        shared = 1 - variance / noise  # of each group's precision, what the others give
        pull = np.sum(self.misses[0] / np.sqrt(variance) * shared)
        return float(abs(pull) / np.sqrt(np.sum(1 / (variance + noise))))

    @property
    def error(self) -> float:
        """The largest miss, or a tenth of what many small ones add up to."""
        return max(float(np.abs(self.misses).max()), 0.1 * self.level_error)

    def take(self, share: float = 1.0) -> Sites:
        """The sites that lie this share of the way, in natural parameters."""
        s, v = self.sites.s, self.sites.v
        kept = (1 - share) / (self.dispersion * v)
        precision = kept + share * self.precision
        pull = kept * (s - self.centre) + share * self.pull
        return self.sites._replace(
            s=np.where(self.settled, s, self.centre + pull / precision),
            v=np.where(self.settled, v, 1 / (precision * self.dispersion)),
        )

    def in_deviations(self, change: Floats) -> Floats:
        """How a change of `Sites.natural` moves the posterior, as one vector."""
        mean, variance = self.posterior
        precision, pull = change / self.dispersion
        return np.append(precision * variance / 2, (pull - mean * precision) * np.sqrt(variance))
