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


class Sites(NamedTuple):
    """Group j is observed on the latent scale as s[j], with variance dispersion * v[j]."""

    s: Floats
    v: Floats
    outlying: Floats | None = None  # the variance of each place's effect beyond the nugget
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
    misses: Floats  # (2, m) how far off the posterior means and log deviations are, in deviations
    level_error: float  # by about how many of its own deviations they together would move the level
    error: float  # the largest miss, or a tenth of what many small ones add up to
    doubt: float  # by how many nats they may put the log evidence off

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


class Review(NamedTuple):
    """What a likelihood adds to Q at some sites, with derivatives by the log dispersion."""

    value: float
    slope: float
    information: float
    sweep: Sweep | None = None
    by_variance: float = 0.0  # its slope, if the variance of every cavity grows alike
