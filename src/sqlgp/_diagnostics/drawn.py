"""Which places, rows and covariates of a table a picture shows."""

from typing import Any

import numpy as np

from sqlgp._api.estimator import SummaryGP
from sqlgp._data import checks
from sqlgp._data.areas import Areas
from sqlgp._data.covariates import Coded, covariates_like
from sqlgp._data.geometry import Crs, read_points
from sqlgp._data.periods import Periods, read_periods
from sqlgp._data.summary import Summary, value_ranges
from sqlgp._diagnostics.granularity import fitted_model
from sqlgp._grouping import Groups, make_groups, number_places
from sqlgp._runtime.types import Flags, Floats
from sqlgp._support import METRICS, Metric, support_of


def metric_of(crs: Crs | None) -> Metric:
    return METRICS["lonlat" if crs and crs.is_geographic else "euclidean"]


def by_place(data: Summary | SummaryGP, period: Any = None) -> tuple[Summary, Groups]:
    """The table, and groups in which no place repeats: of one period, or of all together."""
    if isinstance(data, Summary):
        summary, metric = data, metric_of(data._provenance.crs)
    elif isinstance(data, SummaryGP):
        fit = fitted_model(data).fit
        summary, metric = fit.summary, fit.form.metric
        if summary._periods is None and period is None:
            return summary, fit.evidence.groups
    else:
        raise ValueError(
            f"data must be a Summary or a fitted SummaryGP, not {type(data).__name__}."
        )
    count = summary.count
    if wanted := one_period(summary, period):
        count = np.where(periods_of(summary).time == wanted.time, count, 0)
        if not count.any():
            raise ValueError(
                f"The table has no values in period {wanted.titles()[0]}. plot.maps draws a "
                "model's predictions in any period."
            )
    timeless = object.__new__(Summary)
    timeless.__setstate__(vars(summary) | {"count": count, "_periods": None, "period": None})
    numbering = number_places(summary._periods is not None)
    return summary, make_groups(timeless, support_of(timeless, metric), False, numbering)


def periods_of(summary: Summary) -> Periods:
    if summary._periods is None:
        raise ValueError("The table has no periods. Give it some with period=, and fit on that.")
    return summary._periods


def some_periods(summary: Summary, periods: Any) -> Periods:
    """One or more, of the table's kind."""
    own = periods_of(summary)
    periods = list(periods) if isinstance(periods, range) else periods
    if periods is None or not np.size(periods):
        raise ValueError("periods must hold one period or more.")
    given = read_periods(periods, int(np.size(periods)))
    if given.are_dates != own.are_dates:
        raise ValueError(f"period holds {given.kind}, but the table has {own.kind}.")
    return given


def one_period(summary: Summary, period: Any) -> Periods | None:
    if period is None:
        return None
    if len((given := some_periods(summary, period)).time) > 1:
        raise ValueError("period must be a single one. plot.maps draws several.")
    return given


def alike(groups: Groups, covariates: Any) -> Any:
    """The covariates that every point has: by default the mean numbers and commonest classes."""
    if covariates is not None or groups.covariates is None:
        return covariates
    count, legend = groups.data.count, groups.legend
    row = np.average(table := groups.covariates[: len(count)], axis=0, weights=count)
    for factor in () if legend.is_spread else legend.factors:
        row[factor.column] = np.bincount(table[:, factor.column].astype(int), count).argmax()
    return Coded(row[None], legend)


def alike_in(
    summary: Summary, groups: Groups, covariates: Any, periods: Periods | None
) -> list[Any]:
    """`alike` for each period. A column that goes by the period alone has that period's value."""
    own, n = summary._covariates, 1 if periods is None else len(periods.time)
    if periods is None or own is None:
        return [alike(groups, covariates)] * n
    given = covariates_like(alike(groups, covariates), n, summary._provenance.legend, own.shape[1])
    table, is_known = np.array(given.table, np.float64), ~np.isnan(own).any(axis=1)
    if covariates is None:
        own, time = own[is_known], periods_of(summary).time[is_known]
        times, first, number = np.unique(time, return_index=True, return_inverse=True)
        follows = np.abs(own - own[first[number]]).max(axis=0) < 1e-9 * np.ptp(own, axis=0)
        at = np.searchsorted(times[:-1], periods.time)
        if follows.any() and (is_new := times[at] != periods.time).any():
            raise ValueError(
                f"Some covariates go by the period, and the table has none for "
                f"{periods.take(is_new).titles()[0]}. Pass covariates=, with a row for each period."
            )
        table[:, follows] = own[first[at]][:, follows]
    return [Coded(row[None], given.legend) for row in table]


