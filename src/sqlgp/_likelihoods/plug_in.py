"""The published plug-in: each group's likelihood is replaced by its peak and its curvature."""

import math

import numpy as np

from sqlgp._data.pooling import Pooled, sum_of_squares
from sqlgp._likelihoods.base import BaseFamily
from sqlgp._likelihoods.sites import Cavities, Normal, Sites, Sweep
from sqlgp._parameters import Parameter, Scales
from sqlgp._runtime.types import Floats

_RANGE = 1e12  # of a learned dispersion about its unit; any less noise is lost in the jitter


class Likelihood:
    """The likelihood of each of m groups. Immutable.

    Attributes
    ----------
    plug_in : the paper's sites.
    dispersion : its value if it is held or given by the family, and None if it is to be learned.
    n_moved : how many values had no finite link, and enter moved by half an event.
    """

    is_iterative = False  # whether the sites depend on the rest of the model

    def __init__(
        self, family: BaseFamily, data: Pooled, inflation: Floats | float, dispersion: float | None
    ) -> None:
        self.family, self.data = family, data._replace(count=data.count / inflation)
        self.dispersion = dispersion
        with np.errstate(over="ignore", divide="ignore"):
            self.plug_in = Sites(*family.plug_in(data.values, self.data.count))
        if not (usable := (self.plug_in.v > 0) & (self.plug_in.v < 1e200)).all():
            at = int(np.argmin(usable))
            raise ValueError(
                f"The group with value {data.values[at]:g} and count {data.count[at]:g} has a "
                "variance beyond the range of float64. Drop it, or change the units of the count."
            )
        self._inside = family.off_boundary(data.values, data.count) == data.values
        self.n_moved = int(np.sum(~self._inside))
        self._dof = self._squares = self._log_counts = 0.0
        if family.has_within_term and data.variance is not None:
            self._dof = float(np.maximum(data.count - 1, 0).sum())
            self._squares = float(sum_of_squares(data.variance, data.count).sum())
            self._log_counts = float(np.log(data.count).sum())

    @property
    def within_variance(self) -> float | None:
        """The dispersion that the variances within the groups suggest, if they count."""
        return self._squares / self._dof if self._dof else None

    @property
    def known_dispersion(self) -> float | None:
        """The dispersion, at least roughly, if anything but the values' scatter tells it."""
        return self.within_variance if self.dispersion is None else self.dispersion

    def parameters(self, scales: Scales, sites: Sites) -> list[Parameter]:
        """The dispersion. Unless it is known, it starts as a tenth of the signal."""
        known, typical_v = self.known_dispersion, float(np.median(sites.v))
        unit = known or scales.spread / typical_v
        start = 0.1 * scales.signal / typical_v if known is None else known
        # Each degree of freedom within the groups gives a half; the groups, as for the nugget.
        curvature = len(sites.v) / 30 + self._dof / 2
        return [
            Parameter(
                "dispersion", unit, 1 / _RANGE, _RANGE, [start], curvature, has_hard_bounds=True
            )
        ]

    def within_term(self, dispersion: float) -> tuple[float, float]:
        """The part of E - Q that varies, and its slope by log dispersion.

        It is measured from its own maximum, so that huge counts do not drown Q in rounding.
        """
        if not self._squares:
            return -self._dof / 2 * math.log(dispersion), -self._dof / 2
        excess = math.log(self._squares / self._dof / dispersion)
        return self._dof / 2 * (excess - math.expm1(excess)), self._dof / 2 * math.expm1(excess)

    def log_evidence(
        self, value: float, slope: float, sites: Sites, dispersion: float, cavities: Cavities
    ) -> tuple[float, float]:
        """The reported objective and its slope by log dispersion, from Q + `within_term`."""
        peak = math.log(self._squares / self._dof) + 1 if self._squares else 0
        return value - (self._dof * (math.log(2 * math.pi) + peak) + self._log_counts) / 2, slope

    def sweep(self, sites: Sites, cavity: Normal, dispersion: float) -> Sweep:
        """The step that matches each site to its group's likelihood, if `is_iterative`."""
        raise NotImplementedError("Plug-in sites do not move.")

    def smoothed(self, sites: Sites, cavity: Normal, dispersion: float) -> Normal | None:
        """The mean and variance of g(f) in each group, if `Sites.times` would mislead."""
        return None

    def variance_bound(self, prior_mean: float) -> float:
        """The largest amplitude or nugget that leaves the mean of g(f) sensible.

        Groups without events favour any variance, however absurd, so only the others count.
        """
        seen = self.family.link(self.data.values[self._inside])
        spread = float(np.mean((seen - prior_mean) ** 2)) if len(seen) else 0.0
        return max(2 * spread, self.family.large_variance)

    def for_points(self, sites: Sites, within: float) -> Sites | None:
        """Other sites to predict points from, when f has variance `within` inside a group."""
        return None
