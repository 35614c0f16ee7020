"""From the rows of a summary to the groups that a model is fitted on."""

from typing import NamedTuple

import numpy as np

from sqlgp._covariance import Metric, spatial_order
from sqlgp._grid import Grid
from sqlgp._limits import SMALLEST_NUMBER
from sqlgp._pooling import Pooled, number_rows, pool
from sqlgp._summary import Summary, cell_sizes
from sqlgp._types import Floats, Integers


class Groups(NamedTuple):
    """Rows of one cell are pooled, and those without information are set aside.

    The order is spatial and does not depend on that of the rows, so neither does a fit.
    """

    locations: Floats
    data: Pooled
    grid: Grid | None
    empty_locations: Floats  # of the groups with count 0
    of_row: Integers  # each row's group; the empty groups are numbered after the fitted ones


def _place(summary: Summary, metric: Metric) -> tuple[Floats, Grid | None]:
    """The locations with one set of coordinates for each place, and their grid."""
    size = cell_sizes(summary)
    if size is None:
        return summary.locations, None
    grid = Grid.through(summary.locations, size)
    locations = metric.onto_grid(summary.locations, grid)
    return locations, grid if locations is summary.locations else Grid.through(locations, size)


def count_groups(summary: Summary, metric: Metric) -> int:
    """How many groups would be fitted, in a fraction of the time that making them takes."""
    locations, grid = _place(summary, metric)
    live = summary.count > 0
    return int(live.sum()) if grid is None else len(number_rows(grid.cells(locations[live]))[0])


def make_groups(summary: Summary, metric: Metric, anisotropic: bool) -> Groups:
    largest = np.abs(summary.values[summary.count > 0]).max()
    if 0 < largest < SMALLEST_NUMBER:
        raise ValueError(f"No value exceeds {largest:g} in size. Use smaller units.")
    locations, grid = _place(summary, metric)
    rows, number = number_rows(locations if grid is None else grid.cells(locations))
    first = np.arange(len(rows))
    if len(rows) < len(locations):  # order the rows of one place by their contents
        ties = summary.count, summary.values, *locations.T, summary.count == 0
        rows = np.lexsort((*ties, number))
        first = np.searchsorted(number[rows], first)
    number = number[rows]
    if grid is None:
        first = number = np.arange(len(rows))
    variance = None if summary.variance is None else summary.variance[rows]
    pooled = pool(number, summary.values[rows], summary.count[rows], variance)
    locations = locations[rows[first]]

    fitted, empty = np.flatnonzero(pooled.count > 0), np.flatnonzero(pooled.count == 0)
    fitted = fitted[spatial_order(metric.embed(locations[fitted]), anisotropic)]
    place = np.empty(len(locations), dtype=np.int64)
    place[np.concatenate([fitted, empty])] = np.arange(len(locations))
    of_row = np.empty(len(rows), dtype=np.int64)
    of_row[rows] = place[number]
    variance = None if pooled.variance is None else pooled.variance[fitted]
    data = Pooled(pooled.values[fitted], pooled.count[fitted], variance)
    return Groups(locations[fitted], data, grid, locations[empty], of_row)
