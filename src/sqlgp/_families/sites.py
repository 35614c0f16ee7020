"""The Gaussian stand-in for each group's likelihood."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sqlgp._families.base import BaseFamily
from sqlgp._pooling import Pooled, sum_of_squares
from sqlgp._types import Floats

Cavities: TypeAlias = Callable[[], tuple[Floats, Floats]]
"""Computes the latent mean and variance of each group given the others."""


class Sites:
    """The published plug-in: group j is observed as s[j], with variance dispersion * v[j].

    Methods replace the arrays and never write into them, so a shallow copy is independent.
    """

    is_iterative = False

    def __init__(self, family: BaseFamily, data: Pooled, inflation: Floats | float) -> None:
        self.family, self.data = family, data._replace(count=data.count / inflation)
        with np.errstate(over="ignore", divide="ignore"):
            self.s, self.v = family.plug_in(data.values, self.data.count)
        if not (usable := (self.v > 0) & (self.v < 1e200)).all():
            at = int(np.argmin(usable))
            raise ValueError(
                f"The group with value {data.values[at]:g} and count {data.count[at]:g} has a "
                "variance beyond the range of float64. Drop it, or change the units of the count."
            )
        self._inside = family.off_boundary(data.values, data.count) == data.values
        self.n_moved = int(np.sum(~self._inside))
        self.dof = self._squares = self._log_counts = 0.0
        if family.has_within_term and data.variance is not None:
            self.dof = float(np.maximum(data.count - 1, 0).sum())
            self._squares = float(sum_of_squares(data.variance, data.count).sum())
            self._log_counts = float(np.log(data.count).sum())

    @property
    def within_variance(self) -> float | None:
        """The dispersion that the variances within the groups suggest, if they count."""
        return self._squares / self.dof if self.dof else None

    def within_term(self, dispersion: float) -> tuple[float, float]:
        """The part of E - Q that varies, and its slope by log dispersion.

        It is measured from its own maximum, so that huge counts do not drown Q in rounding.
        """
        if not self._squares:
            return -self.dof / 2 * math.log(dispersion), -self.dof / 2
        excess = math.log(self._squares / self.dof / dispersion)
        return self.dof / 2 * (excess - math.expm1(excess)), self.dof / 2 * math.expm1(excess)

    def complete(
        self, value: float, slope: float, dispersion: float, cavities: Cavities
    ) -> tuple[float, float]:
        """The reported objective and its slope by log dispersion, from Q + `within_term`."""
        peak = math.log(self._squares / self.dof) + 1 if self._squares else 0
        return value - (self.dof * (math.log(2 * math.pi) + peak) + self._log_counts) / 2, slope

    def update(self, cavities: Cavities, dispersion: float, n_threads: int | None) -> float:
        """Improve the sites once. Returns how far off they were, in standard deviations."""
        return 0.0

    def marginals(self, mu: Floats, variance: Floats, dispersion: float) -> tuple[Floats, Floats]:
        """The latent mean and variance of each group, from those given the other groups."""
        gain = variance / (variance + dispersion * self.v)
        return mu + gain * (self.s - mu), gain * dispersion * self.v

    def smoothed(
        self, mu: Floats, variance: Floats, dispersion: float, n_threads: int | None
    ) -> tuple[Floats, Floats] | None:
        """The mean and standard deviation of g(f) in each group, if `marginals` would mislead."""
        return None

    def variance_bound(self, prior_mean: float) -> float:
        """The largest amplitude or nugget that leaves the mean of g(f) sensible.

        Groups without events favour any variance, however absurd, so only the others count.
        """
        seen = self.family.link(self.data.values[self._inside])
        spread = float(np.mean((seen - prior_mean) ** 2)) if len(seen) else 0.0
        return max(2 * spread, self.family.large_variance)

    def for_points(self, within: float) -> tuple[Floats, Floats]:
        """The sites to predict points from, when f has variance `within` inside a group."""
        return self.s, self.v
