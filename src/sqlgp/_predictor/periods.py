"""Every answer that a model with periods gives at points: from a predictor for each period."""

from typing import NamedTuple, cast

import numpy as np

from sqlgp._covariance import Sums
from sqlgp._data.periods import Periods, by_period
from sqlgp._data.pooling import number_rows
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import Normal
from sqlgp._parameters import Values
from sqlgp._predictor.in_time import Period, PeriodLatent
from sqlgp._predictor.latent import Field, Shares
from sqlgp._predictor.noise import LocalNoise
from sqlgp._predictor.predictor import Predictor, Queries, Rules
from sqlgp._predictor.reach import far_period
from sqlgp._predictor.table import Table
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._settings import Form
from sqlgp._support import Support


class _Places(NamedTuple):
    """As much of a `Table` as the points of one period need to add up to their places."""

    empty: Support
    places: tuple[Floats, Floats | None]
    fitted: Field


class _InPeriod(Predictor):
    """For the points of one period."""

    is_fitted: Flags  # whether the table has each place in this period, and last, no place

    def _lift(self, f: Normal, points: Support) -> Normal:
        """A row of the table is nothing new, and so is not tilted."""
        lifted = self.calibrated.lift(f)
        if lifted is f or self.places.is_extended:
            return lifted
        return Normal(np.where(self.is_fitted[points.member_of], f.mean, lifted.mean), f.variance)


class PeriodPredictor(Predictor):
    """Its `places` are the distinct ones, and its queries have a time each."""

    def __init__(
        self,
        summary: Summary,
        form: Form,
        values: Values,
        rules: Rules,
        latent: PeriodLatent,
        table: Table,
        noise: LocalNoise | None,
    ) -> None:
        super().__init__(summary, form, values, rules, latent, table, noise)
        self._whole, self.places = latent, latent.model.places
        self._locate = self.places.locate

    @property
    def inner(self) -> Floats:
        return self._whole.inner[self._whole.model.series.starts]

    def is_finite(self) -> bool:
        """At every place in the last period, which is the likeliest to be asked about."""
        whole = self._whole
        with np.errstate(all="ignore"):
            field = whole.period(whole.model.calendar.times[-1]).field
            value = self.calibrated.of_places.mean(*whole.with_trend(field, None))
        return bool(np.isfinite(whole.posterior.solution).all() and np.isfinite(value).all())

    def prepare(self, with_variance: bool, with_count: bool, thoroughly: bool) -> float:
        """Each period's predictor prepares for itself."""
        return 200.0

    def doubt_periods(self, periods: Periods) -> str | None:
        return far_period(periods, self._whole.model.calendar.times)

    def in_period(self, time: float) -> Predictor:
        period = self._whole.period(time)

        def make() -> Predictor:
            table = cast(Table, self._table_of(period))
            parts = self.summary, self.form, self.values.in_one_period, self._rules
            predictor = _InPeriod(*parts, period.latent, table, self._noise)
            predictor.is_fitted = (
                np.bincount(self._fitted_in(time)[1], minlength=len(self.places) + 1) > 0
            )
            return predictor

        return period.predictor(make)

    def _fitted_in(self, time: float) -> tuple[Integers, Integers]:
        """The fitted occasions of a period, and their places."""
        panel = self._whole.model.panel
        return (sites := np.flatnonzero(panel.time == time)), panel.place[sites].astype(np.int64)

    def _table_of(self, period: Period) -> _Places | None:
        if self._shifts is None:
            return None
        whole, (sites, place), m = self._whole, self._fitted_in(period.time), len(self.places)
        values, typical = self.table.places
        covariates = None
        if typical is not None:
            covariates = np.tile(whole.centre, (m, 1))
            if whole.tangent is not None:
                own = whole.tangent.covariates[self.places.keys().ravel().astype(int)]
                covariates = np.where(np.isnan(own), covariates, own)
            covariates[place] = typical[sites]
        found = self._value_at(period, np.arange(m), covariates)[0]
        found[place] = values[sites]
        mean, variance, kriged = period.field
        field = Field(
            mean, variance / whole.unit, np.pad(kriged / whole.unit**0.5, ((0, 1), (0, 0)))
        )
        return _Places(self.table.every.take(slice(m, None)), (found, covariates), field)

    def _value_at(
        self, period: Period, place: Integers, covariates: Floats | None
    ) -> tuple[Floats, Floats]:
        mean, variance = self._whole.with_trend(period.field, covariates, place)
        if (tangent := self._whole.tangent) is not None:
            mean += tangent.offsets[self.places.keys().ravel().astype(int)[place]]
        f = self.calibrated.lift(Normal(mean, variance))
        return self.calibrated.of_places.mean(*f), variance

    def _as_its_points(
        self, period: Period, place: Integers, covariates: Floats | None
    ) -> tuple[Floats, Floats]:
        """Those have the tilt of central covariates, whatever their own."""
        if covariates is None or self._shifts is None or not self._rules.calibration.tilt:
            return self._value_at(period, place, covariates)
        family, centre = self.calibrated.of_places, np.tile(self._whole.centre, (len(place), 1))
        own, central = (
            self._whole.with_trend(period.field, x, place) for x in (covariates, centre)
        )
        link = family.link_of_mean(*self.calibrated.lift(central)) - family.link_of_mean(*central)
        return family.inverse_link(link + family.link_of_mean(*own)), own.variance

    def at_places(self, place: Integers, time: Floats, covariates: Floats | None) -> Floats:
        """(2, n) the prediction and the latent variance of whole fitted places, with their effects.

        The first is NaN where the table has that place in that period.
        """
        found = np.empty((2, len(place)))
        for when, rows in by_period(time):
            own = None if covariates is None else covariates[rows]
            value, variance = self._as_its_points(self._whole.period(when), place[rows], own)
            value[np.isin(place[rows], self._fitted_in(when)[1])] = np.nan
            found[:, rows] = value, variance
        return found

    def _each(self, queries: Queries, name: str, *rest: object) -> Floats:
        assert queries.time is not None
        parts = [
            (rows, getattr(self.in_period(when), name)(queries.take(rows), *rest))
            for when, rows in by_period(queries.time)
        ]
        found = np.empty((len(parts[0][1]), len(queries.X)))
        for rows, part in parts:
            found[:, rows] = part
        return found

    def predict(self, queries: Queries, with_std: bool) -> list[Floats]:
        return list(self._each(queries, "predict", with_std))

    def joint(self, queries: Queries) -> tuple[Floats, Floats]:
        """Each point has the law that its period gives it, and together the true correlations."""
        points, n = self._locate(queries.X, queries.area), len(queries.X)
        assert points.member_of is not None
        label = points.member_of.astype(np.int64)
        label = self.places.effect_labels(points) if self.places.is_extended else label
        label = np.where(label < 0, -1 - number_rows(queries.X)[1], label)
        shares = Shares(np.arange(n), label, points.member_of, np.ones(n), queries.time)
        matrix = self._whole.covariance_of_sums(Sums.of_points(points), shares, queries.covariates)[
            0
        ]
        mean, variance = self._each(queries, "latent")
        gain = np.sqrt(variance / np.maximum(matrix.diagonal(), 1e-300))
        matrix *= np.outer(gain, gain)
        return mean, matrix
