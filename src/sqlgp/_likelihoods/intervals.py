"""Quantiles of the statistic of new observations, when the latent value is itself uncertain."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sqlgp._core import distributions
from sqlgp._likelihoods.base import BaseFamily, Sampling
from sqlgp._likelihoods.lattice import Lattice
from sqlgp._likelihoods.roots import find_roots
from sqlgp._runtime.types import Floats, Integers

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


def statistic_quantile(
    family: BaseFamily,
    z: float,
    mu: Floats,
    variance: Floats,
    n: Floats,
    dispersion: Floats,
    discrete: bool,
) -> Floats:
    """The quantile at normal score z, for f ~ N(mu, variance) and n observations."""
    sampling = family.sampling()
    if sampling is None:
        noise = dispersion * family.variance(family.inverse_link(mu)) / n
        return family.inverse_link(mu + z * np.sqrt(variance + noise))
    c = _tabled_threshold(sampling, z, mu, variance, n, dispersion)
    if family.ceiling < np.inf:  # the statistic is then no greater than it would be at the cap
        cap = family.cap(mu, variance)
        if (at := np.flatnonzero(cap < mu + 5 * np.sqrt(variance))).size:
            at_cap = cap[at], np.full(len(at), 1e-12), n[at], dispersion[at]
            c[at] = np.minimum(c[at], _tabled_threshold(sampling, z, *at_cap))
    return sampling.statistic(c, n, dispersion, discrete)


def _tabled_threshold(
    sampling: Sampling, z: float, mu: Floats, variance: Floats, n: Floats, dispersion: Floats
) -> Floats:
    least, greatest = sampling.threshold_range(n, dispersion)
    (f, size, unit), std = sampling.reduce(mu, n, dispersion), np.sqrt(variance)
    with np.errstate(divide="ignore"):
        x = f, np.log(std / unit), np.log(size)
    standardised = _table(type(sampling), z)(np.array([x[axis] for axis in sampling.axes]))
    c = mu + standardised * np.sqrt(variance + (unit * sampling.scale(f, size)) ** 2)
    if (gaps := np.flatnonzero(np.isnan(c))).size:
        limits = least[gaps], greatest[gaps]
        c[gaps] = threshold(sampling, z, mu[gaps], std[gaps], n[gaps], dispersion[gaps], limits)
    return np.clip(c, least, greatest)


@lru_cache(maxsize=8)
def _table(kind: Callable[[], Sampling], z: float) -> Lattice:
    """How many rough standard deviations the threshold lies from the latent mean."""
    sampling = kind()

    def standardised(x: Floats) -> Floats:
        full, ones = np.zeros((3, x.shape[1])), np.ones(x.shape[1])
        full[list(sampling.axes)] = x
        mu, std, size = full[0], np.exp(full[1]), np.exp(full[2])
        # The table runs on past the least and the greatest statistic, so as to have no corner.
        c = threshold(sampling, z, mu, std, size, ones, sampling.threshold_range(1e3 * size, ones))
        return (c - mu) / np.hypot(std, sampling.scale(mu, size))

    return Lattice(standardised, list(sampling.axes.values()))


def threshold(
    sampling: Sampling,
    z: float,
    mu: Floats,
    std: Floats,
    n: Floats,
    dispersion: Floats,
    limits: tuple[Floats, Floats],
) -> Floats:
    """The quantile as a threshold within `limits`, by quadrature and a search for its root."""
    usual = sampling.threshold_range(n, dispersion)
    width = sampling.width(np.clip(mu, *usual), n, dispersion)
    std = np.maximum(std, 1e-12 * width)
    slope = 1 / np.hypot(std, width)

    def miss(c: Floats, at: Integers) -> Floats:
        """In normal scores, which are nearly linear in c, so that secants take few steps."""
        below = _probability(sampling, c, mu[at], std[at], n[at], dispersion[at])
        return distributions.normal_quantile(np.clip(below, 1e-15, 1 - 1e-15)) - z

    return find_roots(miss, np.clip(mu + z / slope, *usual), slope, 1e-4, limits)


def _probability(
    sampling: Sampling, c: Floats, mu: Floats, std: Floats, n: Floats, dispersion: Floats
) -> Floats:
    """P(statistic <= c), integrating over just the f at which neither factor is flat."""
    reach = 10 * sampling.width(c, n, dispersion)
    edges = [np.clip((c + offset - mu) / std, -6.5, 6.5) for offset in (-reach, 0, reach)]
    total = distributions.normal_cdf(edges[0])
    for start, end in ((edges[0], edges[1]), (edges[1], edges[2])):
        half = (end - start) / 2
        t = (start + half)[:, None] + half[:, None] * _NODES
        f = mu[:, None] + std[:, None] * t
        given = sampling.cdf(c[:, None], f, n[:, None], dispersion[:, None])
        total += half * (given * np.exp(-t * t / 2) * _WEIGHTS).sum(axis=1) / np.sqrt(2 * np.pi)
    return total