class Place:
    """An area of a fitted table, or a point, with the table's rows there."""

    def __init__(self, gp: SummaryGP, place: Any) -> None:
        summary, groups = by_place(gp)
        self._summary = summary
        areas, dim = summary.areas, summary.locations.shape[1]
        if isinstance(place, tuple):
            is_point = areas is None or place not in areas._area_set.labels.tolist()
        else:
            is_point = hasattr(place, "geom_type") or np.ndim(place) > 0
        self._area: Areas | None = None
        if areas is not None and not is_point:
            self._area, self.name = areas[[place]], str(place)
            self._rows = areas._index == self._area._index[0]
            return
        if isinstance(place, str):
            raise ValueError(f"The model has no areas, so place must be a point, not {place!r}.")
        given = read_points([place], "place")[0] if hasattr(place, "geom_type") else place
        self._point = checks.vector(np.ravel(given), "place", dim)[None]
        checks.require_finite(self._point, "place")
        self.name = ", ".join(f"{x:.7g}" for x in self._point[0])
        if (places := groups.places).is_extended:
            slot = places.slots(places.locate(self._point))[0]
            own = places.slots(places.locate(summary.locations)) if areas is None else areas._index
            self._rows = (own == slot) & (slot >= 0)
        else:
            self._rows = (summary.locations == self._point).all(axis=1)

    def repeated(self, n: int) -> Any:
        """As the X of a prediction."""
        if self._area is None:
            return np.repeat(self._point, n, axis=0)
        return Areas._of(self._area._area_set, np.repeat(self._area._index, n))

    def own_covariates(self, periods: Periods | None) -> tuple[Periods, Any]:
        """The periods, by default those of its rows, and the covariates that it has in each."""
        summary, every = self._summary, periods_of(self._summary)
        assert summary._covariates is not None
        rows = np.flatnonzero(self._rows & ~np.isnan(summary._covariates).any(axis=1))
        table = np.unique(np.column_stack([every.time, summary._covariates])[rows], axis=0)
        periods = periods or every._replace(time=np.unique(table[:, 0]))
        at = np.searchsorted(table[:, 0], periods.time)
        if len(np.unique(table[:, 1:], axis=0)) == 1:
            at[:] = 0
        elif not len(at) or (np.searchsorted(table[:, 0], periods.time, "right") != at + 1).any():
            raise ValueError(
                "The table does not give this place one row of covariates in each period. Pass "
                "covariates=, with one row for all periods or one for each."
            )
        return periods, Coded(table[at, 1:], summary._provenance.legend)

    def observed(self, covariates: Any, periods: Periods) -> tuple[Periods, Floats, Floats]:
        """The least and the most that its value was, and its count, in each period that has one.

        Only the classes that are drawn count.
        """
        summary, every = self._summary, periods_of(self._summary)
        is_used = self._rows & (summary.count > 0) & self._in_classes(covariates, len(periods.time))
        ends = value_ranges(summary)
        time, number = np.unique(every.time[is_used], return_inverse=True)
        count = np.bincount(number, summary.count[is_used]).astype(np.float64)
        totals = [np.bincount(number, summary.count[is_used] * end[is_used]) for end in ends]
        return every._replace(time=time), np.array(totals) / count, count

    def _in_classes(self, covariates: Any, n: int) -> Flags:
        """Of each column in which the covariates keep to one class, the rows of that class."""
        own, legend = self._summary._covariates, self._summary._provenance.legend
        if own is None or covariates is None or legend.is_spread:
            return np.ones(len(self._summary), bool)
        drawn = np.asarray(covariates_like(covariates, n, legend, own.shape[1]).table)
        held = ~legend.are_numbers(own.shape[1]) & (drawn == drawn[0]).all(axis=0)
        return np.asarray((own[:, held] == drawn[0, held]).all(axis=1))
