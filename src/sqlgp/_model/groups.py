"""From the rows of a summary to the groups that a model is fitted on."""

from typing import NamedTuple

import numpy as np

from sqlgp._data.pooling import Pooled, number_rows, pool
from sqlgp._data.summary import Summary
from sqlgp._runtime.limits import SMALLEST_NUMBER
from sqlgp._runtime.types import Integers
from sqlgp._support import Metric, Support, spatial_order, support_of


class Groups(NamedTuple):
    """Rows of one cell are pooled, and those without information are set aside.

    The order is spatial and does not depend on that of the rows, so neither does a fit.
    """

    places: Support
    data: Pooled
    empty: Support  # the groups with count 0
    of_row: Integers  # each row's group; the empty groups are numbered after the fitted ones


def count_groups(summary: Summary, metric: Metric) -> int:
    """How many groups would be fitted, in a fraction of the time that making them takes."""
    places, live = support_of(summary, metric), np.flatnonzero(summary.count > 0)
    return len(number_rows(places.take(live).keys())[0] if places.pools_rows else live)


def make_groups(summary: Summary, metric: Metric, anisotropic: bool) -> Groups:
    largest = np.abs(summary.values[summary.count > 0]).max()
    if 0 < largest < SMALLEST_NUMBER:
        raise ValueError(f"No value exceeds {largest:g} in size. Use smaller units.")
    places = support_of(summary, metric)
    rows, number = number_rows(places.keys())
    first = np.arange(len(rows))
    if len(rows) < len(places):  # order the rows of one place by their contents
        ties = summary.count, summary.values, *places.locations.T, summary.count == 0
        rows = np.lexsort((*ties, number))
        first = np.searchsorted(number[rows], first)
    number = number[rows]
    if not places.pools_rows:
        first = number = np.arange(len(rows))
    variance = None if summary.variance is None else summary.variance[rows]
    pooled = pool(number, summary.values[rows], summary.count[rows], variance)
    places = places.take(rows[first])

    fitted, empty = np.flatnonzero(pooled.count > 0), np.flatnonzero(pooled.count == 0)
    fitted = fitted[spatial_order(places.take(fitted).positions, anisotropic)]
    place = np.empty(len(places), dtype=np.int64)
    place[np.concatenate([fitted, empty])] = np.arange(len(places))
    of_row = np.empty(len(rows), dtype=np.int64)
    of_row[rows] = place[number]
    variance = None if pooled.variance is None else pooled.variance[fitted]
    data = Pooled(pooled.values[fitted], pooled.count[fitted], variance)
    return Groups(places.take(fitted), data, places.take(empty), of_row)
