"""The published plug-in: each group's likelihood is replaced by its peak and its curvature."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from sqlgp._data.pooling import Pooled, Runs
from sqlgp._likelihoods.base import BaseFamily
from sqlgp._likelihoods.dispersion import Within
from sqlgp._likelihoods.sites import Cavities, Normal, Review, Sites, Sweep
from sqlgp._parameters import OffZero, Parameter, Prior, Scales
from sqlgp._runtime.ranks import median
from sqlgp._runtime.types import Floats, Integers

_RANGE = 1e12  # of a learned dispersion about its unit; any less noise is lost in the jitter
# Without variances, nothing says how heavy the tails of the noise are. With these, a group of
# typical count is taken as real from a dozen standard errors on; a smaller one has fewer.
_UNSEEN_DOF = 8.0


class Misfit(NamedTuple):
    """How far the data of each place are from some latent values, at unit dispersion."""

    departure: Floats
    v: Floats
    deviance: Floats

    def noise(self, dispersion: float, deviance: Floats | None = None) -> Floats:
        """The variance of a normal likelihood that falls as far over each departure.

        A `deviance` that is given is at that dispersion.
        """
        usual, squares = dispersion * self.v, self.departure**2
        deviance = self.deviance / dispersion if deviance is None else deviance
        far = squares > 1e-6 * usual  # or rounding decides the ratio
        return np.divide(squares, np.maximum(deviance, 1e-12), out=usual, where=far)


def normal_misfit(departure: Floats, v: Floats, places: Runs) -> Misfit:
    if not places.are_single:
        departure, v = places.means(departure, 1 / v), 1 / places.sums(1 / v)
    return Misfit(departure, v, departure**2 / v)


class Reading(NamedTuple):
    """All that was decided of a table's likelihood."""

    dispersion: float | None  # if it is held or given by the family; None if it is to be learned
    inflation: Floats | None = None  # what the count of each group is divided by, as it is wild
    # The scatter within the groups, as far as it is part of the objective; see `Within`, `Scatter`.
    dof: float = 0.0
    typical: float = 0.0
    log_counts: float = 0.0
    is_propagated: bool = False
    has_level_prior: bool = False  # as pseudo-observations


