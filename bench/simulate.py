"""Simulated fields and observations, for which the truth is known."""

import numpy as np
from scipy import special

from bench.data import Array

INVERSE_LINK = {"gaussian": np.asarray, "poisson": np.exp, "bernoulli": special.ndtr}
_SMOOTHNESS = {"laplacian": 0.5, "matern32": 1.5, "matern52": 2.5}


def field(
    X: Array, kernel: str, length_scale: float, rng: np.random.Generator, waves: int = 2000
) -> Array:
    """A field of variance 1 at any number of points: a sum of waves from the kernel's spectrum."""
    dof = 2 * _SMOOTHNESS[kernel]  # a Matérn spectrum is a multivariate t distribution
    frequencies = rng.normal(size=(waves, X.shape[1])) / length_scale
    frequencies /= np.sqrt(rng.chisquare(dof, (waves, 1)) / dof)
    total = np.zeros(len(X))
    for frequency, phase in zip(frequencies, rng.uniform(0, 2 * np.pi, waves), strict=True):
        total += np.cos(X @ frequency + phase)
    return total * np.sqrt(2 / waves)


def scatter(side: int, count: Array | int, rng: np.random.Generator) -> Array:
    """`count` uniform points in each unit cell of a square grid."""
    corners = np.indices((side, side)).reshape(2, -1).T.repeat(count, axis=0)
    return corners + rng.random(corners.shape)


def observe(f: Array, family: str, rng: np.random.Generator) -> Array:
    """One observation of each latent value. Gaussian noise has variance 1."""
    mean = INVERSE_LINK[family](f)
    if family == "gaussian":
        return rng.normal(mean)
    return (rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)).astype(float)


def tweedie(mean: Array, count: Array, dispersion: float, rng: np.random.Generator) -> Array:
    """The mean of `count` amounts of power 1.5: a Poisson number of exponential jumps."""
    rate = 2 * count / dispersion
    return rng.gamma(rng.poisson(rate * np.sqrt(mean)), np.sqrt(mean) / rate)


def statistics(f: Array, count: Array, family: str, rng: np.random.Generator) -> Array:
    """The statistic of `count` observations of each latent value, in any family."""
    if family == "poisson":
        return rng.poisson(count * np.exp(f)) / count
    if family == "bernoulli":
        return rng.binomial(np.asarray(count, dtype=int), special.ndtr(f)) / count
    if family == "gamma":
        return rng.gamma(2 * count, np.exp(f) / (2 * count))
    if family == "tweedie":
        return tweedie(np.exp(f), count, 4, rng)
    return rng.normal(f, 0.5 / np.sqrt(count))
