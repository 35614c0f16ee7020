"""What a family must say, with the defaults of the identity link."""

import math
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from sqlgp._data.pooling import Pooled, Runs
from sqlgp._likelihoods.roots import find_roots
from sqlgp._runtime.types import Flags, Floats, Integers

Reduced: TypeAlias = tuple[Floats, Floats, Floats | float]  # f, count, unit
Faults: TypeAlias = list[tuple[Flags, str]]


class Sampling(Protocol):
    """How the statistic of n new observations scatters, given the latent value f.

    A threshold c is a value of the statistic on about the latent scale.
    """

    def cdf(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        """The probability that the statistic is at most c."""

    def width(self, c: Floats, n: Floats, dispersion: Floats) -> Floats:
        """A tenth of the distance from c beyond which f leaves `cdf` at 0 or 1."""

    def reduce(self, f: Floats, n: Floats, dispersion: Floats) -> Reduced:
        """An f and a count that give (c - f) / unit the same law at a dispersion of 1."""

    @property
    def axes(self) -> dict[int, tuple[float, float, float]]:
        """For a table of quantiles, the lowest, highest and step of whichever matter among the
        reduced f (0), the log of its standard deviation (1) and the log of the count (2)."""

    def scale(self, f: Floats, size: Floats) -> Floats:
        """Like `width`, but smooth."""

    def threshold_range(self, n: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        """The thresholds of the least and the greatest statistic."""

    def statistic(self, c: Floats, n: Floats, dispersion: Floats, discrete: bool) -> Floats:
        """The statistic at c; `discrete` says that it counts whole events."""


class Tails(Sampling, Protocol):
    def survival(self, c: Floats, f: Floats, n: Floats, dispersion: Floats) -> Floats:
        """One less `cdf`, without the subtraction."""


class BaseFamily:
    name: str
    # For a median: the variance of one observation over the dispersion, if the model holds.
    median_variance: float | None = None
    least = -math.inf  # value that has a finite link
    greatest = math.inf  # value
    ceiling = math.inf  # on f, as `cap` applies it
    is_linear = False  # whether the inverse link is the identity
    nominal_dispersion: float | None = None  # what it is if the family's own model holds
    variance_power = 0.0  # of the mean, to which a group's variance is proportional
    reads_variances = False  # whether the variances within the groups tell the dispersion
    counts_events = False
    has_within_term = False  # whether they turn Q into E, rather than fix the dispersion

    def natural_variance(self, level: float) -> float | None:
        """A typical variance of f about this level, if its scale has no units."""
        return None

    def dispersion_if_all_noise(self, data: Pooled) -> float | None:
        """The one that explains all of the values' scatter, if the plug-in sites cannot say."""
        return None

    def link(self, y: Floats) -> Floats:
        return y

    def inverse_link(self, f: Floats) -> Floats:
        return f

    def steepness(self, f: Floats) -> Floats:
        """The size of the inverse link's slope, roughly, and never 0."""
        if self.is_linear:
            return np.ones_like(f)
        return np.abs(self.inverse_link(f + 1e-4) - self.inverse_link(f - 1e-4)) / 2e-4 + 1e-290

    def variance(self, y: Floats) -> Floats:
        """The latent variance that one observation leaves, at unit dispersion."""
        return np.ones_like(y)

    def check(self, values: Floats, unused: Flags, name: str) -> None:
        """Raise for the first value outside the family's range, except in `unused` rows."""

    def check_ranges(self, low: Floats, high: Floats, count: Floats, are_whole: bool) -> Faults:
        """Each way in which bounds can hold no possible value: where they do, and why."""
        return []

    def thresholds(
        self, low: Floats, high: Floats, n: Floats, dispersion: float, are_whole: bool
    ) -> Floats:
        """(2, n) the thresholds between which a statistic is within bounds; infinite if open."""
        return np.array([low, high])

    def doubts(self, values: Floats, count: Floats, highs: Floats) -> list[str]:
        """Warnings for a table that seems to hold something else, by its known rows and bounds."""
        return []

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

    def variance_function(self, mean: Floats) -> Floats:
        """The variance of one observation on the data's scale, at unit dispersion."""
        return np.abs(mean) ** self.variance_power

    def shows_dispersion(self, totals: Pooled, dof: Floats) -> Flags:
        """Whether the scatter of the dof + 1 rows behind each of these could say anything."""
        return self.variance_function(totals.values) > 0

    def shows_effects(self, count: Floats) -> bool:
        """Whether places with these counts could tell their own effects from a change of scale."""
        return True

    def lean(self, mean: Floats, residual: Floats) -> Floats:
        """What a row adds to the degrees of freedom of Pearson's squares; 0 on average.

        For events, one in a row of tiny count would otherwise swamp them (Farrington, 1996).
        """
        return np.zeros_like(mean)

    def mean_ratio(self, dispersion: float, totals: Pooled) -> Floats:
        """What a degree of freedom adds to Pearson's squares, among rows with these totals."""
        return np.full(len(totals.values), dispersion)

    def dispersion_of(self, squares: float, dof: Floats, totals: Pooled) -> float | None:
        """The one at which Pearson's squares have this mean, if there is any."""

        def miss(log: Floats, at: object = None) -> Floats:
            return np.log([dof @ self.mean_ratio(math.exp(log[0]), totals) / squares])

        if not squares:
            return None
        start = np.log([squares / dof.sum()])
        if miss(start + 10) < 0:
            return None
        return math.exp(find_roots(miss, start, np.ones(1), 1e-12, (start - 10, start + 10))[0])

    def given_totals(
        self, own: Floats, dof: Floats, weight: Floats, totals: Pooled
    ) -> tuple[Floats, Floats]:
        """Each group's estimate and degrees of freedom, if `own_dispersions` cannot be unbiased."""
        return own, dof

    def own_dispersions(self, ratio: Floats, count: Floats) -> tuple[Floats, Floats]:
        """From each group's variance over the variance function, two estimates of its dispersion.

        The first is unbiased and about gamma distributed. The second is what the group's mean has
        if it is wild.
        """
        return ratio, ratio

    def outcomes(self, data: Pooled) -> dict[str, Flags]:
        """For each outcome that a class of groups may lack altogether, the groups that have it."""
        return {}

    def effective_size(self, data: Pooled) -> tuple[Floats, str] | None:
        """How many of what decide whether a group's plug-in is sound; None if it always is."""
        return data.count, "observations"

    def with_ceiling(self, ceiling: float, inner: float = 0.0) -> Self:
        """The family whose g(f), in the means and deviations below, stands for g(min(f, cap)).

        Only a link under which the upper tail can outweigh the rest takes one. It acts on points,
        so a family for places needs the variance of f `inner` those.
        """
        return self

    def cap(self, mu: Floats, variance: Floats) -> Floats:
        """The most that a normal f can count for; see ceiling.h."""
        return np.maximum(self.ceiling, mu + 1 / np.sqrt(np.maximum(variance, 1e-300)))

    def mean(self, mu: Floats, variance: Floats) -> Floats:
        """The mean of g(f) for normal f."""
        return mu

    def link_of_mean(self, mu: Floats, variance: Floats) -> Floats:
        """The inverse of `centre`."""
        return mu

    def centre(self, eta: Floats, variance: Floats) -> Floats:
        """The mean that a normal f of this variance must have for g(f) to average g(eta)."""
        return eta

    def flattening(self, inner: float) -> float:
        """How much of its slope the shape within a cell keeps, if f has this variance about it."""
        return 1.0

    def stretch(self, inner: Any) -> Any:
        """The variance of a cell's mean of f, over that of the link of its mean of g(f)."""
        return 1.0

    def finite_link(self, y: Floats) -> Floats:
        """The link of values that rounding may have put on the edge of their range."""
        return self.link(y)

    def shift_to_average(self, f: Floats, weights: Floats, runs: Runs, target: Floats) -> Floats:
        """For each run of f, the shift that makes the weighted sum of g(f) equal `target`."""
        wanted = self.finite_link(target)
        shifts = wanted - runs.sums(weights * f)

        def miss(shift: Floats, at: Integers) -> Floats:
            shifts[at] = shift
            values = self.inverse_link(f + runs.spread(shifts))
            return self.finite_link(runs.sums(weights * values)[at]) - wanted[at]

        return shifts if self.is_linear else find_roots(miss, shifts, np.ones(len(shifts)), 1e-10)

    def std(self, mu: Floats, variance: Floats) -> Floats:
        """The standard deviation of g(f) for normal f."""
        return np.sqrt(variance)

    def matching(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the normal f whose g(f) has these moments."""
        if self.is_linear:
            return mean, std**2
        eta, std = self.finite_link(mean), np.maximum(std, 1e-150)

        def miss(log: Floats, at: Integers) -> Floats:
            found = self.std(self.centre(eta[at], np.exp(log)), np.exp(log))
            return np.log(np.maximum(found, 1e-300) / std[at])

        start = np.clip(2 * np.log(std / self.steepness(eta)), -60, 2)
        limits = start - 10, np.minimum(start + 10, 5)
        variance = np.exp(find_roots(miss, start, np.full(len(eta), 0.5), 1e-6, limits))
        return self.centre(eta, variance), variance

    def point_dispersion(
        self, dispersion: Floats, inner: Floats, mu: Floats, discrete: bool
    ) -> Floats:
        """The dispersion at points: their groups', less the part due to f varying by `inner`."""
        return np.maximum(dispersion - inner, 1e-12 * dispersion)

    def sampling(self) -> Sampling | None:
        """None if the statistic is normal on the latent scale."""
        return None


class ExactFamily(BaseFamily, ABC):
    """A family for which a group's value and count determine a log-concave likelihood.

    With n the count and phi the dispersion, the log probability of a group's data is
    `log_normaliser` - (n / phi) `half_deviance`.
    """

    has_boundary = False  # whether a value can lie where the link is infinite
    density: int  # its place in densities.h

    def natural_variance(self, level: float) -> float:
        """A factor of 1.6 either way."""
        return 0.25

    @abstractmethod
    def log_likelihood(self, f: Floats, y: Floats) -> Floats:
        """As in densities.h: for one unit of count, without the terms that are free of f."""

    @abstractmethod
    def sampling(self) -> Tails: ...

    @abstractmethod
    def saturated(self, y: Floats) -> Floats:
        """The greatest log-likelihood."""

    @abstractmethod
    def log_normaliser(self, y: Floats, n: Floats, dispersion: float) -> tuple[float, float]:
        """Its sum over the groups, and the slope of that by log dispersion."""

    def flattening(self, inner: float) -> float:
        """Exact for the probit. Under a log link, two places share a total as a logistic does."""
        return 1 / math.sqrt(1 + inner)

    def half_deviance(self, f: Floats, y: Floats) -> Floats:
        return np.maximum(self.saturated(y) - self.log_likelihood(f, y), 0)

    def pooled_about(self, data: Pooled, f: Floats, runs: Runs) -> tuple[Pooled, Floats]:
        """Each run of groups as one, and the latent value that matches theirs, f."""
        expected = runs.means(self.inverse_link(np.minimum(f, 300)), data.count)
        pooled = Pooled(runs.means(data.values, data.count), runs.sums(data.count), None)
        return pooled, self.finite_link(np.maximum(expected, 1e-300))

    def with_level_prior(self, data: Pooled, dispersion: float) -> Pooled:
        """The data, with any pseudo-observations that stand for the prior on the level."""
        return data
