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


class Sites(NamedTuple):
    """Group j is observed on the latent scale as s[j], with variance dispersion * v[j]."""

    s: Floats
    v: Floats

    @property
    def natural(self) -> Floats:
        """(2, m) 1 / v and s / v, in which sites may be extrapolated."""
        return np.array([1 / self.v, self.s / self.v])

    def extrapolated(self, natural: Floats) -> "Sites":
        """Sites of these natural parameters, except where they would lose most of the precision."""
        safe = natural[0] > 0.3 / self.v
        v = np.divide(1, natural[0], out=self.v.copy(), where=safe)
        return Sites(np.where(safe, natural[1] * v, self.s), v)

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
    def error(self) -> float:
        return float(np.abs(self.misses).max())

    def take(self, share: float = 1.0) -> Sites:
        """The sites that lie this share of the way, in natural parameters."""
        s, v = self.sites
        kept = (1 - share) / (self.dispersion * v)
        precision = kept + share * self.precision
        pull = kept * (s - self.centre) + share * self.pull
        return Sites(
            np.where(self.settled, s, self.centre + pull / precision),
            np.where(self.settled, v, 1 / (precision * self.dispersion)),
        )

    def in_deviations(self, change: Floats) -> Floats:
        """How a change of `Sites.natural` moves the posterior, as one vector."""
        mean, variance = self.posterior
        precision, pull = change / self.dispersion
        return np.append(precision * variance / 2, (pull - mean * precision) * np.sqrt(variance))
