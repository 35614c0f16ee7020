"""A family that the user defines."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._data.checks import require
from sqlgp._likelihoods.base import BaseFamily, Faults
from sqlgp._likelihoods.roots import find_roots
from sqlgp._runtime.types import Flags, Floats, Integers

# Normal scores. Equal steps resolve a sigmoid under a wide normal far better than Gauss-Hermite's.
_NODES = np.linspace(-11, 11, 63)
_WEIGHTS = np.exp(-(_NODES**2) / 2)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class Family:
    """A sample quasi-likelihood of your own, given by a link and a variance function.

    A group enters the model as ``link(value)`` with variance
    ``dispersion * variance(value) / count``. The dispersion is 1 unless you set it or,
    under "refined", rows at one place show another. Each function takes an array and acts on every
    entry.

    Parameters
    ----------
    link : callable
        From the data's scale to the latent scale; monotone.
    inverse_link : callable
        Back again.
    variance : callable
        From the statistic, on the data's scale, to the latent variance of one observation.

    Examples
    --------
    >>> from scipy.special import expit, logit
    >>> from sqlgp import Family, SummaryGP
    >>> gp = SummaryGP(family=Family(logit, expit, lambda p: 1 / (p * (1 - p))))
    """

    link: Callable[[Floats], ArrayLike]
    inverse_link: Callable[[Floats], ArrayLike]
    variance: Callable[[Floats], ArrayLike]

    def __post_init__(self) -> None:
        for field in fields(self):
            if not callable(getattr(self, field.name)):
                raise TypeError(f"Family's {field.name} must be a function of an array.")


def _apply(function: Callable[[Floats], ArrayLike], x: Floats) -> Floats:
    """A user's function on a private flat copy; it may return one number for all."""
    return np.full(x.size, function(x.flatten()), dtype=np.float64).reshape(x.shape)


class Custom(BaseFamily):
    name = "custom"
    nominal_dispersion = 1.0

    def __init__(self, family: Family) -> None:
        self.family = family

    def link(self, y: Floats) -> Floats:
        return _apply(self.family.link, y)

    def inverse_link(self, f: Floats) -> Floats:
        return _apply(self.family.inverse_link, f)

    def variance(self, y: Floats) -> Floats:
        return _apply(self.family.variance, y)

    def variance_function(self, mean: Floats) -> Floats:
        return self.variance(mean) * self.steepness(self.link(mean)) ** 2

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        y = np.where(unused, values[np.argmin(unused)], values)
        with np.errstate(all="ignore"):
            s, v = self.link(y), self.variance(y)
            undone = np.isclose(self.inverse_link(s), y, rtol=1e-6, atol=1e-9 * np.abs(y).max())
        require(unused | np.isfinite(s), y, name, "the family's link is not finite there.")
        rule = "the family's variance is not positive and finite there."
        require(unused | (np.isfinite(v) & (v > 0)), y, name, rule)
        require(unused | undone, y, name, "the family's inverse_link does not undo its link there.")

    def _links(self, low: Floats, high: Floats) -> Floats:
        ends = np.array([low, high])
        first, second = self.inverse_link(np.array([0.5, 1.0]))
        with np.errstate(all="ignore"):
            links = np.where(np.isinf(ends), ends * np.sign(second - first), self.link(ends))
        return links if second > first else links[::-1]

    def check_ranges(self, low: Floats, high: Floats, count: Floats, are_whole: bool) -> Faults:
        first, second = self._links(low, high)
        usable = (first <= second) & (first < np.inf) & (second > -np.inf)
        return [(~usable, "lie outside the domain of the family's link. Make an open end infinite")]

    def thresholds(
        self, low: Floats, high: Floats, n: Floats, dispersion: float, are_whole: bool
    ) -> Floats:
        return self._links(low, high)

    def link_of_mean(self, mu: Floats, variance: Floats) -> Floats:
        return self.finite_link(self.mean(mu, variance))

    def _expect(self, mu: Floats, variance: Floats, of: Callable[[Floats], Floats]) -> Floats:
        std, total = np.sqrt(variance), np.zeros_like(mu)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            total += weight * of(self.inverse_link(mu + node * std))
        if np.isnan(total).any():
            raise ValueError(
                "The family's inverse_link returned NaN; it must accept every real latent value."
            )
        return total

    def mean(self, mu: Floats, variance: Floats) -> Floats:
        return self._expect(mu, variance, lambda g: g)

    def finite_link(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):  # an edge of the range is unknown, so try either way
            f, up, down = (
                self.link(x) for x in (y, np.nextafter(y, np.inf), np.nextafter(y, -np.inf))
            )
        return np.where(np.isfinite(f), f, np.where(np.isfinite(up), up, down))

    def centre(self, eta: Floats, variance: Floats) -> Floats:
        def miss(mu: Floats, at: Integers) -> Floats:
            return self.finite_link(self.mean(mu, variance[at])) - eta[at]

        return find_roots(miss, eta, np.ones(len(eta)), 1e-10)

    def std(self, mu: Floats, variance: Floats) -> Floats:
        mean = self.mean(mu, variance)
        return np.sqrt(self._expect(mu, variance, lambda g: (g - mean) ** 2))

    def point_dispersion(
        self, dispersion: Floats, inner: Floats, mu: Floats, discrete: bool
    ) -> Floats:
        return np.maximum(dispersion - inner / self.variance(self.inverse_link(mu)), 0)
