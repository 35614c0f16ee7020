"""From the rows of a summary to the groups that a model is fitted on."""

from typing import NamedTuple

import numpy as np

from sqlgp._data.pooling import (
    Pooled,
    Scatter,
    number_rows,
    pool,
    scatter_among_rows,
    scatter_of_variances,
)
from sqlgp._data.summary import Summary
from sqlgp._model.crowds import find_sites
from sqlgp._runtime.limits import SMALLEST_NUMBER
from sqlgp._runtime.types import Integers
from sqlgp._support import Metric, Support, central_members, spatial_order, support_of


class Groups(NamedTuple):
    """Rows at one place are pooled, and those without information are set aside.

    The order is spatial and does not depend on that of the rows, so neither does a fit.
    """

    places: Support
    data: Pooled
    scatter: Scatter | None
    empty: Support  # the groups with count 0
    of_row: Integers  # each row's group; the empty groups are numbered after the fitted ones


def count_groups(summary: Summary, metric: Metric, pool_points: bool) -> int:
    """How many groups `make_groups` would make, in a fraction of the time."""
    places, live = support_of(summary, metric), np.flatnonzero(summary.count > 0)
    pooled = pool_points or places.is_extended
    return len(number_rows(places.take(live).keys())[0] if pooled else live)


def make_groups(
    summary: Summary,
    metric: Metric,
    anisotropic: bool,
    pool_points: bool,
    sites: Integers | None = None,
) -> Groups:
    """Rows in one cell are pooled, and with `pool_points` so are those at one point.

    `sites` numbers the rows at points from 0 instead, by the group that each is to join.
    """
    largest = np.abs(summary.values[summary.count > 0]).max()
    if 0 < largest < SMALLEST_NUMBER:
        raise ValueError(f"No value exceeds {largest:g} in size. Use smaller units.")
    places = support_of(summary, metric)
    rows, number = number_rows(places.keys())
    if len(rows) < len(places):  # order the rows of one place by their contents
        ties = summary.count, summary.values, *places.locations.T, summary.count == 0
        rows = np.lexsort((*ties, number))
    number, count = number[rows], summary.count[rows]
    if not (pool_points or places.is_extended):
        number = np.arange(len(rows))
    leaders = np.flatnonzero(np.diff(number, prepend=-1))
    if sites is not None and sites.max() < number[-1]:
        # Numbered by first appearance, so that how the sites came to be numbered does not matter.
        _, first, number = np.unique(sites[rows], return_index=True, return_inverse=True)
        number = np.argsort(np.argsort(first))[number]
        leaders = central_members(places.take(rows).positions, number, count + 1e-300)
    each = Pooled(summary.values[rows], count, None)
    variance = None if summary.variance is None else summary.variance[rows]
    pooled, places = pool(number, each.values, count, variance), places.take(rows[leaders])

    fitted, empty = np.flatnonzero(pooled.count > 0), np.flatnonzero(pooled.count == 0)
    fitted = fitted[spatial_order(places.take(fitted).positions, anisotropic)]
    group = np.empty(len(places), dtype=np.int64)
    group[np.concatenate([fitted, empty])] = np.arange(len(places))
    of_row = np.empty(len(rows), dtype=np.int64)
    of_row[rows] = group[number]
    variance = None if pooled.variance is None else pooled.variance[fitted]
    data = Pooled(pooled.values[fitted], pooled.count[fitted], variance)
    scatter = scatter_of_variances(data)
    if scatter is None and not places.is_extended:
        live = count > 0
        each = Pooled(each.values[live], count[live], None)
        scatter = scatter_among_rows(group[number[live]], each, data)
    return Groups(places.take(fitted), data, scatter, places.take(empty), of_row)


def crowded_sites(groups: Groups, anisotropic: bool) -> Integers | None:
    """The `sites` for `make_groups`, if groups at points crowd into far fewer."""
    if groups.places.is_extended:
        return None
    number = find_sites(groups.places.positions, groups.data, anisotropic)
    if number is None:
        return None
    return np.append(number, number.max() + 1 + np.arange(len(groups.empty)))[groups.of_row]
