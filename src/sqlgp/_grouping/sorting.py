"""Deciding which rows are one group and which groups share a place, and the order of both."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqlgp._data.pooling import Runs, hash_rows, number_rows
from sqlgp._data.summary import Summary, hidden_rows, varying_times
from sqlgp._grouping.groups import Grouping, Groups, by_contents, informative_counts, pool_groups
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._support import Support, spatial_order

_BLOCK = 1 << 15

Numbering: TypeAlias = Callable[[Support, Integers, Integers, Floats], tuple[Integers, Integers]]
"""Given each row's place, the rows in order, and the number and count of each by its location:
their numbers by place, and where among them is the row that stands for each place."""


def number_places(is_pooled: bool) -> Numbering:
    """Rows in one cell or area share a place, and if `is_pooled` so do those at one point."""

    def numbering(
        places: Support, rows: Integers, number: Integers, count: Floats
    ) -> tuple[Integers, Integers]:
        number = number if is_pooled or places.is_extended else np.arange(len(rows))
        return number, np.flatnonzero(np.diff(number, prepend=-1))

    return numbering


def count_places(summary: Summary, places: Support, is_pooled: bool) -> int:
    """How many `make_groups` would make, in a fraction of the time."""
    live = np.flatnonzero(summary.count > 0)
    return len(
        number_rows(places.take(live).keys())[0] if is_pooled or places.is_extended else live
    )


def make_groups(summary: Summary, places: Support, per_axis: bool, numbering: Numbering) -> Groups:
    """`places` has that of each row. With `per_axis`, the axes may have different units."""
    kinds = _kinds(summary, hidden_rows(summary))
    keys, time = places.keys(), varying_times(summary)
    if time is not None:
        spot = number_rows(keys)[1]
        keys = np.column_stack([spot, np.unique(time, return_inverse=True)[1]])
    rows, number = number_rows(keys)
    if len(rows) < len(places):
        ties = *by_contents(summary), number
        rows = np.lexsort(ties if kinds is None else (kinds, *ties))
    count = informative_counts(summary)[rows]
    number, leaders = numbering(places, rows, number[rows], count)
    leaders, is_fitted = rows[leaders], np.bincount(number, count) > 0
    fitted, empty = np.flatnonzero(is_fitted), np.flatnonzero(~is_fitted)
    series = Runs(np.arange(len(fitted)))
    if time is not None:  # the periods of one place stay together, and in order
        series = Runs(np.unique(spot[leaders[fitted]], return_inverse=True)[1])
    in_space = spatial_order(places.take(leaders[fitted[series.starts]]).positions, per_axis)
    fitted = fitted[series.items_of(in_space.astype(np.int64))[0]]
    order = np.concatenate([fitted, empty])
    group = place = np.argsort(order)[number]
    place_of = np.arange(len(order))
    if kinds is not None:
        group, first = _split_places(summary, rows, place, kinds, count)
        place_of = place[first]
    of_row = np.empty(len(rows), dtype=np.int64)
    of_row[rows] = group
    grouping = Grouping(of_row, place_of, leaders[order], int(group[count > 0].max()) + 1)
    return pool_groups(summary, grouping, *grouping.places(places), rows)


def _kinds(summary: Summary, hidden: Flags) -> NDArray[np.uint64] | None:
    """A key for what may keep rows at one place apart, if anything does."""
    columns = [] if summary._covariates is None else list(summary._covariates.T)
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
    if summary._covariates is not None:
        for begin in range(0, len(rows), _BLOCK):
            some = summary._covariates[rows[begin : begin + _BLOCK + 1]]
            is_new[begin + 1 : begin + _BLOCK + 1] |= (some[1:] != some[:-1]).any(axis=1)
    number = np.cumsum(is_new) - 1
    ranked = np.argsort(np.bincount(number, count[order]) == 0, kind="stable")
    group = np.empty(len(rows), dtype=np.int64)
    group[order] = np.argsort(ranked)[number]
    return group, order[is_new][ranked]
