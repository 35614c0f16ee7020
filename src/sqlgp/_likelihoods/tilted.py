"""Moments of a Gaussian times one group's exact likelihood, by quadrature."""

from typing import NamedTuple

import numpy as np

from sqlgp._likelihoods.counts import CountFamily
from sqlgp._runtime.types import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_DROP = 25.0  # integrate until the log density has fallen by about this much


class Tilted(NamedTuple):
    """The cavity times the likelihood."""

    log_mass: Floats
    mean: Floats
    variance: Floats
    log_likelihood: Floats  # its expected value


def tilted_moments(
    family: CountFamily,
    y: Floats,
    n: Floats,
    mu: Floats,
    variance: Floats,
    start: Floats,
    *,
    on_data_scale: bool = False,
) -> Tilted:
    """Integrate N(f; mu, variance) exp(n * log-likelihood), searching its mode from `start`.

    The density is log-concave but may be a spike or have a cliff on one side, so each side of
    the mode gets its own Gauss-Legendre rule, as long as that side needs. The mean and variance
    are of f or, with `on_data_scale`, of g(f).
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
    sides, longest = np.array([[-1.0], [1.0]]), np.sqrt(2 * _DROP * variance)
    reach = np.tile(np.sqrt(2 * _DROP / curvature), (2, 1))
    short, long = np.zeros_like(reach), np.tile(longest, (2, 1))
    for step in range(50):
        end = mode + sides * reach
        drop = np.maximum(peak - log_density(end), 1e-3)
        settled = np.abs(np.log(drop / _DROP)) < 0.25
        if settled.all():
            break
        short, long = np.where(drop < _DROP, reach, short), np.where(drop < _DROP, long, reach)
        power = np.maximum(-sides * derivatives(end)[0] * reach / drop, 1)
        guess = np.minimum(reach * (_DROP / drop) ** (1 / power), longest)
        # Its steps can cycle across a cliff, so bisection takes over.
        guess = np.where((step < 4) & (short < guess) & (guess <= long), guess, (short + long) / 2)
        reach = np.where(settled, reach, guess)

    f = mode + ((sides * reach)[:, None] * _NODES[:, None]).reshape(-1, len(y))
    log_likelihood = n * family.log_likelihood(f, y)
    mass = np.exp(log_likelihood - (f - mu) ** 2 / (2 * variance) - peak)
    mass *= (reach[:, None] * _WEIGHTS[:, None]).reshape(-1, len(y))
    total = mass.sum(axis=0)
    mass /= total
    values = family.inverse_link(f) if on_data_scale else f
    mean = (mass * values).sum(axis=0)
    return Tilted(
        peak + np.log(total / np.sqrt(2 * np.pi * variance)),
        mean,
        (mass * (values - mean) ** 2).sum(axis=0),
        (mass * log_likelihood).sum(axis=0),
    )
