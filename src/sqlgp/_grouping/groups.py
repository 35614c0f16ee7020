"""The groups that a model is fitted on."""

from typing import NamedTuple

import numpy as np

from sqlgp._data.classes import Legend
from sqlgp._data.pooling import (
    Pooled,
    Runs,
    Scatter,
    pool,
    scatter_among_rows,
    scatter_of_variances,
)
from sqlgp._data.summary import Summary, hidden_rows, varying_times
from sqlgp._likelihoods import Bounds
from sqlgp._runtime.limits import SMALLEST_NUMBER
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._support import (
    AreaPlaces,
    Support,
)


class Grouping(NamedTuple):
    """Rows that are alike are one group, and those without information are set aside.

    A place has one group, unless its rows differ in their covariates or are bounded. The order is
    spatial and does not depend on that of the rows, so neither does a fit. Whatever has a count of
    0 is numbered after the rest, among the groups and among the places.

    In a table of several periods, each occasion counts here as a place of its own.
    """

    of_row: Integers  # each row's group
    place_of: Integers  # each group's place
    leaders: Integers  # the row whose location each place has
    n_fitted: int  # groups

    @property
    def m(self) -> int:
        """The number of fitted places."""
        return int(self.place_of[self.n_fitted - 1]) + 1

    def times(self, summary: Summary) -> Floats | None:
        """Of the fitted occasions and then the others, if the table has several periods."""
        time = varying_times(summary)
        return None if time is None else time[self.leaders]

    def places(self, of_rows: Support) -> tuple[Support, Support]:
        """Those that are fitted, and those with count 0."""
        return of_rows.take(self.leaders[: self.m]), of_rows.take(self.leaders[self.m :])


class Groups(NamedTuple):
    """A summary, pooled by a grouping."""

    grouping: Grouping
    places: Support
    empty: Support  # the places with count 0
    data: Pooled  # of the fitted groups; a bounded one's value is a stand-in
    by_place: Runs  # of those
    covariates: Floats | None  # of each group, those with count 0 too
    bounds: Bounds | None
    rows: Integers  # in the order in which they were pooled
    legend: Legend  # of the covariates

    def numbers(self, covariates: Floats) -> Floats:
        """The columns that do not hold classes."""
        flags = self.legend.are_numbers(covariates.shape[1])
        return covariates if flags.all() else covariates[:, flags]

    @property
    def of_row(self) -> Integers:
        return self.grouping.of_row

    @property
    def place_of(self) -> Integers:
        return self.grouping.place_of

    @property
    def covariate_ranges(self) -> Floats | None:
        """(2, p) the least and the greatest that were fitted, in any group or member."""
        if self.covariates is None:
            return None
        tables = [self.covariates[: len(self.data.values)], *(self.member_covariates or ())[:1]]
        ends = np.array([(table.min(axis=0), table.max(axis=0)) for table in tables])
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])

    def scatter_of_variances(self) -> Scatter | None:
        return scatter_of_variances(self.data, None if self.bounds is None else ~self.seen)

    def scatter_among_rows(self, summary: Summary, has_ties: bool) -> Scatter | None:
        count = informative_counts(summary)
        rows = self.rows[count[self.rows] > 0]
        each = Pooled(_with_stand_ins(summary, hidden_rows(summary))[rows], count[rows], None)
        return scatter_among_rows(self.of_row[rows], each, self.data, has_ties)

    @property
    def seen(self) -> Flags:
        """The groups in `data` that have a value."""
        return ~np.isin(np.arange(len(self.data.values)), self.bounds.rows if self.bounds else [])

    @property
    def member_covariates(self) -> tuple[Floats, Floats] | None:
        """Those of the members of the fitted areas, with their weights, if there are any."""
        places = self.places
        if not isinstance(places, AreaPlaces) or places.geometry.area_set.covariates is None:
            return None
        peopled = places.index[~places.geometry.area_set.is_uniform[places.index]]
        _, weights, _, covariates = places.geometry.interior(peopled)
        return (covariates, weights) if covariates is not None and len(peopled) else None


def by_contents(summary: Summary) -> tuple[Floats | Flags, ...]:
    """Keys for `lexsort` under which the rows of a place have an order of their own."""
    count, values = informative_counts(summary), _with_stand_ins(summary, hidden_rows(summary))
    return count, values, *summary.locations.T, count == 0


def pool_groups(
    summary: Summary,
    grouping: Grouping,
    places: Support,
    empty: Support,
    rows: Integers | None = None,
) -> Groups:
    """`rows`, if it is known, is an order in which those of each group go `by_contents`."""
    (of_row, place_of, _, n), hidden = grouping, hidden_rows(summary)
    count, values = informative_counts(summary), _with_stand_ins(summary, hidden)
    largest = np.abs(values[count > 0]).max()
    if 0 < largest < SMALLEST_NUMBER:
        raise ValueError(f"No value exceeds {largest:g} in size. Use smaller units.")
    if rows is None:
        are_single = len(place_of) == len(of_row)
        rows = np.arange(len(of_row)) if are_single else np.lexsort(by_contents(summary))
    variance = None if summary.variance is None else summary.variance[rows]
    pooled = pool(of_row[rows], values[rows], count[rows], variance)
    data = Pooled(pooled[0][:n], pooled[1][:n], None if pooled[2] is None else pooled[2][:n])
    by_place, member, bounds = Runs(place_of[:n]), np.empty(len(place_of), np.int64), None
    member[of_row] = np.arange(len(of_row))  # the rows of a group agree in all that is read below
    if summary.bounds and (at := np.flatnonzero(hidden[member[:n]])).size:
        low, high = (end[member[at]] for end in summary.bounds)
        bounds = Bounds(at, low, high, by_place.sizes[place_of[at]] == 1)
    covariates = None if summary._covariates is None else summary._covariates[member]
    return Groups(
        grouping,
        places,
        empty,
        data,
        by_place,
        covariates,
        bounds,
        rows,
        summary._provenance.legend,
    )


def informative_counts(summary: Summary) -> Floats:
    """A row whose bounds are both open says no more than one of count 0."""
    if summary.bounds is None:
        return summary.count
    unbounded = hidden_rows(summary) & np.isinf(summary.bounds).all(axis=0)
    count = np.where(unbounded, 0, summary.count)
    if not count.any():
        raise ValueError("No row has a value or a finite bound, so there is nothing to fit.")
    return count


def _with_stand_ins(summary: Summary, hidden: Flags) -> Floats:
    """The values, with each hidden one as near to the table's mean as its bounds allow."""
    if summary.bounds is None or not hidden.any():
        return summary.values
    ends, seen = np.array(summary.bounds)[:, hidden], ~hidden & (summary.count > 0)
    if seen.any():
        typical = np.average(summary.values[seen], weights=summary.count[seen])
    else:
        typical = ends[np.isfinite(ends)].mean()
    values = summary.values.copy()
    values[hidden] = np.clip(typical, *ends)
    return values