class Likelihood:
    """The likelihood of each of m groups. Immutable.

    Attributes
    ----------
    data : the groups, with the count of a wild one reduced.
    counted : those, with any pseudo-observations that stand for the prior on the level.
    plug_in : the paper's sites.
    dispersion : that of the reading.
    within : what the scatter within the groups says of it, if anything.
    within_dof : the degrees of freedom with which that scatter enters the objective.
    dispersion_dof : those, and the ones that the groups at each place add.
    n_moved : how many values had no finite link, and enter moved by half an event.
    """

    is_iterative = False  # whether the sites depend on the rest of the model

    def __init__(
        self, family: BaseFamily, data: Pooled, reading: Reading, within: Within | None
    ) -> None:
        self.family, self.reading, self.within = family, reading, within
        self.dispersion = dispersion = reading.dispersion
        inflation = reading.inflation
        self.data = data if inflation is None else data._replace(count=data.count / inflation)
        self.counted = self.data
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
        self._student_dof: Floats | None = None
        if within is not None and dispersion in (None, within.typical):
            self._student_dof = within.own_dof + 1
        elif dispersion is None:
            share = data.count / data.count.max()
            typical = share @ share / share.sum()  # the count of the typical row's group
            self._student_dof = np.maximum(_UNSEEN_DOF * np.minimum(share / typical, 1), 1)
        self.within_dof = self.dispersion_dof = reading.dof
        self._typical, self._log_counts = reading.typical, reading.log_counts
        self._rough = reading.typical if reading.dof else None

    def with_rough_dispersion(self, dispersion: float, dof: float) -> Self:
        """Told what the groups at each place say of it. Q holds that already."""
        told = copy.copy(self)
        told.dispersion_dof += dof
        told._rough = dispersion if self._rough is None else self._rough
        return told

    @property
    def known_dispersion(self) -> float | None:
        """The dispersion, at least roughly, if anything but the values' scatter tells it."""
        return self._rough if self.dispersion is None else self.dispersion

    def first_sites(self, level: float) -> Sites:
        """Where a fit starts, for values whose mean has this link."""
        return self.plug_in

    @property
    def weights(self) -> Floats:
        """About 1 for each group, but a count that tends to 0 tends not to matter."""
        return 1 / (1 + self.plug_in.v / (100 * median(self.plug_in.v)))

    def spread(self, level: float, trend: Floats | float = 0.0) -> float:
        """The mean square of the plug-in sites about a mean, and at least their noise."""
        s, v, weights = self.plug_in.s - trend, self.plug_in.v, self.weights
        noise = (self.known_dispersion or 0) * len(v) / float(np.sum(1 / v))
        spread = max(float(weights @ (s - level) ** 2 / weights.sum()), noise)
        return spread or (level**2 or 1.0) * 1e-6

    def priors(self, spread: float) -> dict[str, Prior]:
        """For sites whose variance is `spread`: the noise could be all of that."""
        if self.dispersion is not None:
            return {}
        scale = self.known_dispersion or self.family.dispersion_if_all_noise(self.data)
        return {"dispersion": OffZero(scale or spread / float(median(self.plug_in.v)))}

    def parameters(self, scales: Scales) -> list[Parameter]:
        """The dispersion. Unless it is known, it starts as a tenth of the signal."""
        known, typical_v = self.known_dispersion, float(median(self.plug_in.v))
        unit = known or scales.spread / typical_v
        start = 0.1 * scales.signal / typical_v if known is None else known
        return [Parameter("dispersion", unit, 1 / _RANGE, _RANGE, [start], "variance")]

    def review(
        self, sites: Sites, cavities: Cavities, dispersion: float, with_slope: bool
    ) -> Review:
        """This is E - Q, less its own maximum, so that huge counts do not drown Q in rounding."""
        half = self.within_dof / 2
        if not self._typical:
            return Review(-half * math.log(dispersion), -half, half)
        excess = math.log(self._typical / dispersion)
        return Review(half * (excess - math.expm1(excess)), half * math.expm1(excess), half)

    @property
    def constant(self) -> float:
        """What `review` leaves out of the log evidence."""
        peak = math.log(self._typical) + 1 if self._typical else 0
        return -(self.within_dof * (math.log(2 * math.pi) + peak) + self._log_counts) / 2

    def one_row_moves(self) -> Floats:
        """(2, m) how far down and up each site could be without one wild row.

        A row moves the mean by at most the standard error that it adds.
        """
        family, (y, count, _), within = self.family, self.data, self.within
        if within is None or family.median_variance:
            return np.zeros((2, len(y)))
        excess = np.maximum(within.own - within.typical, 0) / (count * within.inflation)
        error = np.sqrt(excess * family.variance_function(y))
        with np.errstate(all="ignore"):
            moves = np.where(
                error > 0, family.link(y + np.array([-error, error])) - self.plug_in.s, 0
            )
        return np.where(np.isfinite(moves).all(axis=0), np.sort(moves, axis=0), [[-1e3], [1e3]])

    def misfit(self, mean: Floats, places: Runs) -> Misfit:
        return normal_misfit(self.plug_in.s - mean, self.plug_in.v, places)

    def noise_over(self, misfit: Misfit, dispersion: float, places: Runs) -> Floats:
        """`Misfit.noise`, with Student's tails unless the dispersion is known.

        A few rows may all be wild.
        """
        if self._student_dof is None:
            return misfit.noise(dispersion)
        dof = places.sums(self._student_dof)
        return misfit.noise(dispersion, dof * np.log1p(misfit.deviance / (dispersion * dof)))

    def sweep(self, sites: Sites, cavity: Normal, dispersion: float) -> Sweep:
        """The step that matches each site to its group's likelihood, if `is_iterative`."""
        raise NotImplementedError("Plug-in sites do not move.")

    def residuals(self, sites: Sites, cavity: Normal, dispersion: float, at_random: bool) -> Floats:
        """How far each group is from its cavity, as a standard normal if the model holds."""
        return (sites.s - cavity.mean) / np.sqrt(cavity.variance + dispersion * sites.v)

    def smoothed(self, sites: Sites, cavity: Normal, dispersion: float) -> Normal | None:
        """The mean and variance of g(f) in each group, if `Sites.times` would mislead."""
        return None

    def quantiles(
        self, posterior: Normal, cavity: Normal, dispersion: float, groups: Integers, z: Floats
    ) -> Floats:
        """(groups, len(z)) those of f at normal scores z, in some groups with these Gaussians."""
        return posterior.mean[:, None] + np.sqrt(posterior.variance)[:, None] * z

    def expected_values(self, cavity: Normal, dispersion: float) -> Floats:
        """The values, with each bounded one at its expectation within its bounds."""
        return self.data.values
