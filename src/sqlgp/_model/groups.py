"""From the rows of a summary to the groups that a model is fitted on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqlgp._data.pooling import (
    Pooled,
    Runs,
    Scatter,
    hash_rows,
    number_rows,
    pool,
    scatter_among_rows,
    scatter_of_variances,
)
from sqlgp._data.summary import Summary, hidden_rows
from sqlgp._likelihoods import Bounds
from sqlgp._runtime.limits import SMALLEST_NUMBER
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._support import (
    AreaPlaces,
    Metric,
    Nodes,
    Support,
    central_members,
    spatial_order,
    support_of,
)

_BLOCK = 1 << 15


class Groups(NamedTuple):
    """Rows that are alike are pooled, and those without information are set aside.

    A place has one group, unless its rows differ in their covariates or are bounded. The order is
    spatial and does not depend on that of the rows, so neither does a fit. Whatever has a count of
    0 is numbered after the rest, among the groups and among the places.
    """

    places: Support
    data: Pooled  # a bounded group's value is a stand-in
    scatter: Scatter | None
    empty: Support  # the places with count 0
    of_row: Integers  # each row's group
    place_of: Integers  # each group's place, those with count 0 too
    by_place: Runs  # the same for the groups in `data`
    covariates: Floats | None  # of each group, those with count 0 too
    bounds: Bounds | None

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


def count_groups(summary: Summary, metric: Metric, pool_points: bool) -> int:
    """How many places `make_groups` would make, in a fraction of the time."""
    places, live = support_of(summary, metric), np.flatnonzero(summary.count > 0)
    pooled = pool_points or places.is_extended
    return len(number_rows(places.take(live).keys())[0] if pooled else live)


def make_groups(
    summary: Summary,
    metric: Metric,
    anisotropic: bool,
    pool_points: bool,
    sites: Integers | None = None,
    nodes: Nodes | None = None,
    reads_rows: bool = False,
    has_ties: bool = False,
) -> Groups:
    """Rows in one cell or area are pooled, and with `pool_points` so are those at one point.

    A saved model has `sites`, which number its rows from 0 by their places, and the `nodes` of any
    areas. With `reads_rows`, the scatter is that of the pooled rows, as from `scatter_among_rows`.
    """
    count, hidden = _informative_counts(summary), hidden_rows(summary)
    values = _with_stand_ins(summary, hidden)
    largest = np.abs(values[count > 0]).max()
    if 0 < largest < SMALLEST_NUMBER:
        raise ValueError(f"No value exceeds {largest:g} in size. Use smaller units.")
    places, kinds = support_of(summary, metric, anisotropic, nodes), _kinds(summary, hidden)
    rows, number = number_rows(places.keys())
    if len(rows) < len(places):  # order the rows of one place by their contents
        ties = count, values, *places.locations.T, count == 0
        rows = np.lexsort((*ties, number) if kinds is None else (kinds, *ties, number))
    number, count = number[rows], count[rows]
    if not (pool_points or places.is_extended):
        number = np.arange(len(rows))
    leaders = np.flatnonzero(np.diff(number, prepend=-1))
    if sites is not None and sites.max() < number[-1]:
        # Numbered by first appearance, so that how the sites came to be numbered does not matter.
        _, first, number = np.unique(sites[rows], return_index=True, return_inverse=True)
        number = np.argsort(np.argsort(first))[number]
        leaders = central_members(places.take(rows).positions, number, count + 1e-300)
    places, is_fitted = places.take(rows[leaders]), np.bincount(number, count) > 0
    fitted, empty = np.flatnonzero(is_fitted), np.flatnonzero(~is_fitted)
    fitted = fitted[spatial_order(places.take(fitted).positions, anisotropic)]
    place = np.argsort(np.concatenate([fitted, empty]))[number]
    if kinds is None:
        group, place_of, members = place, np.arange(len(places)), rows[:0]
    else:
        group, first = _split_places(summary, rows, place, kinds, count)
        place_of, members = place[first], rows[first]
    of_row = np.empty(len(rows), dtype=np.int64)
    of_row[rows] = group

    each = Pooled(values[rows], count, None if summary.variance is None else summary.variance[rows])
    pooled = pool(group, *each)
    n = np.count_nonzero(pooled.count)
    data = Pooled(pooled[0][:n], pooled[1][:n], None if pooled[2] is None else pooled[2][:n])
    by_place = Runs(place_of[:n])
    bounds, is_bounded = None, hidden[members[:n]] if kinds is not None else None
    if summary.bounds and is_bounded is not None and (at := np.flatnonzero(is_bounded)).size:
        low, high = (end[members[at]] for end in summary.bounds)
        bounds = Bounds(at, low, high, by_place.sizes[place_of[at]] == 1)
    if reads_rows:
        live = count > 0
        each = Pooled(each.values[live], count[live], None)
        scatter = scatter_among_rows(group[live], each, data, has_ties)
    else:
        scatter = scatter_of_variances(data, is_bounded)
    covariates = None if summary.covariates is None else summary.covariates[members]
    return Groups(
        *(places.take(fitted), data, scatter, places.take(empty), of_row),
        *(place_of, by_place, covariates, bounds),
    )


def _informative_counts(summary: Summary) -> Floats:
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


def _kinds(summary: Summary, hidden: Flags) -> NDArray[np.uint64] | None:
    """A key for what may keep rows at one place apart, if anything does."""
    columns = [] if summary.covariates is None else list(summary.covariates.T)
    if summary.bounds is not None and hidden.any():
        columns += [np.where(hidden, x, np.nan) for x in (*summary.bounds, summary.count)]
    return hash_rows(columns) if columns else None


def _split_places(
    summary: Summary, rows: Integers, place: Integers, kinds: NDArray[np.uint64], count: Floats
) -> tuple[Integers, Integers]:
    """The group of each of these rows, and the position among them of each group's first."""
    order = np.lexsort((kinds[rows], place))
    rows, is_new = rows[order], np.diff(place[order], prepend=-1) > 0
    hidden = hidden_rows(summary)[rows]
    is_new[1:] |= hidden[1:] | hidden[:-1]
    if summary.covariates is not None:
        for begin in range(0, len(rows), _BLOCK):
            some = summary.covariates[rows[begin : begin + _BLOCK + 1]]
            is_new[begin + 1 : begin + _BLOCK + 1] |= (some[1:] != some[:-1]).any(axis=1)
    number = np.cumsum(is_new) - 1
    ranked = np.argsort(np.bincount(number, count[order]) == 0, kind="stable")
    group = np.empty(len(rows), dtype=np.int64)
    group[order] = np.argsort(ranked)[number]
    return group, order[is_new][ranked]
