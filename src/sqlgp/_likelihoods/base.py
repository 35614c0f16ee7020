"""What a family must say, with the defaults of the identity link."""

import math
from typing import Protocol

import numpy as np

from sqlgp._data.pooling import Pooled, sum_of_squares
from sqlgp._runtime.types import Flags, Floats

# Chance takes the variance of even two normal rows this far under once in 100,000 times.
_OUTLYING = 20


class Sampling(Protocol):
    """How the statistic of n new observations scatters, given the latent value f.

    A threshold c is a value of the statistic on about the latent scale.
    """

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        """The probability that the statistic is at most c."""

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        """A tenth of the distance from c beyond which f leaves `cdf` at 0 or 1."""

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        """The thresholds of the least and the greatest statistic."""

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        """The statistic at c; `discrete` says that it counts whole events."""


class BaseFamily:
    name: str
    is_linear = False  # whether the inverse link is the identity
    large_variance = math.inf  # of f: beyond it, the mean of g(f) comes from the far tails
    variance_power: int | None = None  # of the mean, to which a group's variance is proportional
    has_within_term = False  # whether variances turn Q into E

    def link(self, y: Floats) -> Floats:
        return y

    def inverse_link(self, f: Floats) -> Floats:
        return f

    def variance(self, y: Floats) -> Floats:
        """The latent variance that one observation leaves, at unit dispersion."""
        return np.ones_like(y)

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        """Raise for the first value outside the family's range, except in `unused` rows."""

    def off_boundary(self, values: Floats, count: Floats) -> Floats:
        """The values, with those that have no finite link moved by half an event."""
        return values

    def plug_in(self, values: Floats, count: Floats) -> tuple[Floats, Floats]:
        """The paper's s and v, the latter at unit dispersion."""
        y = self.off_boundary(values, count)
        return self.link(y), self.variance(y) / count

    def default_prior_mean(self, data: Pooled) -> float:
        total = data.count.sum(keepdims=True)
        anchor = data.values[:1]
        mean = anchor + np.sum(data.count / total * (data.values - anchor))
        return float(self.link(self.off_boundary(mean, total))[0])

    def default_dispersion(self, data: Pooled, refined: bool) -> float | None:
        """The dispersion when the user gives none, or None if it is to be learned."""
        return None

    def hides_nugget(self, data: Pooled) -> bool:
        """Whether the exact likelihood cannot tell a nugget from a change in the amplitude."""
        return False

    def effective_size(self, data: Pooled) -> tuple[Floats, str] | None:
        """How many of what decide whether a group's plug-in is sound; None if it always is."""
        return data.count, "observations"

    def mean(self, mu: Floats, variance: Floats) -> Floats:
        """The mean of g(f) for normal f."""
        return mu

    def std(self, mu: Floats, variance: Floats) -> Floats:
        """The standard deviation of g(f) for normal f."""
        return np.sqrt(variance)

    def point_dispersion(
        self, dispersion: float, within: float, mu: Floats, discrete: bool
    ) -> Floats:
        """The dispersion at one point: a group's, less the part due to f varying by `within`."""
        return np.full(len(mu), max(dispersion - within, 1e-12 * dispersion))

    def sampling(self) -> Sampling | None:
        """None if the statistic is normal on the latent scale."""
        return None


class LogLink(BaseFamily):
    large_variance = 4.0

    def link(self, y: Floats) -> Floats:
        return np.log(y)

    def inverse_link(self, f: Floats) -> Floats:
        return np.exp(f)

    def mean(self, mu: Floats, variance: Floats) -> Floats:
        return np.exp(mu + variance / 2)

    def std(self, mu: Floats, variance: Floats) -> Floats:
        return self.mean(mu, variance) * np.sqrt(np.expm1(variance))


def inflation(family: BaseFamily, data: Pooled) -> Floats | float:
    """How many times noisier than the pooled dispersion says each group's value is.

    That is 1, unless the group's own variance shows an outlier among its rows.
    """
    power = family.variance_power
    if power is None or data.variance is None:
        return 1.0
    scale = np.abs(data.values) ** power
    dof = np.where(scale > 0, np.maximum(data.count - 1, 0), 0)
    own = np.divide(data.variance, scale, out=np.zeros(len(dof)), where=dof > 0)
    if not own.any():
        return 1.0
    ratio = own / np.average(own, weights=dof)
    return np.where(ratio > _OUTLYING, ratio, 1)


def pearson_dispersion(data: Pooled, power: int) -> float | None:
    """The pooled ratio of variance to mean**power, over the groups that have both."""
    used = (data.count > 1) & (data.values > 0)
    if data.variance is None or not used.any():
        return None
    squares = sum_of_squares(data.variance[used], data.count[used]) / data.values[used] ** power
    # Variances that are all 0 must still leave the groups some noise.
    least = 1e-10 * np.mean(data.values[used] ** (2 - power))
    return float(max(squares.sum() / (data.count[used] - 1).sum(), least))
