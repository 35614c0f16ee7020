"""Every answer that a fitted model gives at points."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqlgp._data.periods import Periods
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import Normal
from sqlgp._likelihoods.intervals import statistic_quantile
from sqlgp._parameters import Values
from sqlgp._predictor.calibrated import Calibrated, Calibration, matching_mean, on_data_scale
from sqlgp._predictor.draws import Source, draws_from
from sqlgp._predictor.latent import Latent
from sqlgp._predictor.noise import LocalNoise
from sqlgp._predictor.reach import Reach
from sqlgp._predictor.shifts import Shifts
from sqlgp._predictor.table import Table
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.saved import Arrays, Saved, part_of, under
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._settings import Form
from sqlgp._support import Support


class Queries(NamedTuple):
    """n points, as float64 rows. X has passed `check_points`."""

    X: Floats
    covariates: Floats | None = None
    area: Integers | None = None  # the area of each, if that is given
    time: Floats | None = None

    def take(self, rows: Integers | slice) -> "Queries":
        return Queries._make(None if part is None else part[rows] for part in self)


class Rules(NamedTuple):
    """What a fit decided of how answers follow from its posterior."""

    calibration: Calibration = Calibration()
    held_level: float | None = None  # the user's prior mean
    slope_error: float = 0.0  # a relative one, which slopes at points have beyond their posterior's
    is_discrete: bool = False  # whether new observations count whole events
    scales_cells: bool = False  # whether the local noise bounds how much f varies within a cell
    least_dispersion: float = 0.0  # of the local noise
    covariate_ranges: Floats | None = None  # as in `Reach`


class Predictor:
    """Immutable apart from caches, which are functions of the constructor's arguments alone."""

    def __init__(
        self,
        summary: Summary,
        form: Form,
        values: Values,
        rules: Rules,
        latent: Latent,
        table: Table,
        noise: LocalNoise | None,
        saved: Saved | None = None,
    ) -> None:
        """`saved` is from `arrays`, and then leaves nothing for any call to make."""
        self.summary, self.form, self.values, self._rules = summary, form, values, rules
        self._latent, self.table, self._noise = latent, table, noise
        self.places = places = latent.places
        self.check_points, self._locate = form.metric.check, places.locate
        self.calibrated = Calibrated(rules.calibration, form.family, values, latent)
        self.family, ranges = self.calibrated.of_points, rules.covariate_ranges
        names = summary._provenance.legend.column_names
        self.reach = None if ranges is None else Reach.of(ranges, names)
        self.costs: dict[tuple[bool, bool], float] = {}
        is_curved, has_cells = form.averages and not self.family.is_linear, places.is_extended
        self._shifts, self._is_whole = None, saved is not None
        if saved is not None:
            places.restore(saved.part("places"))
        if (is_curved and has_cells) or places.has_members:
            self._shifts = Shifts(latent, table, self.calibrated, values, part_of(saved, "shifts"))
        self._latent_needs_variance = is_curved and (has_cells or bool(rules.calibration.tilt))
        self._mean_needs_variance = is_curved and not has_cells
        self._stretch = self.family.stretch(float(latent.inner.mean())) if self._shifts else 1.0
        self._scales_cells = rules.scales_cells and has_cells and noise is not None

    def arrays(self) -> Arrays:
        arrays = under("posterior", self._latent.posterior.arrays())
        arrays |= under("places", self.places.arrays()) | under("table", self.table.arrays())
        return arrays | under("shifts", {} if self._shifts is None else self._shifts.arrays())

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "costs": {}}

    @cached_property
    def far_mean(self) -> tuple[float, Floats, Floats]:
        """The mean of f at a point far from all data: its level, slopes and their deviations."""
        latent, held = self._latent, self._rules.held_level
        (level, variance), gain = latent.level, 1.0
        variance += self.values.total
        of_cell = variance - (0 if self._shifts is None else latent.inner.mean())
        level = float(self.calibrated.lift(Normal(*np.array([[level], [of_cell]]))).mean[0])
        if self._shifts is not None:
            family, variance = self.form.family, variance * self._stretch
            gain = math.sqrt(family.stretch(variance) / family.stretch(of_cell))
            level = matching_mean(family, level, of_cell, variance) if held is None else level
        level = float(level - gain * latent.slopes.mean @ latent.centre) if held is None else held
        slopes, variances = latent.effects.coefficients
        slopes = gain * slopes
        return (
            level,
            slopes,
            np.hypot(gain * np.sqrt(variances), self._rules.slope_error * slopes),
        )

    def is_finite(self) -> bool:
        """At one place, by a way that leaves nothing to be made first."""
        latent, point = self._latent, self._locate(self.places.locations[:1])
        return bool(np.isfinite(latent.with_trend(latent.field(point, self._is_whole), None)).all())

    @property
    def inner(self) -> Floats:
        """The prior variance of the field within each place."""
        return self._latent.inner

    def in_period(self, time: float) -> "Predictor":
        """What answers for points in one period."""
        return self

    def doubt_periods(self, periods: Periods) -> str | None:
        """A warning, if one of them is far from the fitted ones."""
        return None

    @property
    def gaussian(self) -> Latent:
        return self._latent

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        """Numbers for query points by which to gather them, if that makes scoring quicker."""
        return self._latent.posterior.regions

    def needs_variance(self, on_data_scale: bool) -> bool:
        """Whether even a mean does."""
        return self._mean_needs_variance if on_data_scale else self._latent_needs_variance

    def prepare(self, with_variance: bool, with_count: bool, thoroughly: bool) -> float:
        """Fill the caches that all blocks of a prediction share, before threads race for them.

        `thoroughly` adds those that only some points need. Returns roughly the nanoseconds that
        one point takes, which `costs` then holds too.
        """
        cost = self._latent.posterior.prepare(with_variance, thoroughly)
        if self._shifts is not None:
            self._shifts.prepare(thoroughly)
        if self._noise is not None and with_count:
            self._noise.prepare(thoroughly)
        if with_variance and self._scales_cells:
            _ = self._kept_shares
        cost += 300 * with_count
        self.costs[with_variance, with_count] = cost
        return cost

    @cached_property
    def _kept_shares(self) -> Floats:
        """How much of its prior variation within a cell f keeps: in each, and last, in no place.

        f cannot vary more within a cell than the cell's observations do.
        """
        assert self._noise is not None
        inner, seen = self.inner, np.minimum(self._noise.dof, 1)
        observed = self._noise.of_places * (self.family.median_variance or 1)
        excess = np.maximum(inner - observed, 0) / np.maximum(inner, 1e-300)
        return np.append(1 - seen * excess, 1)

    def variance_factor(self, points: Support) -> Floats | float:
        """From the Gaussian posterior's variance at points in cells, to that of f."""
        if self._scales_cells:
            return self._kept_shares[points.member_of]
        return self._stretch  # the data speak of the link of a cell's mean, not of f

    def _lift(self, f: Normal, points: Support) -> Normal:
        return self.calibrated.lift(f)

    def _posterior_at(self, points: Support, covariates: Floats | None) -> Normal:
        field = self._latent.field(points, True)
        mean, variance = self._latent.with_trend(field, covariates)
        variance *= self.variance_factor(points)
        if self._shifts is None:
            return self._lift(Normal(mean, variance), points)
        link = self._shifts.from_mean(points, field.mean, covariates)
        return Normal(self.family.centre(link, variance), variance)

    def latent(self, queries: Queries) -> Normal:
        """The posterior of f at each point."""
        return self._posterior_at(self._locate(queries.X, queries.area), queries.covariates)

    def latent_mean(self, queries: Queries) -> Floats:
        return self.latent(queries).mean if self._latent_needs_variance else self._link(queries)

    def _link(self, queries: Queries) -> Floats:
        link_at = self._latent.mean if self._shifts is None else self._shifts.link_at
        return link_at(self._locate(queries.X, queries.area), queries.covariates)

    def joint(self, queries: Queries) -> tuple[Floats, Floats]:
        """The latent mean and covariance of some points."""
        points = self._locate(queries.X, queries.area)
        matrix = self._latent.covariance(points, queries.covariates)
        factor = np.sqrt(self.variance_factor(points))
        matrix *= np.outer(factor, factor) if np.ndim(factor) else factor**2
        return self.latent_mean(queries), matrix

    def predict(self, queries: Queries, with_std: bool) -> Sequence[Floats]:
        """The prediction on the data's scale and, if asked, its standard deviation."""
        if with_std or self._mean_needs_variance:
            return on_data_scale(self.family, self.form.averages, self.latent(queries), with_std)
        return (self.family.inverse_link(self._link(queries)),)

    def mean_at(self, X: Floats) -> Floats:
        return self.predict(Queries(X), False)[0]

    def sample(self, queries: Queries, n: int, normal: Source) -> Floats:
        """(points, n) joint draws of g(f)."""
        return draws_from(self.family, *self.joint(queries), normal((len(queries.X), n)))

    def interval(self, queries: Queries, z: float, count: Floats | None) -> tuple[Floats, Floats]:
        """The quantiles at normal scores of z and -z: of g(f), or of the statistic of new rows."""
        points = self._locate(queries.X, queries.area)
        f = self._posterior_at(points, queries.covariates)
        return self.quantiles(f, z, None if count is None else (count, *self.scatter_at(points)))

    def scatter_at(self, points: Support) -> tuple[Floats, Floats]:
        """The dispersion of each point's place, and the prior variance of f within that."""
        ones = np.ones(len(points))
        dispersion = self._noise.at(points) if self._noise else self.values.dispersion * ones
        return dispersion, self._inner[-1 if points.member_of is None else points.member_of] * ones

    def quantiles(
        self, f: Normal, z: float, new: tuple[Floats, Floats, Floats] | None
    ) -> tuple[Floats, Floats]:
        """As `interval`. `new` is the count of the new rows, and then as from `scatter_at`."""
        family, (mu, variance) = self.family, f
        if new is None:
            ends = [mu + end * np.sqrt(variance) for end in (z, -z)]
            if family.ceiling < math.inf:
                ends[1] = np.minimum(ends[1], family.cap(mu, variance))
            ends = list(map(family.inverse_link, ends))
        else:
            count, dispersion, inner = new
            noise = family.point_dispersion(dispersion, inner, mu, self._rules.is_discrete)
            ends = [
                statistic_quantile(family, end, mu, variance, count, noise, self._rules.is_discrete)
                for end in (z, -z)
            ]
        return np.minimum(*ends), np.maximum(*ends)  # a link may be decreasing

    @cached_property
    def _inner(self) -> Floats:
        """The prior variance of f within each place and, last, within a typical one."""
        return np.append(self.inner, self.inner.mean())
