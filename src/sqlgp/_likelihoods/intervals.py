"""Quantiles of the statistic of new observations, when the latent value is itself uncertain."""

import numpy as np
from scipy import special

from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import BaseFamily, Sampling
from sqlgp._runtime.types import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


def has_discrete_events(data: Pooled, dispersion: float) -> bool:
    """Whether a family of events should round new ones; published rates may hide that they are."""
    events = data.values * data.count
    return dispersion == 1 or np.allclose(events, np.round(events), rtol=1e-12, atol=1e-6)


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

    least, greatest = sampling.threshold_range(n, dispersion)
    width = sampling.width(np.clip(mu, least, greatest), n, dispersion)
    std = np.maximum(np.sqrt(variance), 1e-12 * width)
    slope = 1 / np.hypot(std, width)
    c = np.clip(mu + z / slope, least, greatest)

    # The normal score of the probability is nearly linear in c, so secants take few steps.
    low, high = np.full(len(c), -np.inf), np.full(len(c), np.inf)
    last_c, last_miss = np.full(len(c), np.nan), np.full(len(c), np.nan)
    at = np.arange(len(c))
    for _ in range(100):
        here = c[at]
        below = _probability(sampling, here, mu[at], std[at], n[at], dispersion[at])
        miss = special.ndtri(np.clip(below, 1e-15, 1 - 1e-15)) - z
        low[at], high[at] = np.where(miss < 0, here, low[at]), np.where(miss < 0, high[at], here)
        with np.errstate(all="ignore"):
            secant = (miss - last_miss[at]) / (here - last_c[at])
            slope[at] = np.where(secant > 0, np.maximum(secant, slope[at] / 4), slope[at])
            guess = here - miss / slope[at]
            guess = np.where((low[at] <= guess) & (guess <= high[at]), guess, (low + high)[at] / 2)
        last_c[at], last_miss[at] = here, miss
        c[at] = np.clip(guess, least[at], greatest[at])
        at = at[np.abs(c[at] - here) * slope[at] > 1e-4]
        if not len(at):
            break
    return sampling.statistic(c, n, dispersion, discrete)


def _probability(
    sampling: Sampling, c: Floats, mu: Floats, std: Floats, n: Floats, dispersion: Floats
) -> Floats:
    """P(statistic <= c), integrating over just the f at which neither factor is flat."""
    reach = 10 * sampling.width(c, n, dispersion)
    edges = [np.clip((c + offset - mu) / std, -6.5, 6.5) for offset in (-reach, 0, reach)]
    total = special.ndtr(edges[0])
    for start, end in ((edges[0], edges[1]), (edges[1], edges[2])):
        half = (end - start) / 2
        t = (start + half)[:, None] + half[:, None] * _NODES
        f = mu[:, None] + std[:, None] * t
        given = sampling.cdf(c[:, None], f, n[:, None], dispersion[:, None])
        total += half * (given * np.exp(-t * t / 2) * _WEIGHTS).sum(axis=1) / np.sqrt(2 * np.pi)
    return total
