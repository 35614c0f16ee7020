"""From the rows of a summary to the groups that a model is fitted on."""

from typing import NamedTuple

import numpy as np

from sqlgp._covariance import Metric, spatial_order
from sqlgp._grid import Grid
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


def make_groups(summary: Summary, metric: Metric, anisotropic: bool) -> Groups:
    locations, size, grid = summary.locations, cell_sizes(summary), None
    if size is not None:
        locations = metric.onto_grid(locations, Grid.through(locations, size))
        grid = Grid.through(locations, size)

    rows = np.lexsort((summary.count, summary.values, *locations.T[::-1]))
    if grid is None:
        first = number = np.arange(len(rows))
    else:
        first, number = number_rows(grid.cells(locations[rows]))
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
